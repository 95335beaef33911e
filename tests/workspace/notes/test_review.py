import asyncio
import errno
import itertools
import os
import tempfile
from contextlib import nullcontext
from pathlib import Path

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from quietwork import InvalidInput, QuietworkError, StorageError
from quietwork.clock import SystemClock
from quietwork_workspace.notes.index import event_log
from quietwork_workspace.notes.review import atomic_writes, revalidation
from quietwork_workspace.notes.review.submission import Edit, NotAllowed
from support.folders import snapshot, write
from support.notes import open_notes
from support.runtimes import REVALIDATION, logged
from support.skips import WINDOWS, symlink

PAGE = "---\n# a comment\nseat: 'Old' # why\nlist:\n- a\n---\nThe café is in [[Kepe]].\n"


def text_of(notes, path="a.md"):
    return (notes.root / path).read_bytes().decode()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
async def test_an_accept_changes_only_the_edited_bytes(notes, encoding, newline):
    await notes.save({"a.md": PAGE.replace("\n", newline).encode(encoding)})
    (notes.root / "a.md").chmod(0o640)
    before = snapshot(notes.root)
    number = await notes.propose(
        await notes.replacing("a.md", "[[Kepe]].", "[[Keep]].\nMore."),
        await notes.setting("a.md", "seat", "It's new"),
        await notes.setting("a.md", "list", ["[[B]]"]),
        await notes.setting("a.md", "size", 3),
    )
    assert snapshot(notes.root) == before
    await notes.review.accept(number)
    text = "---\n# a comment\nseat: 'It''s new' # why\nlist: [\"[[B]]\"]\nsize: 3\n---\n"
    text += "The café is in [[Keep]].\nMore.\n"
    assert snapshot(notes.root) == {
        "a.md": (text.replace("\n", newline).encode(encoding), 0o100666 if WINDOWS else 0o100640)
    }
    (entry,) = await logged(notes, page="a.md")
    assert (entry.kind, entry.event_source, entry.origin) == (
        "accepted",
        "autonomous_task",
        "agent",
    )
    assert (await notes.review.undo(number)).state == "pending"
    assert snapshot(notes.root) == before


