"""Merge conflicts inside a page, and the copies that sync services make."""

import pytest

from quietwork.errors import QuietworkError
from quietwork_workspace.notes.review.safety_checks import HarmfulEdit
from support.folders import write

MERGE = "<<<<<<< HEAD\nSow in March.\n=======\nSow in April.\n>>>>>>> spring\n"
BEANS = (
    "Broad beans go in before the last frost, a hand apart, in double rows that hold each other"
    " up. Pinch out the tips once the first pods set, or blackfly will have them by midsummer.\n"
)
LEEKS = (
    "Leeks are dropped into deep holes and watered in, with no soil pushed back. They stand all"
    " winter, and can be lifted whenever the ground is soft enough to take a fork.\n"
)


async def conflicts(notes):
    pages = (await notes.pages()).values()
    return {p.path: p.problem_line for p in pages if p.problem_kind == "sync_conflict"}


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
async def test_conflict_markers_are_found_but_not_what_resembles_them(notes, newline):
    pages = {
        "plain.md": f"# Beans\n\n{MERGE}",
        "diff3.md": MERGE.replace("=======", "||||||| base\nSow.\n======="),
        "fields.md": "---\n<<<<<<< HEAD\nrow: 1\n=======\nrow: 2\n>>>>>>> b\n---\n",
        "opens a fence.md": "<<<<<<< HEAD\n```sh\n=======\n```py\n>>>>>>> b\nx\n```\n",
        "after an example.md": f"```\n{MERGE}```\n{MERGE}",
        "map.canvas": f"{{\n{MERGE}}}",
        "example.md": f"~~~diff\n{MERGE}~~~\n\nBeans\n=======\n",
        "heading.md": "Beans\n=======\n\n>>>>>>> a deep quotation\n",
        "inline.md": "Look for `<<<<<<<`.\n\nBeans\n=======\n",
    }
    await notes.save({path: text.replace("\n", newline).encode() for path, text in pages.items()})
    assert await conflicts(notes) == {
        "plain.md": 3,
        "diff3.md": 1,
        "fields.md": 2,
        "opens a fence.md": 1,
        "after an example.md": 8,
        "map.canvas": 2,
    }


async def test_a_page_with_a_conflict_is_edited_neither_at_submit_nor_at_accept(notes):
    await notes.save({"a.md": BEANS})
    candidate = await notes.propose(await notes.replacing("a.md", "Broad", "Field"))
    await notes.save({"a.md": f"{BEANS}\n{MERGE}"})
    for edit in await notes.replacing("a.md", "frost", "snow"), await notes.setting("a.md", "a", 1):
        with pytest.raises(HarmfulEdit, match="merge conflict"):
            await notes.submit(edit)
    with pytest.raises(QuietworkError, match="merge conflict"):
        await notes.review.accept(candidate)
    assert (notes.root / "a.md").read_text() == f"{BEANS}\n{MERGE}"


async def test_each_services_copy_is_recognised_and_names_its_original(notes):
    marks = [
        *("-DESKTOP-7H2K9QX", "-LAPTOP-0B3MM8TE-2", "-Ana’s MacBook Pro", "-ANA-PC", "-WS0142"),
        *(" (Ana's conflicted copy 2024-01-31)", " (Ana's conflicted copy 2024-01-31 (1))"),
        *(" (Copia en conflicto de Ana 2024-01-31)", " (conflicted copy 2024-01-31 093000)"),
        *(".sync-conflict-20240131-093000-ABCDEFG", " 2", " 3"),
    ]
    copies = {f"Beans{mark}.md": f"{BEANS}Save some seed.\n" for mark in marks}
    await notes.save({"Beans.md": BEANS, **copies})
    assert (await conflicts(notes)).keys() == copies.keys()
    pages = await notes.pages()
    assert all('copy of "Beans.md"' in pages[path].problem for path in copies)


async def test_ordinary_names_are_not_conflict_copies(notes):
    alike = ["Report", "Report-FINAL", "Report-V2", "Report-FY2024", "Report 2024", "Alone 2"]
    alike += ["Song draft", "Song draft 2"]
    alike += ["Bed", "Bed 1", "Bed 2", "Setup-DESKTOP-WINDOWS", "Border (conflict)"]
    different = {"Plot.md": BEANS, "Plot 2.md": LEEKS, "Plot-PC.md": LEEKS}
    empty = {"Untitled.md": "", "Untitled 2.md": ""}
    await notes.save({f"{name}.md": BEANS for name in alike} | different | empty)
    assert await conflicts(notes) == {}


async def test_a_copy_is_judged_again_when_only_its_original_changes(notes):
    await notes.save({"Beans 2.md": BEANS})
    for text, expected in (BEANS, {"Beans 2.md"}), (LEEKS, set()), (BEANS, {"Beans 2.md"}):
        write(notes.root, {"Beans.md": text})
        await notes.index.sync(["Beans.md"])
        assert (await conflicts(notes)).keys() == expected
    (notes.root / "Beans.md").unlink()
    await notes.index.sync(["Beans.md"])
    assert (await notes.pages())["Beans 2.md"].kind == "page"
