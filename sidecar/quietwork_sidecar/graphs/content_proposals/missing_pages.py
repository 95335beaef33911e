"""Proposing a new page for a name that several pages link to, quoting what they say of it."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import partial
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
from quietwork_sidecar.graphs.catalogue import read_catalogue, read_survey
from quietwork_sidecar.graphs.checks import Checks, note_each
from quietwork_sidecar.graphs.content_proposals.unlinked_mentions import MAX_PROPOSED
from quietwork_sidecar.graphs.drafting import DraftingState, make_brief
from quietwork_sidecar.graphs.links.target_guessing import guess_marked_targets, is_unmarked
from quietwork_sidecar.graphs.summaries import quoted_list
from quietwork_sidecar.indexed_pages import IndexedPage
from quietwork_sidecar.models.chat import Chat
from quietwork_sidecar.runtime_client import RuntimeClient
from quietwork_sidecar.values import Edit

MIN_LINKING_PAGES = 2
MAX_LINKING_PAGES = 50
MAX_QUOTED = 8
MAX_QUOTE_REACH = 1500
MAX_MISSING_PAGES = 300
_NOT_A_PAGE_NAME = re.compile(r'[<>:"\\|?*/]|^\.|\.\w{2,4}$|^[\d\W]*$|^\d{4}-')


async def propose_pages(state: DraftingState, runtime: Runtime[AgentContext]) -> DraftingState:
    client = client_of(runtime)
    checks = await Checks.of(client, "page", _check_name)
    wanted: dict[str, dict[str, str]] = defaultdict(dict)
    image_names = set[str]()
    # In Dendron, a missing note is most often in another vault.
    if (await client.cached(read_survey)).dialect != "dendron":
        for path, link, guess in await guess_marked_targets(client):
            is_name = link.style == "wiki" and not _NOT_A_PAGE_NAME.search(link.target)
            if is_name and (guess.only_embeds or not guess.sure):
                wanted[link.key].setdefault(path, link.target)
                image_names.update([link.target] * guess.only_embeds)
    ranked = [(key, pages) for key, pages in wanted.items() if len(pages) >= MIN_LINKING_PAGES]
    ranked.sort(key=lambda item: -len(item[1]))
    offered = 0
    for key, pages in ranked[:MAX_MISSING_PAGES]:
        name, score = next(iter(pages.values())), 60 + min(len(pages), 30)
        facts = {"name": name, "pages": list(pages)[:MAX_LINKING_PAGES], "score": score}
        facts |= {"has_a_picture": True} if name in image_names else {}
        if (offered := offered + await checks.run(key, facts)) >= MAX_PROPOSED:
            break
    await checks.keep(partial(is_unmarked, checks.changes))
    await checks.finish(has_more=offered >= MAX_PROPOSED)
    return DraftingState()


async def _check_name(client: RuntimeClient, facts: dict[str, Any]) -> bool:
    details = {"key": f"page {fold(facts['name'])}", "score": facts["score"]}
    return await _propose_page(client, facts, "", brief=make_brief(**facts), **details)


class _LinkingPage(NamedTuple):
    """What one page says of the missing one."""

    title: str
    stem: str
    link_to_it: str
    sentence: str
    written: list[str]
    """Each of its links to the missing page, as it is written."""
    fragments: list[str]
    only_in_fields: bool


async def _links_to(client: RuntimeClient, facts: dict[str, Any]) -> list[_LinkingPage]:
    """The pages that link to the name. Those that link in their body are first."""
    name = fold(facts["name"])

    async def describe(page: IndexedPage) -> _LinkingPage | None:
        if not (links := [link for link in page.links if fold(link.target) == name]):
            return None
        catalogue = await client.cached(read_catalogue)
        return _LinkingPage(
            *(page.title, page.stem, catalogue.wikilink(page.path) or escape_markdown(page.stem)),
            sentence=_linking_sentence(page, links),
            written=[page.text[link.start : link.end] for link in links],
            fragments=[link.fragment for link in links],
            only_in_fields=all(link.field for link in links),
        )

    notes = await note_each(client, name, facts["pages"], describe)
    return sorted(map(_LinkingPage._make, notes.values()), key=lambda page: page.only_in_fields)


def _linking_sentence(page: IndexedPage, links: list[pb.Link]) -> str:
    link = min(links, key=lambda link: bool(link.field))
    if link.field:
        return f"{link.field}: [[{link.target}]]"
    return sentence_around(page.text, link.start, MAX_QUOTE_REACH)


async def _propose_page(
    client: RuntimeClient, facts: dict[str, Any], body: str, **details: Any
) -> bool:
    """Return whether the candidate is now pending, or held until there is room for it."""
    name, found = facts["name"], await _links_to(client, facts)
    # A name that is only ever a field's value is a label, such as a status, and needs no page.
    if all(page.only_in_fields for page in found):
        return False
    if facts.get("has_a_picture"):  # Embeds then refer to the image, and do not ask for a page.
        found = [page for page in found if not all(k.startswith("!") for k in page.written)]
        if len(found) < MIN_LINKING_PAGES:
            return False
    title = title_for(name, [link for page in found for link in page.written])
    parts = [f"# {escape_markdown(title)}", *([body.strip()] if body else []), "## Mentions"]
    for page in found[:MAX_QUOTED]:
        parts.append(f"From {page.link_to_it}:\n\n> {as_quotation(page.sentence)}")
    # Add the headings that the links point to, so that none of them stays broken.
    wanted = (fragment for page in found for fragment in page.fragments)
    headings = dict.fromkeys(part for fragment in wanted for part in fragment.split("#") if part)
    parts += [f"## {escape_markdown(heading)}" for heading in headings if heading[0] != "^"]
    linking = [page.stem for page in found]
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
    sentences = [f"{page.title}: {page.sentence}" for page in await _links_to(client, facts)]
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
