"""Proposing a new page for a name that several pages link to, quoting what they say of it."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import islice
from typing import Any, NamedTuple

from langgraph.runtime import Runtime
from pydantic import BaseModel

from quietwork_markdown.escaping import escape_markdown
from quietwork_markdown.language.sentences import sentence_around
from quietwork_markdown.language.words import WORD
from quietwork_markdown.names import alphanumeric_key, fold
from quietwork_markdown.quoting import as_quotation
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.context import AgentContext, client_of
from quietwork_sidecar.graphs.catalogue import read_catalogue
from quietwork_sidecar.graphs.content_proposals.unlinked_mentions import MAX_PROPOSED
from quietwork_sidecar.graphs.drafting import DraftingState, make_brief
from quietwork_sidecar.graphs.links.target_guessing import make_guesser, read_broken_links
from quietwork_sidecar.graphs.summaries import quoted_list
from quietwork_sidecar.indexed_pages import IndexedPage
from quietwork_sidecar.models.chat import Chat
from quietwork_sidecar.runtime_client import RuntimeClient
from quietwork_sidecar.values import Edit

MIN_LINKING_PAGES = 2
MAX_LINKING_PAGES = 50
NAMES_PER_BATCH = 20
MAX_QUOTED = 8
MAX_QUOTE_REACH = 1500
MAX_MISSING_PAGES = 300
_NOT_A_PAGE_NAME = re.compile(r'[<>:"\\|?*/]|^\.|\.\w{2,4}$|^[\d\W]*$|^\d{4}-')


async def propose_pages(state: DraftingState, runtime: Runtime[AgentContext]) -> DraftingState:
    client = client_of(runtime)
    if (await client.cached(read_catalogue)).dialect == "dendron":
        return DraftingState()  # A missing note is most often in another vault.
    wanted: dict[str, dict[str, str]] = defaultdict(dict)
    image_names = set[str]()
    for path, link in await client.cached(read_broken_links):
        is_name = link.style == "wiki" and not _NOT_A_PAGE_NAME.search(link.target)
        guess = (await client.cached(make_guesser)).guess(link) if is_name else None
        if guess is not None and (guess.only_embeds or not guess.sure):
            wanted[fold(link.target)].setdefault(path, link.target)
            image_names.update([link.target] * guess.only_embeds)
    ranked = sorted(wanted.values(), key=len, reverse=True)[:MAX_MISSING_PAGES]
    ranked, offered = [pages for pages in ranked if len(pages) >= MIN_LINKING_PAGES], 0
    for index, pages in enumerate(ranked):
        if offered >= MAX_PROPOSED:
            break
        if not index % NAMES_PER_BATCH:
            next_batch = ranked[index : index + NAMES_PER_BATCH]
            await _read_through_cache(
                client, (path for paths in next_batch for path in islice(paths, MAX_LINKING_PAGES))
            )
        name, score = next(iter(pages.values())), 60 + min(len(pages), 30)
        facts = {"name": name, "pages": list(pages)[:MAX_LINKING_PAGES], "score": score}
        facts |= {"has_a_picture": True} if name in image_names else {}
        offered += await _propose_page(
            client, facts, "", key=f"page {fold(name)}", score=score, brief=make_brief(**facts)
        )
    return DraftingState()


class _LinkingPage(NamedTuple):
    page: IndexedPage
    links: dict[str, list[pb.Link]]
    """The page's links, by their folded targets."""


async def _page_cache(client: RuntimeClient) -> dict[str, _LinkingPage]:
    """An empty cache for `client.cached`. A page with one missing link often has many."""
    return {}


async def _read_through_cache(
    client: RuntimeClient, paths: Iterable[str]
) -> dict[str, _LinkingPage]:
    """Read any of these pages that is not cached yet, and return the whole cache."""
    read = await client.cached(_page_cache)
    for path, page in (await client.read_pages(set(paths) - read.keys())).items():
        read[path] = _LinkingPage(page, {})
        for link in page.links:
            read[path].links.setdefault(fold(link.target), []).append(link)
    return read


