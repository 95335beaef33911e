"""The graph, step by step."""

import re
from collections import defaultdict
from collections.abc import Iterable
from itertools import islice
from typing import Any, NamedTuple

from langgraph.graph import START, StateGraph
from langgraph.runtime import Runtime
from pydantic import BaseModel
from rapidfuzz.distance import JaroWinkler

from quietwork_markdown.body import read_body
from quietwork_markdown.dialects import Dialect
from quietwork_markdown.escaping import escape_markdown
from quietwork_markdown.front_matter import canonical_key
from quietwork_markdown.language.sentences import sentence_around, split_sentences_and_blocks
from quietwork_markdown.language.shingles import jaccard_similarity, shingles_of, words_of
from quietwork_markdown.names import fold
from quietwork_markdown.quoting import as_quotation
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.context import AgentContext, line_of
from quietwork_sidecar.graphs.catalogue import quoted, read_catalogue, told_apart
from quietwork_sidecar.graphs.content_proposals.habits import is_current
from quietwork_sidecar.graphs.content_proposals.linking import MOST_OFFERED, offer_links
from quietwork_sidecar.graphs.content_proposals.new_pages import title_for
from quietwork_sidecar.graphs.corpus import Corpus, read_corpus
from quietwork_sidecar.graphs.drafting import Drafting, add_drafting, brief
from quietwork_sidecar.graphs.repairs import make_guesser, read_broken_links
from quietwork_sidecar.line import Line
from quietwork_sidecar.models.chat import Chat
from quietwork_sidecar.values import Edit, IndexedPage

FEWEST_WANTING = 2
MOST_WANTING = 50
NAMES_AT_ONCE = 20
MOST_QUOTED = 8
LONGEST_SENTENCE = 1500
MOST_WANTED = 300
MOST_PAIRS = 200
# In words: about two sentences.
FEWEST_REPEATED = 25
# Of the derived page's own text. Less is a notice that both happen to carry.
LEAST_REPEATED_SHARE = 0.2
DUPLICATE_FROM = 0.6

_NOT_A_PAGE_NAME = re.compile(r'[<>:"\\|?*/]|^\.|\.\w{2,4}$|^[\d\W]*$|^\d{4}-')


async def propose_pages(state: Drafting, runtime: Runtime[AgentContext]) -> Drafting:
    line = line_of(runtime)
    if (await line.once(read_catalogue)).dialect == "dendron":
        return Drafting()  # A missing note is most often in another vault.
    wanted: dict[str, dict[str, str]] = defaultdict(dict)
    pictured = set[str]()
    for path, link in await line.once(read_broken_links):
        is_name = link.style == "wiki" and not _NOT_A_PAGE_NAME.search(link.target)
        guess = (await line.once(make_guesser)).guess(link) if is_name else None
        if guess is not None and (guess.only_embeds or not guess.sure):
            wanted[fold(link.target)].setdefault(path, link.target)
            pictured.update([link.target] * guess.only_embeds)
    ranked = sorted(wanted.values(), key=len, reverse=True)[:MOST_WANTED]
    ranked, offered = [pages for pages in ranked if len(pages) >= FEWEST_WANTING], 0
    for place, pages in enumerate(ranked):
        if offered >= MOST_OFFERED:
            break
        if not place % NAMES_AT_ONCE:
            coming = ranked[place : place + NAMES_AT_ONCE]
            await _read(line, (path for paths in coming for path in islice(paths, MOST_WANTING)))
        name, score = next(iter(pages.values())), 60 + min(len(pages), 30)
        facts = {"name": name, "pages": list(pages)[:MOST_WANTING], "score": score}
        facts |= {"has_a_picture": True} if name in pictured else {}
        offered += await _propose_page(
            line, facts, "", key=f"page {fold(name)}", score=score, brief=brief(**facts)
        )
    return Drafting()


async def link_mentions(state: Drafting, runtime: Runtime[AgentContext]) -> Drafting:
    await offer_links(line_of(runtime))
    return Drafting()