@given(
    st.text("ab é[]\r\n-:", min_size=1, max_size=40),
    st.lists(st.integers(0, 40), min_size=2, max_size=2),
    st.text("xy\n", max_size=5),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_accept_then_undo_restores_every_byte(text, ends, new, encoding):
    start, end = sorted(min(place, len(text)) for place in ends)
    assume("x" in new)

    async def check(root):
        async with open_notes(root, SystemClock()) as notes:
            await notes.save({"a.md": text.encode(encoding)})
            before = snapshot(root)
            edit = Edit("replace_span", "a.md", (await notes.pages())["a.md"].hash, start, end, new)
            number = await notes.propose(edit, Edit("create_page", "new/deep/b.md", text=new))
            await notes.review.accept(number)
            assert snapshot(root)["a.md"] != before["a.md"]
            await notes.review.undo(number)
            assert snapshot(root) == before

    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(check(Path(folder).resolve()))


@pytest.mark.parametrize(
    ("saved", "expected"),
    [
        ("New.\n\nWe count 4200 souls.\nEnd.\n", "New.\n\nWe count 4350 souls.\nEnd.\n"),
        ("They now count 4200 sheep.\n", "They now count 4350 sheep.\n"),
        ("We count 42000 souls.\n", None),
        ("We count **4200** souls.\n", None),
        ("Nothing is left.\n", None),
    ],
)
async def test_a_changed_page_is_edited_only_where_the_edit_still_fits(notes, saved, expected):
    await notes.save({"a.md": "We count 4200 souls.\n"})
    number = await notes.propose(await notes.replacing("a.md", "4200", "4350"))
    write(notes.root, {"a.md": saved})
    if expected is None:
        with pytest.raises(QuietworkError, match=r"is stale, and nothing was changed\. a\.md"):
            await notes.review.accept(number)
    else:
        await notes.review.accept(number)
    assert text_of(notes) == (expected or saved)
    assert await notes.state(number) == ("accepted" if expected else "stale")


async def test_candidates_on_one_line_survive_each_other_a_rename_and_their_undoing(notes):
    await notes.save({"a.md": "[[Kepe]] [[Mote]]\n"})
    numbers = [
        await notes.propose(await notes.replacing("a.md", "[[Kepe]]", "[[Keep]]")),
        await notes.propose(await notes.replacing("a.md", "[[Mote]]", "[[Moat]]")),
        await notes.propose(await notes.setting("a.md", "seat", "[[Keep]]")),
    ]
    (notes.root / "a.md").rename(notes.root / "b.md")
    for number in numbers:
        await notes.review.accept(number)
    assert text_of(notes, "b.md") == '---\nseat: "[[Keep]]"\n---\n[[Keep]] [[Moat]]\n'
    await notes.review.undo(numbers[0])
    await notes.save({"b.md": text_of(notes, "b.md").replace("Moat", "Ditch")})
    await notes.review.undo(numbers[2])
    with pytest.raises(QuietworkError, match="cannot be undone, and nothing was changed"):
        await notes.review.undo(numbers[1])
    assert text_of(notes, "b.md") == "[[Kepe]] [[Ditch]]\n"


async def test_a_new_page_overwrites_nothing_and_its_undo_deletes_nothing_of_the_authors(notes):
    await notes.index.sync()
    number = await notes.propose(Edit("create_page", "a.md", text="Ours."))
    write(notes.root, {"a.md": "Mine."})
    with pytest.raises(QuietworkError, match="it exists already"):
        await notes.review.accept(number)
    (notes.root / "a.md").unlink()
    await notes.review.accept(number)
    write(notes.root, {"a.md": "Ours. And mine."})
    with pytest.raises(QuietworkError, match="has been edited since"):
        await notes.review.undo(number)
    assert text_of(notes) == "Ours. And mine."


async def test_submitting_is_idempotent_and_a_rejected_change_is_not_proposed_again(notes):
    await notes.save({"a.md": "[[Kepe]]\n"})
    outdated = await notes.replacing("a.md", "Kepe", "Keep")
    number = await notes.propose(outdated)
    assert await notes.submit(outdated) == "known"
    await notes.review.reject(number)
    await notes.save({"a.md": "It has moved: [[Kepe]]\n"})
    assert await notes.submit(outdated) == "outdated"
    assert await notes.submit(await notes.replacing("a.md", "Kepe", "Keep")) == "decided"


@pytest.mark.parametrize(
    "path",
    [
        "../a.md",
        "/a.md",
        "x/../../a.md",
        ".git/a.md",
        "quietwork.toml",
        "a.png",
        "Archive/a.md",
        "C:a.md",
        "x\\a.md",
        "nul.md",
    ],
)
async def test_no_edit_lands_anywhere_but_on_a_page(notes, path):
    notes.index.configure("auto", ["Archive/**"])
    with pytest.raises(NotAllowed):
        await notes.submit(Edit("create_page", path, text="x"))


async def test_no_accept_writes_through_a_symlink(notes, tmp_path):
    await notes.index.sync()
    number = await notes.propose(Edit("create_page", "door/a.md", text="x"))
    (outside := tmp_path / "outside").mkdir()
    symlink(notes.root / "door", outside)
    with pytest.raises(QuietworkError, match="symbolic link"):
        await notes.review.accept(number)
    assert snapshot(outside) == {}


async def test_each_kind_of_edit_needs_its_capability(notes):
    await notes.save({"a.md": "---\nx: 1\n---\n", "b.md": "---\nx: [\n---\n"})
    for edit, needed in [
        (Edit("create_page", "c.md"), "create_page"),
        (await notes.setting("a.md", "superseded_by", "[[b]]"), "retire_page"),
        (await notes.replacing("a.md", "x", "superseded_by"), "retire_page"),
    ]:
        with pytest.raises(NotAllowed, match=needed):
            await notes.submit(edit, may=["edit_page"])
    with pytest.raises(NotAllowed, match="not on the re-validation queue"):
        await notes.submit(await notes.setting("a.md", "x", 2), category=REVALIDATION)
    with pytest.raises(InvalidInput, match="front matter is not valid"):
        await notes.submit(await notes.setting("b.md", "x", 2))


async def test_text_that_the_pages_encoding_lacks_is_refused(notes):
    await notes.save({"a.md": (data := "Le café.".encode("cp1252"))})
    number = await notes.propose(await notes.replacing("a.md", "café", "東京"))
    with pytest.raises(QuietworkError, match="cannot be saved in its encoding, cp1252"):
        await notes.review.accept(number)
    assert (notes.root / "a.md").read_bytes() == data


@pytest.mark.parametrize("ending", ["disk_full", "crash", "crash_and_save"])
async def test_an_accept_across_pages_is_all_or_nothing(notes, monkeypatch, ending):
    await notes.save({"a.md": "one\n", "b.md": "one\n"})
    number = await notes.propose(
        *[await notes.replacing(p, "one", "two") for p in ("a.md", "b.md")]
    )
    swap = atomic_writes._swap

    def fail_at_the_second(root, write):
        if write.path == "b.md":
            raise OSError(errno.ENOSPC, "No space left") if ending == "disk_full" else RuntimeError
        swap(root, write)

    with monkeypatch.context() as patch, pytest.raises((StorageError, RuntimeError)):
        patch.setattr(atomic_writes, "_swap", fail_at_the_second)
        await notes.review.accept(number)
    if ending == "crash_and_save":
        write(notes.root, {"b.md": "mine\n"})
    await notes.review.recover()
    assert (
        [text_of(notes, path) for path in sorted(snapshot(notes.root))],
        await notes.state(number),
    ) == {
        "disk_full": (["one\n", "one\n"], "pending"),
        "crash": (["two\n", "two\n"], "accepted"),
        "crash_and_save": (["one\n", "mine\n"], "pending"),
    }[ending]


async def test_a_changed_source_queues_its_pages_with_the_most_depended_on_first(notes, clock):
    derived = '---\nderived_from: ["[[{}]]"]\n---\n'.format
    pages = {
        "leaf.md": derived("source"),
        "trunk.md": derived("source"),
        "twig.md": derived("trunk"),
    }
    await notes.save({**pages, "source.md": "one\n"})
    await notes.save({"source.md": "two\n"})
    await notes.save({"source.md": "three\n"})

    def flags(db):
        return [revalidation.take(db, entry) for entry, *_ in revalidation.queue(db)]

    assert [(f.page, f.before, f.after) for f in await notes.database.write(flags)] == [
        ("trunk.md", "one\n", "three\n"),
        ("leaf.md", "one\n", "three\n"),
    ]
    await clock.suspend("1d")
    await notes.database.write(lambda db: event_log.collapse(db, clock.now()))
    assert [entry.kind for entry in await logged(notes, page="source.md")] == ["modified"] * 2
    await notes.save({"source.md": "one\n"})
    assert await notes.database.write(flags) == []


@pytest.mark.skipif(WINDOWS, reason="tests/windows holds real files open")
@pytest.mark.parametrize("busy_for", [2, 100])
async def test_a_page_that_windows_holds_open_is_tried_again(notes, monkeypatch, busy_for):
    def replace(*paths):
        if next(tries) >= busy_for:
            return really(*paths)
        (error := PermissionError(13, "Access is denied")).winerror = 32
        raise error

    await notes.save({"a.md": "One two."})
    candidate = await notes.propose(await notes.replacing("a.md", "two", "three"))
    really, tries = os.replace, itertools.count()
    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(QuietworkError, match="another program") if busy_for > 2 else nullcontext():
        await notes.review.accept(candidate)
    assert (notes.root / "a.md").read_text() == ("One two." if busy_for > 2 else "One three.")
