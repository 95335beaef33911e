"""The graph that proposes retiring or merging duplicate and superseded pages."""

from collections.abc import Iterable
from typing import Any

from langgraph.graph import START, StateGraph
from langgraph.runtime import Runtime
from pydantic import BaseModel

from quietwork_markdown.front_matter import field_value
from quietwork_markdown.language.shingles import jaccard_similarity, shingles_of
from quietwork_sidecar.context import AgentContext, client_of
from quietwork_sidecar.graphs.canonical_modifications.duplicates import (
    duplicate_similarity,
    likely_duplicates,
    rank_for_keeping,
)
from quietwork_sidecar.graphs.canonical_modifications.lost_content import describe_lost_content
from quietwork_sidecar.graphs.canonical_modifications.same_subject import declares, judge_subject
from quietwork_sidecar.graphs.catalogue import read_catalogue
from quietwork_sidecar.graphs.checks import Checks, edits_from, note_each, note_of
from quietwork_sidecar.graphs.drafting import DraftingState, add_drafting, make_brief
from quietwork_sidecar.graphs.links.retargeting import retarget_links
from quietwork_sidecar.graphs.similarity.corpus import read_corpus
from quietwork_sidecar.graphs.summaries import distinct_names
from quietwork_sidecar.indexed_pages import IndexedPage
from quietwork_sidecar.models.chat import MAX_DATA_LENGTH, Chat
from quietwork_sidecar.runtime_client import RuntimeClient
from quietwork_sidecar.values import Edit, Finding

MAX_GROUPS = 400
MAX_RETARGETED_PAGES = 400


async def follow_declarations(
    state: DraftingState, runtime: Runtime[AgentContext]
) -> DraftingState:
    """Propose retiring each page that another page says it `supersedes`."""
    checks = await Checks.of(client := client_of(runtime), "supersedes", _check_declaration)
    if checks.changes.everything or checks.changes.fields:
        for page in (await client.cached(read_catalogue)).pages.values():
            if page.fields and page.is_content and field_value(page.fields, "supersedes"):
                await checks.run(page.path, page.path)
    else:
        await checks.keep()
    await checks.finish()
    return DraftingState()


async def _check_declaration(client: RuntimeClient, path: str) -> None:
    if (keeper := await client.read_page(path)) is None:
        return
    targets = {link.reaches for link in keeper.links if link.field == "supersedes"}
    for target in sorted(targets - {path}):
        old = await client.read_page(target, linked_from=True)
        if old and old.is_content and not declares(old, "supersedes", path):
            reason = f'"{keeper.path}" says that it supersedes "{old.path}".'
            await _retire(
                client, old, keeper, reason, [], key=f"retire {old.path} for {path}", score=200
            )


async def leave_retired_pages(
    state: DraftingState, runtime: Runtime[AgentContext]
) -> DraftingState:
    """Propose pointing any links that still reach a retired page at its latest successor."""
    client = client_of(runtime)
    # Which page took another's place is a check too, so that a retired page is read only once.
    declared = await Checks.of(client, "successor", _read_successor)
    checks = await Checks.of(client, "retired", _check_retired)
    if checks.changes.everything or checks.changes.fields:
        pages = (await client.cached(read_catalogue)).pages.values()
        found = {p.path: await declared.run(p.path, p.path) for p in pages if p.role == "retired"}
        successors = {old: new for old, new in found.items() if new}
        for old, latest in successors.items():
            for _ in successors:
                latest = successors.get(latest, latest)
            if latest not in successors:
                await checks.run(old, [old, latest, list(successors)])
    else:
        await declared.keep()
        await checks.keep()
    await declared.finish()
    await checks.finish()
    return DraftingState()


async def _read_successor(client: RuntimeClient, path: str) -> str:
    links = page.links if (page := await client.read_page(path)) else ()
    return ["", *(k.reaches for k in links if k.field == "superseded_by" and k.reaches)][-1]


async def _check_retired(client: RuntimeClient, inputs: list[Any]) -> None:
    old, latest, retired = inputs
    page = await client.read_page(old, linked_from=True)
    if page and (edits := await _retarget_backlinks(client, page, latest, retired)):
        await client.try_submit(
            f"Point the links to {page.stem} at {latest}",
            edits,
            reason=f'"{old}" is retired, and "{latest}" has taken its place.',
            score=150,
        )


async def find_duplicates(state: DraftingState, runtime: Runtime[AgentContext]) -> DraftingState:
    """Report near-duplicate pages, and propose retiring those that are on the same subject."""
    checks = await Checks.of(client := client_of(runtime), "duplicates", _check_group)
    corpus, catalogue = await client.cached(read_corpus), await client.cached(read_catalogue)
    retiring, keeping = set[str](), set[str]()
    for group in [*dict.fromkeys(map(tuple, likely_duplicates(corpus, catalogue)))][:MAX_GROUPS]:
        paths = [path for path in group if path in catalogue.pages and path not in retiring]
        if len(paths) > 1:
            inputs = {"paths": paths, "keeping": sorted(keeping.intersection(paths))}
            # What else the comparison depends on.
            others = [(corpus.boilerplate_counts.get(p), catalogue.pages[p].saved) for p in paths]
            alike = [sorted(near) for near in corpus.near_copies if not near.isdisjoint(paths)]
            retired, kept = await checks.run("\n".join(group), [inputs, others, alike])
            retiring.update(retired)
            keeping.update(kept)
    await checks.finish()
    await client.log(f"Compared {corpus.pages:,} pages")
    return DraftingState()