async def declare_sources(state: Drafting, runtime: Runtime[AgentContext]) -> Drafting:
    line = line_of(runtime)
    corpus, catalogue = await line.once(read_corpus), await line.once(read_catalogue)
    proposed = set()
    likely = (
        paths
        for paths, count in corpus.shared.most_common()
        if count >= 0.5 * LEAST_REPEATED_SHARE * min(map(corpus.sample_sizes.__getitem__, paths))
        and all(path in catalogue.pages and is_current(catalogue.pages[path]) for path in paths)
    )
    for paths in islice(likely, MOST_PAIRS):
        a, b = map((await line.pages(paths)).get, paths)
        if (
            a is None
            or b is None
            or (found := _derivation(a, b, corpus, catalogue.dialect)) is None
        ):
            continue
        derived, source, share = found
        if derived.path not in proposed and (link := catalogue.wikilink(source.path)):
            proposed.add(derived.path)
            await line.offer(
                "{}: declare that it is derived from {}".format(
                    *told_apart(derived.path, source.path)
                ),
                [Edit.set_field(derived, "derived_from", link)],
                reason=f'{share:.0%} of it repeats "{source.path}". With this field, it is checked'
                " again whenever that page changes.",
                key=f"derived {sorted(paths)}",
                score=20 + 20 * share,
            )
    return Drafting()


def _derivation(
    a: IndexedPage, b: IndexedPage, corpus: Corpus, dialect: Dialect
) -> tuple[IndexedPage, IndexedPage, float] | None:
    """The derived page, its source, and how much of the first repeats the second."""
    shingles = {page.path: shingles_of(page.body) for page in (a, b)}
    shared = set.intersection(*shingles.values())
    if len(shared) < FEWEST_REPEATED or jaccard_similarity(*shingles.values()) >= DUPLICATE_FROM:
        return None
    if corpus.is_boilerplate(shared):
        return None
    # One that links to the other is quoting it. Failing that, the one that is more of a repeat is.
    derived, source = sorted(
        (a, b),
        key=lambda p: (({a.path, b.path} - {p.path}).isdisjoint(p.links_to), len(shingles[p.path])),
    )
    theirs = {" ".join(words_of(passage)) for passage in split_sentences_and_blocks(source.body)}
    passages = [words_of(passage) for passage in split_sentences_and_blocks(derived.body)]
    repeated = sum(
        len(words) for words in passages if len(words) >= 10 and " ".join(words) in theirs
    )
    if source.path in derived.links_to:
        quoting = repeated >= FEWEST_REPEATED
    else:
        quoting = repeated >= 1.5 * FEWEST_REPEATED and not _follow_one_pattern(a, b, dialect)
    declared = any(canonical_key(name) == "derived_from" for name in derived.fields) or any(
        link.field in ("derived_from", "supersedes")
        and link.reaches in shingles
        and link.reaches != page.path
        for page in (a, b)
        for link in page.links
    )
    share = len(shared) / len(shingles[derived.path])
    if declared or not quoting or share < LEAST_REPEATED_SHARE:
        return None
    return derived, source, share


def _follow_one_pattern(a: IndexedPage, b: IndexedPage, dialect: Dialect) -> bool:
    """They have like names, or the same sections. Then neither is made from the other."""
    ours, theirs = (
        {fold(bare) for _, bare, _ in read_body(p.body, dialect).headings} for p in (a, b)
    )
    alike = len(ours & theirs) >= max(2, min(len(ours), len(theirs)) / 2)
    return alike or JaroWinkler.similarity(a.stem, b.stem) >= 0.85


class _Wanting(NamedTuple):
    page: IndexedPage
    links: dict[str, list[pb.Link]]
    """By their folded targets."""


async def _pages_read(line: Line) -> dict[str, _Wanting]:
    """A page that wants one name most often wants many, and is read once."""
    return {}


