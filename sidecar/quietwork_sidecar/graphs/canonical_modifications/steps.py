"""The graph, step by step."""

from collections.abc import Iterable
from typing import Any

from langgraph.graph import START, StateGraph
from langgraph.runtime import Runtime
from pydantic import BaseModel

from quietwork_markdown.front_matter import field_value
from quietwork_markdown.language.shingles import jaccard_similarity, shingles_of
from quietwork_sidecar.context import AgentContext, line_of
from quietwork_sidecar.graphs.canonical_modifications.duplicates import (
    best_first,
    likeness,
    shortlist,
)
from quietwork_sidecar.graphs.canonical_modifications.losses import losses
from quietwork_sidecar.graphs.canonical_modifications.subjects import declares, judge
from quietwork_sidecar.graphs.catalogue import read_catalogue, told_apart
from quietwork_sidecar.graphs.corpus import read_corpus
from quietwork_sidecar.graphs.drafting import Drafting, add_drafting, brief
from quietwork_sidecar.graphs.relinking import relink
from quietwork_sidecar.line import Line
from quietwork_sidecar.models.chat import LONGEST_DATA, Chat
from quietwork_sidecar.values import Edit, Finding, IndexedPage

MOST_PAIRS = 400
MOST_REPOINTED = 400


async def follow_declarations(state: Drafting, runtime: Runtime[AgentContext]) -> Drafting:
    line = line_of(runtime)
    catalogue = await line.once(read_catalogue)
    declaring = [
        p.path
        for p in catalogue.pages.values()
        if p.fields and p.is_content and field_value(p.fields, "supersedes")
    ]
    for path in declaring:
        if (keeper := await line.page(path)) is None:
            continue
        for target in {link.reaches for link in keeper.links if link.field == "supersedes"} - {
            path
        }:
            old = await line.page(target, linked_from=True)
            if old and old.is_content and not declares(old, "supersedes", path):
                reason = f'"{keeper.path}" says that it supersedes "{old.path}".'
                await _retire(
                    line, old, keeper, reason, [], key=f"retire {old.path} for {path}", score=200
                )
    return Drafting()


async def leave_retired_pages(state: Drafting, runtime: Runtime[AgentContext]) -> Drafting:
    """Links that came after a page was retired, or that were pointed at it just before."""
    line = line_of(runtime)
    catalogue, successors = await line.once(read_catalogue), dict[str, str]()
    for path in [page.path for page in catalogue.pages.values() if page.role == "retired"]:
        for link in page.links if (page := await line.page(path)) else ():
            if link.field == "superseded_by" and link.reaches:
                successors[path] = link.reaches
    for old, latest in successors.items():
        for _ in successors:
            latest = successors.get(latest, latest)
        if latest in successors or (page := await line.page(old, linked_from=True)) is None:
            continue
        if edits := await _repointed(line, page, latest, successors):
            await line.offer(
                f"Point the links to {catalogue.pages[old].stem} at {latest}",
                edits,
                reason=f'"{old}" is retired, and "{latest}" has taken its place.',
                score=150,
            )
    return Drafting()


async def find_duplicates(state: Drafting, runtime: Runtime[AgentContext]) -> Drafting:
    line = line_of(runtime)
    corpus, catalogue = await line.once(read_corpus), await line.once(read_catalogue)
    retiring, keeping = set[str](), set[str]()
    for paths in shortlist(corpus, catalogue)[:MOST_PAIRS]:
        read = await line.pages(paths, linked_from=True)
        pages = [p for p in read.values() if p.path in catalogue.pages and p.path not in retiring]
        pages = best_first(pages, catalogue) if len(pages) > 1 else []
        while pages:  # The best takes its duplicates, and the rest are compared among themselves.
            keeper, *others = pages
            pages = []
            for old in (page for page in others if page.path not in keeping):
                alike = likeness(keeper, old, corpus)
                subject = judge(keeper, old, alike, catalogue) if alike else "different"
                if subject == "different":
                    pages.append(old)
                    continue
                message = f'It has {alike:.0%} of its wording in common with "{keeper.path}".'
                await line.report(
                    [Finding(kind="duplicate", page=old.path, target=keeper.path, message=message)]
                )
                if subject == "same":
                    retiring.add(old.path)
                    keeping.add(keeper.path)
                    await _retire_duplicate(line, old, keeper, alike)
    await line.log(f"Compared {corpus.pages:,} pages")
    return Drafting()