async def _links_to(
    client: RuntimeClient, facts: dict[str, Any]
) -> list[tuple[IndexedPage, list[pb.Link]]]:
    """Each page that links to the name, with those links.

    Pages that link in their body are first.
    """
    read, name = await _read_through_cache(client, facts["pages"]), fold(facts["name"])
    linking = filter(None, map(read.get, facts["pages"]))
    found = [(page, links[name]) for page, links in linking if name in links]
    return sorted(found, key=lambda item: all(link.field for link in item[1]))


def _linking_sentence(page: IndexedPage, links: list[pb.Link]) -> str:
    link = min(links, key=lambda link: bool(link.field))
    if link.field:
        return f"{link.field}: [[{link.target}]]"
    return sentence_around(page.text, link.start, MAX_QUOTE_REACH)


async def _propose_page(
    client: RuntimeClient, facts: dict[str, Any], body: str, **details: Any
) -> bool:
    """Return whether the candidate is now pending, or held until there is room for it."""
    catalogue, name = await client.cached(read_catalogue), facts["name"]
    found = await _links_to(client, facts)
    # A name that is only ever a field's value is a label, such as a status, and needs no page.
    if all(link.field for _, links in found for link in links):
        return False
    if facts.get("has_a_picture"):  # Embeds then refer to the image, and do not ask for a page.
        found = [(p, links) for p, links in found if any(p.text[k.start] != "!" for k in links)]
        if len(found) < MIN_LINKING_PAGES:
            return False
    written = [page.text[link.start : link.end] for page, links in found for link in links]
    title = title_for(name, written)
    parts = [f"# {escape_markdown(title)}", *([body.strip()] if body else []), "## Mentions"]
    for page, links in found[:MAX_QUOTED]:
        quote = as_quotation(_linking_sentence(page, links))
        parts.append(
            f"From {catalogue.wikilink(page.path) or escape_markdown(page.stem)}:\n\n> {quote}"
        )
    # Add the headings that the links point to, so that none of them stays broken.
    wanted = (link for _, links in found for link in links)
    headings = dict.fromkeys(part for link in wanted for part in link.fragment.split("#") if part)
    parts += [f"## {escape_markdown(heading)}" for heading in headings if heading[0] != "^"]
    linking = [page.stem for page, _ in found]
    offered = await client.try_submit(
        f'Create "{title}", which {len(linking)} pages link to',
        [Edit.create_page(f"{name}.md", "\n\n".join(parts) + "\n")],
        reason=f"{quoted_list(linking)} link to it, and it does not exist."
        + " The model drafted it." * bool(body),
        **details,
    )
    return offered.verdict in ("new", "known")


class PageDraft(BaseModel):
    """The opening of a new page, in Markdown, without a title."""

    body: str


async def draft_page(
    client: RuntimeClient, chat: Chat, facts: dict[str, Any], details: dict[str, Any]
) -> None:
    """Ask the model for the new page's opening, and propose the page again with it."""
    sentences = [
        f"{page.title}: {_linking_sentence(page, links)}"
        for page, links in await _links_to(client, facts)
    ]
    instructions = (
        "Draft a short page on the subject, from what other pages say of it and nothing else."
    )
    draft = await chat.ask_grounded(
        PageDraft, instructions, "\n".join([f"Subject: {facts['name']}", *sentences])
    )
    if draft is not None and draft.body.strip():
        await _propose_page(client, facts, draft.body, **details)
    elif draft is not None:
        await client.log(f'No draft: the model\'s page on "{facts["name"]}" is empty')


def title_for(name: str, links: Iterable[str]) -> str:
    """The most common label among these wikilinks that spells out the name, or else the name."""
    labels = Counter(link.partition("|")[2].removesuffix("]]").strip(" *_") for link in links)
    is_slug = name == name.lower() and " " not in name
    for label, count in labels.most_common():
        is_agreed = count >= 2 and 2 * count > labels.total()
        has_it = set(WORD.findall(fold(name))) <= set(WORD.findall(fold(label)))
        is_a_name = label[:1].isupper() or label[:1].isalpha() > label[:1].islower()
        if alphanumeric_key(label) == alphanumeric_key(name) and (is_slug or is_a_name):
            return label
        if is_slug and is_a_name and (has_it or is_agreed):
            return label
    return name