async def _check_group(client: RuntimeClient, inputs: list[Any]) -> tuple[list[str], list[str]]:
    """Return the pages to be retired, and those to be kept in their place."""
    corpus, catalogue = await client.cached(read_corpus), await client.cached(read_catalogue)
    retiring, keeping = list[str](), list(inputs[0]["keeping"])
    pages = list((await client.read_pages(inputs[0]["paths"], linked_from=True)).values())
    pages = rank_for_keeping(pages, catalogue) if len(pages) > 1 else []
    while pages:  # Each round keeps the best page, and leaves those unlike it for the next.
        keeper, *others = pages
        pages = []
        for old in (page for page in others if page.path not in keeping):
            similarity = duplicate_similarity(keeper, old, corpus)
            subject = (
                judge_subject(keeper, old, similarity, catalogue) if similarity else "different"
            )
            if subject == "different":
                pages.append(old)
                continue
            message = f'It has {similarity:.0%} of its wording in common with "{keeper.path}".'
            await client.report(
                [Finding(kind="duplicate", page=old.path, target=keeper.path, message=message)]
            )
            if subject == "same":
                retiring.append(old.path)
                keeping.append(keeper.path)
                await _retire_duplicate(client, old, keeper, similarity)
    return retiring, keeping


async def _retire_duplicate(
    client: RuntimeClient, old: IndexedPage, keeper: IndexedPage, similarity: float
) -> None:
    reason = f'"{old.path}" has {similarity:.0%} of its wording in common with "{keeper.path}".'
    score, key = 100 * similarity, f"duplicate {sorted((old.path, keeper.path))}"
    facts = make_brief(
        old=old.path, keeper=keeper.path, hashes=[old.hash, keeper.hash], score=score
    )
    await _retire(
        client, old, keeper, reason, [], key=key, score=score, brief=facts * (similarity < 1)
    )


async def _retire(
    client: RuntimeClient,
    old: IndexedPage,
    keeper: IndexedPage,
    reason: str,
    merge: list[Edit],
    **details: Any,
) -> None:
    if (successor := (await client.cached(read_catalogue)).wikilink(keeper.path)) is None:
        return
    edits = [Edit.set_field(old, "superseded_by", successor), *merge]
    edits += await _retarget_backlinks(client, old, keeper.path)
    summary = ("Merge {} into {}" if merge else "Retire {} in favour of {}").format(
        *distinct_names(old.path, keeper.path)
    )
    reason += " Nothing is deleted." + ("" if merge else f"\n{describe_lost_content(old, keeper)}")
    await client.try_submit(summary, edits, reason=reason, **details)


async def _retarget_backlinks(
    client: RuntimeClient, old: IndexedPage, new: str, excluded: Iterable[str] = ()
) -> list[Edit]:
    async def retarget(page: IndexedPage) -> Any:
        # Skip links to a heading, which the new page may lack, and `supersedes`, which must keep
        # naming the old page.
        links = [
            k
            for k in page.links
            if k.reaches == old.path and not k.fragment and k.field != "supersedes"
        ]
        catalogue = await client.cached(read_catalogue)
        return note_of(retarget_links(page, links, new, catalogue, is_former_name=True))

    paths = sorted(set(old.linked_from) - {new, *excluded})[:MAX_RETARGETED_PAGES]
    return edits_from(await note_each(client, f"{old.path}\n{new}", paths, retarget))


class Merge(BaseModel):
    """The page that is kept, with what only the other page says worked into it."""

    body: str


async def merge(
    client: RuntimeClient, chat: Chat, facts: dict[str, Any], details: dict[str, Any]
) -> None:
    """Ask the model to merge the two pages, and propose that in place of a plain retirement."""
    old, keeper = (
        await client.read_page(facts["old"], linked_from=True),
        await client.read_page(facts["keeper"]),
    )
    if old is None or keeper is None or len(old.body) + len(keeper.body) > MAX_DATA_LENGTH // 2:
        return
    instructions = (
        "Two Markdown pages say nearly the same. Give the whole of the page to keep, with anything"
        " that only the other says worked in. Keep its wording, its links and its headings."
    )
    data = f"The page to keep:\n{keeper.body}\n\nThe other page:\n{old.body}"
    draft = await chat.ask_grounded(Merge, instructions, data)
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
        await _retire(client, old, keeper, reason, [edit], **details)
    elif draft is not None:
        await client.log(f'No draft: the model\'s merge loses much of "{keeper.path}"')


graph = StateGraph(DraftingState, context_schema=AgentContext)
graph.add_node(follow_declarations)
graph.add_node(leave_retired_pages)
graph.add_node(find_duplicates)
add_drafting(graph, merge)
graph.add_edge(START, "follow_declarations")
graph.add_edge("follow_declarations", "leave_retired_pages")
graph.add_edge("leave_retired_pages", "find_duplicates")
graph.add_edge("find_duplicates", "draft")