async def _retire_duplicate(
    line: Line, old: IndexedPage, keeper: IndexedPage, alike: float
) -> None:
    reason = f'"{old.path}" has {alike:.0%} of its wording in common with "{keeper.path}".'
    score, key = 100 * alike, f"duplicate {sorted((old.path, keeper.path))}"
    facts = brief(old=old.path, keeper=keeper.path, hashes=[old.hash, keeper.hash], score=score)
    await _retire(line, old, keeper, reason, [], key=key, score=score, brief=facts * (alike < 1))


async def _retire(
    line: Line,
    old: IndexedPage,
    keeper: IndexedPage,
    reason: str,
    merge: list[Edit],
    **details: Any,
) -> None:
    if (successor := (await line.once(read_catalogue)).wikilink(keeper.path)) is None:
        return
    edits = [Edit.set_field(old, "superseded_by", successor), *merge]
    edits += await _repointed(line, old, keeper.path)
    summary = ("Merge {} into {}" if merge else "Retire {} in favour of {}").format(
        *told_apart(old.path, keeper.path)
    )
    reason += " Nothing is deleted." + ("" if merge else f"\n{losses(old, keeper)}")
    await line.offer(summary, edits, reason=reason, **details)


async def _repointed(line: Line, old: IndexedPage, new: str, but: Iterable[str] = ()) -> list[Edit]:
    catalogue, edits = await line.once(read_catalogue), []
    paths = sorted(set(old.linked_from) - {new, *but})[:MOST_REPOINTED]
    for page in (await line.pages(paths)).values():
        # A heading may not be in the other page, and a declaration is about this very page.
        links = [
            k
            for k in page.links
            if k.reaches == old.path and not k.fragment and k.field != "supersedes"
        ]
        edits += relink(page, links, new, catalogue, was_its_name=True)
    return edits


class Merge(BaseModel):
    """The page that is kept, with what only the other page says worked into it."""

    body: str


async def merge(line: Line, chat: Chat, facts: dict[str, Any], details: dict[str, Any]) -> None:
    old, keeper = await line.page(facts["old"], linked_from=True), await line.page(facts["keeper"])
    if old is None or keeper is None or len(old.body) + len(keeper.body) > LONGEST_DATA // 2:
        return
    instructions = (
        "Two Markdown pages say nearly the same. Give the whole of the page to keep, with anything"
        " that only the other says worked in. Keep its wording, its links and its headings."
    )
    data = f"The page to keep:\n{keeper.body}\n\nThe other page:\n{old.body}"
    draft = await chat.structured(Merge, instructions, data)
    if (
        draft
        and jaccard_similarity(kept := shingles_of(keeper.body), kept & shingles_of(draft.body))
        >= 0.6
    ):
        edit = Edit.replace_span(
            keeper, keeper.body_start, len(keeper.text), draft.body.rstrip() + "\n"
        )
        reason = (
            f'"{old.path}" says nearly the same as "{keeper.path}". The model drafted the merge.'
        )
        await _retire(line, old, keeper, reason, [edit], **details)
    elif draft is not None:
        await line.log(f'No draft: the model\'s merge loses much of "{keeper.path}"')


graph = StateGraph(Drafting, context_schema=AgentContext)
graph.add_node(follow_declarations)
graph.add_node(leave_retired_pages)
graph.add_node(find_duplicates)
add_drafting(graph, merge)
graph.add_edge(START, "follow_declarations")
graph.add_edge("follow_declarations", "leave_retired_pages")
graph.add_edge("leave_retired_pages", "find_duplicates")
graph.add_edge("find_duplicates", "draft")
