"""Near-duplicates and declared `supersedes`: retire one page, and point its links at the other."""

import re
from typing import Any

from langgraph.graph import START, StateGraph
from langgraph.runtime import Runtime
from pydantic import BaseModel

from quietwork_sidecar.chat import LONGEST_DATA, Chat
from quietwork_sidecar.context import AgentContext, line_of
from quietwork_sidecar.graphs.catalogue import read_catalogue
from quietwork_sidecar.graphs.drafting import Drafting, add_drafting, brief
from quietwork_sidecar.graphs.overlap import (
    SAMPLE,
    Corpus,
    read_corpus,
    resemblance,
    shingles_of,
    words_of,
)
from quietwork_sidecar.graphs.relinking import relink
from quietwork_sidecar.line import Line
from quietwork_sidecar.values import Edit, Finding, IndexedPage

LEAST_RESEMBLANCE = 0.6
FEWEST_SHINGLES = 15
MOST_PAIRS = 400
MOST_REPOINTED = 400

_LOOKS_PROVISIONAL = re.compile(
    r"\b(copy|drafts?|old|backup|untitled|scratch|inbox|tmp)\b| \(?\d\)?\.md$", re.I
)
_BOOKKEEPING = {
    "id",
    "uid",
    "title",
    "desc",
    "created",
    "updated",
    "modified",
    "tags",
    "aliases",
    "alias",
    "nav_order",
}


async def follow_declarations(state: Drafting, runtime: Runtime[AgentContext]) -> Drafting:
    line = line_of(runtime)
    catalogue = await line.once(read_catalogue)
    declaring = [
        p.path for p in catalogue.pages.values() if p.is_content and p.fields.get("supersedes")
    ]
    for path in declaring:
        if (keeper := await line.page(path)) is None:
            continue
        for target in {link.reaches for link in keeper.links if link.field == "supersedes"} - {
            path
        }:
            old = await line.page(target)
            if old and old.is_content and not _declares(old, "supersedes", path):
                reason = f'"{keeper.path}" says that it supersedes "{old.path}".'
                await _retire(
                    line, old, keeper, reason, [], key=f"retire {old.path} for {path}", score=200
                )
    return Drafting()


async def find_duplicates(state: Drafting, runtime: Runtime[AgentContext]) -> Drafting:
    line = line_of(runtime)
    corpus, retiring, keeping = await line.once(read_corpus), set[str](), set[str]()
    for paths in _shortlist(corpus)[:MOST_PAIRS]:
        a, b = [await line.page(path) for path in paths]
        if a is None or b is None or not (alike := _confirmed(a, b, corpus)):
            continue
        keeper, old = sorted((a, b), key=lambda page: _claim(page, corpus), reverse=True)
        if (await line.once(read_catalogue)).dialect == "dendron" and _holds_a_place(
            old, keeper, corpus
        ):
            continue
        if old.path in retiring | keeping or keeper.path in retiring:
            continue
        retiring.add(old.path)
        keeping.add(keeper.path)
        message = f'It has {alike:.0%} of its wording in common with "{keeper.path}".'
        await line.report(
            [Finding(kind="duplicate", page=old.path, target=keeper.path, message=message)]
        )
        facts = brief(
            old=old.path, keeper=keeper.path, hashes=[old.hash, keeper.hash], score=100 * alike
        )
        key = f"duplicate {sorted(paths)}"
        await _retire(
            line, old, keeper, message, [], key=key, score=100 * alike, brief=facts * (alike < 1)
        )
    await line.log(f"Compared {len(corpus.pages):,} pages")
    return Drafting()


def _shortlist(corpus: Corpus) -> list[tuple[str, str]]:
    pairs = []
    for group in corpus.copies:
        best = max(group, key=lambda path: _claim(corpus.pages[path], corpus))
        # Many pages that are all the same are a template that nobody has filled in.
        pairs += [(best, path) for path in group if path != best and len(group) <= 4]
    sizes = corpus.sample_sizes
    return pairs + [
        pair
        for pair, count in corpus.shared.most_common()
        if count >= 0.35 * max(map(sizes.__getitem__, pair))
    ]


def _confirmed(a: IndexedPage, b: IndexedPage, corpus: Corpus) -> float:
    """How alike they are, or zero if they are not duplicates."""
    related = any(
        _declares(x, f, y.path) for x, y in ((a, b), (b, a)) for f in ("derived_from", "supersedes")
    )
    shared_fields = (a.fields.keys() & b.fields.keys()) - _BOOKKEEPING
    # Two records of one form: other numbers in their names, or other values in their fields.
    digits = [re.sub(r"\D", "", re.sub(r" \(?\d\)?$", "", page.stem)) for page in (a, b)]
    if related or "daily" in (a.role, b.role) or (all(digits) and digits[0] != digits[1]):
        return 0
    if any(a.fields[name] != b.fields[name] for name in shared_fields):
        return 0
    ours, theirs = shingles_of(a.body), shingles_of(b.body)
    sampled = [shingle for shingle in ours & theirs if shingle % SAMPLE == 0]
    if len(ours & theirs) < FEWEST_SHINGLES or 2 * len(
        corpus.boilerplate.intersection(sampled)
    ) > len(sampled):
        return 0
    alike = resemblance(ours, theirs)
    return alike if alike >= LEAST_RESEMBLANCE and not _fill_one_form(a, b) else 0


