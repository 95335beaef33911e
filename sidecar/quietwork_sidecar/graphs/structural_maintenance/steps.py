"""The graph, step by step."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from typing import Any, Literal

from langgraph.graph import START, StateGraph
from langgraph.runtime import Runtime
from pydantic import BaseModel

from quietwork_markdown.names import fold
from quietwork_markdown.paths import stem_of
from quietwork_sidecar.context import AgentContext, line_of
from quietwork_sidecar.graphs.catalogue import quoted, read_catalogue, read_survey, which
from quietwork_sidecar.graphs.drafting import Drafting, add_drafting, brief
from quietwork_sidecar.graphs.relinking import relink
from quietwork_sidecar.graphs.repairs import MOST_CHOICES, Guess, make_guesser, read_broken_links
from quietwork_sidecar.graphs.structural_maintenance.type_drift import Drift, drifts
from quietwork_sidecar.line import Line
from quietwork_sidecar.models.chat import Chat
from quietwork_sidecar.values import Edit, Finding, IndexedPage

# From this many pages, orphans that are the rule are one finding: the author does not link.
MANY_PAGES = 50
# Each step costs several syncs to disk.
FEWEST_IN_A_STEP = 200
STEPS = 6
MOST_PAGES_IN_A_REPAIR = 200
# The runtime holds no more than this many anyway.
MOST_REPAIRS = 320


class State(Drafting, total=False):
    cursor: str
    done: int
    total: int
    lists_orphans: bool
    finished: bool


async def survey(state: State, runtime: Runtime[AgentContext]) -> State:
    found = await line_of(runtime).once(read_survey)
    mostly_orphans = found.pages >= MANY_PAGES and 2 * found.orphans > found.pages
    if mostly_orphans:
        message = (
            f"{found.orphans:,} of {found.pages:,} pages have no link to them,"
            " so they are not listed one by one."
        )
        await runtime.context.report([Finding(kind="orphan", message=message)])
    return State(cursor="", done=0, total=found.faulty, lists_orphans=not mostly_orphans)


async def check_batch(state: State, runtime: Runtime[AgentContext]) -> State:
    line, limit = line_of(runtime), max(FEWEST_IN_A_STEP, state["total"] // STEPS)
    if not (pages := await line.batch(state["cursor"], links="broken", only="faulty", limit=limit)):
        return State(finished=True)
    await line.report(f for page in pages for f in _faults(page, state["lists_orphans"]))
    done = state["done"] + len(pages)
    await line.log(f"Looked into {done:,} pages", done, max(done, state["total"]))
    return State(cursor=pages[-1].path, done=done)


async def repair_links(state: State, runtime: Runtime[AgentContext]) -> State:
    """One candidate for each broken target, across all the pages that name it."""
    line = line_of(runtime)
    wanted: dict[tuple[str, Guess], dict[str, str]] = defaultdict(dict)
    for path, link in await line.once(read_broken_links):
        if (guess := (await line.once(make_guesser)).guess(link)).paths:
            wanted[_name(link.target), guess].setdefault(path, link.target)
    for (name, guess), pages in sorted(wanted.items(), key=lambda item: -item[0][1].score)[
        :MOST_REPAIRS
    ]:
        paths, target = list(pages)[:MOST_PAGES_IN_A_REPAIR], next(iter(pages.values()))
        details: dict[str, Any] = {
            "key": f"link {name} {guess.paths[0] if guess.sure else '?'}",
            "repeatable": True,
        }
        if guess.sure:
            await _repair(line, paths, target, guess, guess.paths[0], score=guess.score, **details)
        elif line.request.HasField("model"):
            facts = brief(pages=paths, target=target, guess=guess, score=guess.score)
            await line.offer(f'Repair "{target}"', [], brief=facts, score=guess.score, **details)
    return State()


async def check_types(state: State, runtime: Runtime[AgentContext]) -> State:
    line = line_of(runtime)
    pages = (await line.once(read_catalogue)).pages.values()
    found = list(drifts(page for page in pages if page.fields))
    await line.report(
        Finding(kind="type_drift", page=d.page, target=d.field, message=d.message) for d in found
    )
    for drift in [d for d in found if d.new_name or d.new_value is not None][:MOST_REPAIRS]:
        if (page := await line.page(drift.page)) and (edits := _mend(page, drift)):
            change = (
                f'rename "{drift.field}" to "{drift.new_name}"'
                if drift.new_name
                else f'correct "{drift.field}"'
            )
            await line.offer(
                f"{page.stem}: {change}", edits, reason=drift.message, score=50, repeatable=True
            )
    return State()


class Choice(BaseModel):
    """The page that the broken link means."""

    page: str | None
    reason: str


async def choose(line: Line, chat: Chat, facts: dict[str, Any], details: dict[str, Any]) -> None:
    guess, target = Guess(tuple(facts["guess"][0]), *facts["guess"][1:]), facts["target"]
    data = [f'The broken link is to "{target}". It stands in these lines:']
    for page in filter(None, [await line.page(path) for path in facts["pages"][:3]]):
        lines = page.text.split("\n")
        data += [lines[link.line - 1][:500] for link in page.links if link.target == target][:2]
    for page in filter(None, [await line.page(path) for path in guess.paths[:MOST_CHOICES]]):
        data.append(f"\nPage: {page.path}\n{page.body[:600]}")
    instructions = (
        "Give the exact path of the page that the link means, or null if you are in doubt."
    )
    choice = await chat.structured(Choice, instructions, "\n".join(data))
    if choice is not None and choice.page in guess.paths:
        note = f" The model chose it: {choice.reason}"
        await _repair(
            line, facts["pages"], target, guess, choice.page or "", note, repeatable=True, **details
        )
    elif choice is not None:
        await line.log(f'No draft: the model chose none of the pages that "{target}" may mean')


async def _repair(
    line: Line,
    paths: list[str],
    target: str,
    guess: Guess,
    meant: str,
    note: str = "",
    **details: Any,
) -> None:
    catalogue, guesser = await line.once(read_catalogue), await line.once(make_guesser)
    edits: dict[str, list[Edit]] = {}
    pages = await line.pages(paths, leads=True)
    for path in paths:
        if page := pages.get(path):
            broken = [
                k
                for k in page.links
                if k.status == "broken_link" and _name(k.target) == _name(target)
            ]
            links = [link for link in broken if guesser.guess(link) == guess]
            links = [k for k in links if page.text[k.start] == "!" or not guess.only_embeds]
            how = {"keep_words": guess.keep_words, "was_its_name": guess.was_its_name}
            if some := relink(page, links, meant, catalogue, **how):
                edits[path] = some
    while edits:
        repaired = [stem_of(path) for path in edits]
        summary = f'{which(edits)}: point "{target}" at {meant}'
        reason = f'"{target}" {guess.why} "{meant}". It is linked from {quoted(repaired)}.{note}'
        offered = await line.offer(summary, [*chain(*edits.values())], reason=reason, **details)
        if not [edits.pop(path) for path in offered.pages]:
            break  # A page that it would harm costs the others nothing.


def _name(target: str) -> str:
    return fold(target.rpartition("/")[2]).removesuffix(".md")


def _mend(page: IndexedPage, drift: Drift) -> list[Edit]:
    if drift.new_name is None:
        return [Edit.set_field(page, drift.field, drift.new_value)] if page.body_start else []
    key = re.compile(rf"""^["']?({re.escape(drift.field)})["']?[ \t]*:""", re.MULTILINE)
    found = key.search(page.text, 0, page.body_start or 2000)
    plain = re.fullmatch(r"\w[\w -]*", drift.new_name)
    return [Edit.replace_span(page, *found.span(1), drift.new_name)] if found and plain else []


def _faults(page: IndexedPage, lists_orphans: bool) -> Iterator[Finding]:
    if (problem := page.problem) is not None:
        yield Finding(kind=problem.kind, page=page.path, line=problem.line, message=problem.message)
    for link in page.links:
        if link.status == "broken_anchor":
            part = "block" if link.fragment.startswith("^") else "heading"
            where = f'"{link.reaches}"' if link.target else "This page"
            message = f'{where} has no {part} "{link.fragment}".'
        elif link.style == "block":
            message = f"No block has the id {link.target}."
        else:
            message = f'No page or file is called "{link.target}".'
        yield Finding(
            kind=link.status, page=page.path, line=link.line, target=link.target, message=message
        )
    if page.orphan and lists_orphans:
        yield Finding(kind="orphan", page=page.path, message="No other page links here.")


def _next(state: State) -> Literal["check_batch", "repair_links"]:
    return "repair_links" if state.get("finished") else "check_batch"


graph = StateGraph(State, context_schema=AgentContext)
for node in (survey, check_batch, repair_links, check_types):
    graph.add_node(node)
add_drafting(graph, choose)
graph.add_edge(START, "survey")
graph.add_edge("survey", "check_batch")
graph.add_conditional_edges("check_batch", _next)
graph.add_edge("repair_links", "check_types")
graph.add_edge("check_types", "draft")
