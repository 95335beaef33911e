"""Accepting a candidate without some of its pages, or with the author's own text."""

import shutil
from pathlib import Path

import click
import pytest

from quietwork import InvalidInput, QuietworkError
from quietwork_workspace.notes.review.amending import Amendment
from quietwork_workspace.notes.review.decisions import Review
from quietwork_workspace.notes.review.submission import Edit
from support.folders import snapshot, write
from support.runtimes import MAINTENANCE, NO_AGENT, offered

PAGE = "---\nseat: Old\n---\n# Gate\r\n\r\nThe café is in [[Kepe]].\n\nSee [[b]].\r\n"


@pytest.fixture
async def repair(notes):
    """A built-in category's candidate that changes two pages."""
    notes.review = Review(notes.index, notes.database, notes.clock, ["tests"])
    pages = {"a.md": PAGE.encode("utf-16"), "b.md": "To [[Kepe]].", "Keep.md": "[[a#Gate]]"}
    await notes.save(pages)
    edits = [await notes.replacing(path, "[[Kepe]]", "[[Keep]]") for path in ("a.md", "b.md")]
    return await notes.propose(*edits, built_in=True)


async def editing(notes, number, path, old, new):
    page = await notes.review.read_page(number, path)
    assert old in page.text
    return Amendment(edited=[page._replace(text=page.text.replace(old, new))])


async def test_a_page_left_out_is_not_touched_by_the_accept_or_its_undo(notes, repair):
    await notes.review.accept(repair)  # What it kept for an undo must not count later.
    proposed = await notes.review.undo(repair)
    before = snapshot(notes.root)
    done = await notes.review.accept_amended(repair, Amendment(leave_out=["a.md"]))
    assert (done.state, done.pages, "a.md" in done.diff) == ("accepted", ["b.md"], False)
    assert (notes.root / "b.md").read_text() == "To [[Keep]]."
    assert snapshot(notes.root)["a.md"] == before["a.md"]
    assert await notes.review.undo(repair) == proposed
    assert snapshot(notes.root) == before


async def test_the_authors_text_changes_only_its_lines_and_is_undone_to_the_byte(notes, repair):
    before, (proposed,) = snapshot(notes.root), await offered(notes)
    assert (await notes.review.read_page(repair, "a.md")).line == 6
    amendment = await editing(notes, repair, "a.md", "[[Keep]].", "the [[Keep]].\n\n## Hours")
    done = await notes.review.accept_amended(repair, amendment)
    text = PAGE.replace("[[Kepe]].", "the [[Keep]].\n\n## Hours")
    assert (notes.root / "a.md").read_bytes() == text.encode("utf-16")
    assert (notes.root / "b.md").read_text() == "To [[Keep]]."
    assert "+## Hours" in done.diff
    assert await notes.review.undo(repair) == proposed
    assert snapshot(notes.root) == before


@pytest.mark.parametrize(
    ("old", "new", "why"),
    [
        ("seat: Old", "seat: [Old", "spoil the front matter"),
        ("Keep]].\n\nSee [[b", "Kepe]].\n\nSee [[c", 'leave a broken link to "c"'),
        ("# Gate", "# Door", 'break the link to "a#Gate"'),
        ("café", "\0", "expected text"),
    ],
)
async def test_text_that_would_do_harm_is_refused_and_the_candidate_stays(
    notes, repair, old, new, why
):
    before = snapshot(notes.root)
    amendment = await editing(notes, repair, "a.md", old, new)
    with pytest.raises(QuietworkError, match=why):
        await notes.review.accept_amended(repair, amendment._replace(leave_out=["b.md"]))
    assert (await notes.state(repair), snapshot(notes.root)) == ("pending", before)


async def test_a_page_that_the_others_need_cannot_be_left_out(notes):
    notes.review = Review(notes.index, notes.database, notes.clock, ["tests"])
    await notes.save({"a.md": "Ask Edda."})
    edits = (
        Edit("create_page", "Edda.md", text="She"),
        await notes.replacing("a.md", "Edda", "[[Edda]]"),
    )
    number = await notes.propose(*edits, built_in=True)
    with pytest.raises(QuietworkError, match="leave a broken link"):
        await notes.review.accept_amended(number, Amendment(leave_out=["Edda.md"]))
    amendment = await editing(notes, number, "Edda.md", "She", "She steers.")
    await notes.review.accept_amended(number, amendment._replace(leave_out=["a.md"]))
    assert (notes.root / "Edda.md").read_text() == "She steers."
    await notes.review.undo(number)
    assert list(snapshot(notes.root)) == ["a.md"]


async def test_a_save_made_during_the_edit_is_never_overwritten(notes, repair):
    amendment = await editing(notes, repair, "b.md", "To", "Up to")
    write(notes.root, {"b.md": "To [[Kepe]].\n\nMine."})
    with pytest.raises(QuietworkError, match="saved since you began"):
        await notes.review.accept_amended(repair, amendment)
    assert (notes.root / "b.md").read_text().endswith("Mine.")


async def test_an_amendment_needs_known_pages_some_change_and_an_undecided_candidate(notes, repair):
    for pages, why in ((["Keep.md"], "has no page"), (["a.md", "b.md"], "leaves nothing")):
        with pytest.raises(InvalidInput, match=why):
            await notes.review.accept_amended(repair, Amendment(leave_out=pages))
    await notes.review.accept(repair)
    with pytest.raises(QuietworkError, match="was accepted"):
        await notes.review.accept_amended(repair, Amendment(leave_out=["a.md"]))


def test_the_cli_leaves_out_edits_and_keeps_text_that_is_refused(root, quietwork, monkeypatch):
    def typing(text):
        monkeypatch.setattr(click, "edit", lambda filename: Path(filename).write_text(text))

    pages = {"a.md": "To [[Harbuor]].", "b.md": "By [[Harbuor]].", "Harbour.md": "Boats."}
    write(root, {**pages, "quietwork.toml": NO_AGENT.partition("\n")[2]})
    quietwork("once", "--only", MAINTENANCE)
    accept = ("candidates", "accept", 1, "--leave-out", "b.md", "--edit")
    typing("\0")
    kept = Path(quietwork(*accept, status=2).stderr.splitlines()[0].partition("kept in ")[2])
    assert (kept / "1-a.md").read_text() == "\0"
    shutil.rmtree(kept)
    typing("Down to the [[Harbour]].")
    assert quietwork.json(*accept)["pages"] == ["a.md"]
    assert (root / "a.md").read_text() == "Down to the [[Harbour]]."
    assert (root / "b.md").read_text() == pages["b.md"]