def _fill_one_form(a: IndexedPage, b: IndexedPage) -> bool:
    """Each has its own name in one place, or they fill `Name: …` lines in differently."""
    names = [set(words_of(page.stem)) for page in (a, b)]
    said = [set(words_of(re.sub(r"(?m)^#.*", "", page.body))) for page in (a, b)]
    if (names[0] - names[1]) & (said[0] - said[1]) and (names[1] - names[0]) & (said[1] - said[0]):
        return True
    labelled = re.compile(r"^[-* \t]{0,20}([\w ]{2,25})\**::?\**[ \t]+(\S.{0,60})$", re.MULTILINE)
    ours, theirs = (dict(labelled.findall(page.body.replace("\r", ""))) for page in (a, b))
    both = ours.keys() & theirs.keys()
    return 2 * sum(ours[label] != theirs[label] for label in both) > len(both)


def _holds_a_place(old: IndexedPage, keeper: IndexedPage, corpus: Corpus) -> bool:
    """In a hierarchy, it has children, or is its twin's counterpart on another branch."""
    parallel = old.stem.rpartition(".")[2] == keeper.stem.rpartition(".")[2]
    return parallel or any(
        path.startswith(old.path[:-2]) for path in corpus.pages.keys() - {old.path}
    )


def _claim(page: IndexedPage, corpus: Corpus) -> tuple[bool, int, int, int]:
    """Which of two to keep."""
    settled = not _LOOKS_PROVISIONAL.search(page.path)
    return settled, len(corpus.inbound[page.path]), corpus.sample_sizes[page.path], -len(page.path)


def _declares(page: IndexedPage, field: str, path: str) -> bool:
    return any(link.field == field and link.reaches == path for link in page.links)


async def _retire(
    line: Line,
    old: IndexedPage,
    keeper: IndexedPage,
    reason: str,
    merge: list[Edit],
    **details: Any,
) -> None:
    catalogue, corpus = await line.once(read_catalogue), await line.once(read_corpus)
    if (successor := catalogue.wikilink(keeper.path)) is None:
        return
    edits = [Edit.set_field(old, "superseded_by", successor), *merge]
    for path in sorted(corpus.inbound[old.path] - {keeper.path})[:MOST_REPOINTED]:
        if page := await line.page(path):
            # A heading may not be in the other page, and a declaration is about this very page.
            links = [
                k
                for k in page.links
                if k.reaches == old.path and not k.fragment and k.field != "supersedes"
            ]
            edits += relink(page, links, keeper.path, catalogue)
    summary = ("Merge {} into {}" if merge else "Retire {} in favour of {}").format(
        old.stem, keeper.stem
    )
    await line.offer(summary, edits, reason=f"{reason} Nothing is deleted.", **details)


class Merge(BaseModel):
    """The page that is kept, with what only the other page says worked into it."""

    body: str


async def merge(line: Line, chat: Chat, facts: dict[str, Any], details: dict[str, Any]) -> None:
    old, keeper = await line.page(facts["old"]), await line.page(facts["keeper"])
    if old is None or keeper is None or len(old.body) + len(keeper.body) > LONGEST_DATA // 2:
        return
    instructions = (
        "Two Markdown pages say nearly the same. Give the whole of the page to keep, with anything"
        " that only the other says worked in. Keep its wording, its links and its headings."
    )
    data = f"The page to keep:\n{keeper.body}\n\nThe other page:\n{old.body}"
    draft = await chat.structured(Merge, instructions, data)
    # A draft that loses much of the page is not a merge.
    if (
        draft
        and resemblance(kept := shingles_of(keeper.body), kept & shingles_of(draft.body)) >= 0.6
    ):
        edit = Edit.replace_span(
            keeper, keeper.body_start, len(keeper.text), draft.body.rstrip() + "\n"
        )
        reason = f'It says nearly the same as "{keeper.path}". The model drafted the merge.'
        await _retire(line, old, keeper, reason, [edit], **details)


graph = StateGraph(Drafting, context_schema=AgentContext)
graph.add_node(follow_declarations)
graph.add_node(find_duplicates)
add_drafting(graph, merge)
graph.add_edge(START, "follow_declarations")
graph.add_edge("follow_declarations", "find_duplicates")
graph.add_edge("find_duplicates", "draft")