async def _read(line: Line, paths: Iterable[str]) -> dict[str, _Wanting]:
    """These pages, and those read before."""
    read = await line.once(_pages_read)
    for path, page in (await line.pages(set(paths) - read.keys())).items():
        read[path] = _Wanting(page, {})
        for link in page.links:
            read[path].links.setdefault(fold(link.target), []).append(link)
    return read


async def _links_to(line: Line, facts: dict[str, Any]) -> list[tuple[IndexedPage, list[pb.Link]]]:
    """Each page that wants the name, and its links to it. Those with one in the body are first."""
    read, name = await _read(line, facts["pages"]), fold(facts["name"])
    wanting = filter(None, map(read.get, facts["pages"]))
    found = [(page, links[name]) for page, links in wanting if name in links]
    return sorted(found, key=lambda item: all(link.field for link in item[1]))


def _said(page: IndexedPage, links: list[pb.Link]) -> str:
    link = min(links, key=lambda link: bool(link.field))
    if link.field:
        return f"{link.field}: [[{link.target}]]"
    return sentence_around(page.text, link.start, LONGEST_SENTENCE)


async def _propose_page(line: Line, facts: dict[str, Any], body: str, **details: Any) -> bool:
    """Whether it is now before the author, or waiting to be."""
    catalogue, name = await line.once(read_catalogue), facts["name"]
    found = await _links_to(line, facts)
    # A name that is only ever a field's value is a label, such as a status, and needs no page.
    if all(link.field for _, links in found for link in links):
        return False
    if facts.get("has_a_picture"):  # Then an embed means that, and wants no page.
        found = [(p, links) for p, links in found if any(p.text[k.start] != "!" for k in links)]
        if len(found) < FEWEST_WANTING:
            return False
    written = [page.text[link.start : link.end] for page, links in found for link in links]
    title = title_for(name, written)
    parts = [f"# {escape_markdown(title)}", *([body.strip()] if body else []), "## Mentions"]
    for page, links in found[:MOST_QUOTED]:
        said = as_quotation(_said(page, links))
        parts.append(
            f"From {catalogue.wikilink(page.path) or escape_markdown(page.stem)}:\n\n> {said}"
        )
    # The headings that those links name.
    wanted = (link for _, links in found for link in links)
    headings = dict.fromkeys(part for link in wanted for part in link.fragment.split("#") if part)
    parts += [f"## {escape_markdown(heading)}" for heading in headings if heading[0] != "^"]
    wanting = [page.stem for page, _ in found]
    offered = await line.offer(
        f'Create "{title}", which {len(wanting)} pages link to',
        [Edit.create_page(f"{name}.md", "\n\n".join(parts) + "\n")],
        reason=f"{quoted(wanting)} link to it, and it does not exist."
        + " The model drafted it." * bool(body),
        **details,
    )
    return offered.verdict in ("new", "known")


class PageDraft(BaseModel):
    """The opening of a new page, in Markdown, without a title."""

    body: str


async def draft_page(
    line: Line, chat: Chat, facts: dict[str, Any], details: dict[str, Any]
) -> None:
    said = [f"{page.title}: {_said(page, links)}" for page, links in await _links_to(line, facts)]
    instructions = (
        "Draft a short page on the subject, from what other pages say of it and nothing else."
    )
    draft = await chat.structured(
        PageDraft, instructions, "\n".join([f"Subject: {facts['name']}", *said])
    )
    if draft is not None and draft.body.strip():
        await _propose_page(line, facts, draft.body, **details)
    elif draft is not None:
        await line.log(f'No draft: the model\'s page on "{facts["name"]}" is empty')


graph = StateGraph(Drafting, context_schema=AgentContext)
for node in (propose_pages, link_mentions, declare_sources):
    graph.add_node(node)
add_drafting(graph, draft_page)
graph.add_edge(START, "propose_pages")
graph.add_edge("propose_pages", "link_mentions")
graph.add_edge("link_mentions", "declare_sources")
graph.add_edge("declare_sources", "draft")
