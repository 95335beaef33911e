"""Names that differ by case, reserved names, long paths and other drives."""

import shutil
import sys
import tempfile
from pathlib import Path

import pytest

from library.harness import nothing
from quietwork import QuietworkError, TaskRunner
from quietwork.stores.database.repair import is_damaged
from quietwork_proto.paths import state_dir
from quietwork_workspace.agent import sources
from quietwork_workspace.config.workspace import Source
from quietwork_workspace.notes.review.submission import Edit, NotAllowed
from support.commands import Command
from support.folders import REPOSITORY, snapshot, write
from support.runtimes import MAINTENANCE, logged
from support.skips import windows_only

DEEP = "/".join(letter * 100 for letter in "abc")


def extended_path(path):
    """The path in the form that git and WSL use on Windows, which allows any file name."""
    return Path(f"\\\\?\\{path}") if sys.platform == "win32" else path


@pytest.fixture
def disk(root):
    yield extended_path(root)
    shutil.rmtree(extended_path(root))


@pytest.fixture
def case_insensitive(root):
    if not root.with_name(root.name.upper()).exists():
        pytest.skip("this disk tells names apart by case")


async def paths(notes):
    return {path for (path,) in await notes.rows("SELECT path FROM files")}


def test_one_folder_has_one_state_however_it_is_spelled(root, case_insensitive):
    assert state_dir(root.with_name(root.name.upper())) == state_dir(root)


async def test_a_change_of_case_is_a_rename(notes):
    await notes.save({"lore/keep.md": "A tower.", "a.md": "[[Keep]]"})
    for old, new in ("lore", "Lore"), ("Lore/keep.md", "Lore/Keep.md"):
        (notes.root / old).rename(notes.root / "between").rename(notes.root / new)  # As Wine needs.
    await notes.index.sync(["lore", "Lore", "Lore/keep.md", "Lore/Keep.md"])
    assert await paths(notes) == {"a.md", "Lore", "Lore/Keep.md"}
    (entry,) = await logged(notes, event_source="user")
    assert (entry.kind, entry.before, entry.after) == ("renamed", "lore/keep.md", "Lore/Keep.md")
    assert await notes.broken() == set()


async def test_a_hint_in_another_case_finds_the_page_and_creates_no_duplicate(notes):
    await notes.save({"Lore/Café.md": "", "Lore/Old.md": ""})
    write(notes.root, {"Lore/Café.md": "[[Gone]]", "Lore/New.md": ""})
    (notes.root / "Lore/Old.md").unlink()
    await notes.index.sync(["lore/CAFÉ.md", "LORE/new.md", "lore/old.md"])
    assert await paths(notes) == {"Lore", "Lore/Café.md", "Lore/New.md"}
    assert await notes.broken() == {("Lore/Café.md", "Gone")}


async def test_no_hint_leads_out_of_the_workspace(notes, tmp_path):
    await notes.index.sync()
    outside = write(tmp_path / "outside", {"secret.md": ""})
    await notes.index.sync([f"{str(outside).removeprefix(outside.drive)}/secret.md"])
    assert await paths(notes) == set()


async def test_a_new_page_cannot_differ_from_another_by_case_alone(notes):
    await notes.save({"Keep.md": "Mine."})
    assert await notes.submit(Edit("create_page", "KEEP.md", text="Ours.")) == "outdated"


async def test_a_new_page_takes_the_disks_spelling_of_its_folder(notes, case_insensitive):
    await notes.save({"Lore/a.md": ""})
    before = snapshot(notes.root)
    number = await notes.propose(Edit("create_page", "lore/New.md", text="Ours."))
    assert list((await notes.review.accept(number)).pages) == ["Lore/New.md"]
    assert await paths(notes) == {"Lore", "Lore/a.md", "Lore/New.md"}
    await notes.review.undo(number)
    assert snapshot(notes.root) == before
    assert await logged(notes, event_source="user") == []


@windows_only("short names")
async def test_a_short_name_is_no_way_into_a_hidden_folder(notes):
    import win32api

    await notes.save({".obsidian/app.json": "{}"})
    short = Path(win32api.GetShortPathName(str(notes.root / ".obsidian"))).name
    if short == ".obsidian":
        pytest.skip("this disk makes no short names")
    before = snapshot(notes.root)
    number = await notes.propose(Edit("create_page", f"{short}/a.md", text="x"))
    with pytest.raises(QuietworkError, match="short name"):
        await notes.review.accept(number)
    assert snapshot(notes.root) == before


@windows_only("junctions")
async def test_a_junction_is_neither_read_nor_written_through(notes, tmp_path):
    import _winapi

    await notes.index.sync()
    number = await notes.propose(Edit("create_page", "door/a.md", text="x"))
    before = snapshot(outside := write(tmp_path / "outside", {"secret.md": ""}))
    try:
        _winapi.CreateJunction(str(outside), str(notes.root / "door"))
    except OSError:
        pytest.skip("Wine makes no junctions")
    with pytest.raises(QuietworkError, match="symbolic link"):
        await notes.review.accept(number)
    assert (await notes.pages(), snapshot(outside)) == ({}, before)


async def test_no_page_is_created_under_a_name_that_windows_reserves(notes):
    reserved = ["CON", "aux.old", "nul ", "com1", "LPT¹", "conin$", "prn/a", "a./b", "a:b", "a?"]
    for name in reserved:
        with pytest.raises(NotAllowed):
            await notes.submit(Edit("create_page", f"{name}.md", text="x"))
    for name in ["console", "null", "com10", "con man"]:
        assert await notes.submit(Edit("create_page", f"{name}.md", text="x")) == "new"


@pytest.mark.parametrize(
    "path", ["aux.md", "nul/a.md", "etc./a.md", f"{DEEP}/a.md"], ids=lambda path: path[:9]
)
async def test_a_page_with_a_reserved_name_or_a_long_path_is_like_any_other(notes, disk, path):
    await notes.index.sync()
    write(disk, {path: "[[Kepe]]"})
    await notes.index.sync([path])
    assert await notes.broken() == {(path, "Kepe")}
    number = await notes.propose(await notes.replacing(path, "Kepe", "Keep"))
    await notes.review.accept(number)
    assert (disk / path).read_bytes() == b"[[Keep]]"
    await notes.review.undo(number)
    assert (disk / path).read_bytes() == b"[[Kepe]]"
    imported = sources.read(Source(folder=str(notes.root)), "", [])
    assert [(file.name, file.text) for file in imported.files] == [(path, "[[Kepe]]")]


async def test_a_page_is_created_and_taken_back_past_260_characters(notes, disk):
    await notes.index.sync()
    number = await notes.propose(Edit("create_page", f"{DEEP}/a.md", text="Ours."))
    await notes.review.accept(number)
    assert list(await notes.pages()) == [f"{DEEP}/a.md"]
    await notes.review.undo(number)
    assert snapshot(disk) == {}


async def test_a_store_at_an_odd_path_is_reopened_and_checked(tmp_path):
    store = extended_path(tmp_path / "50% #é" / "runs.db")
    async with TaskRunner(store) as runner:
        await runner.task("export")(nothing).submit(id="later", delay="1w")
    async with TaskRunner(store) as runner:
        runner.task("export")(nothing)
        assert (await runner.runs.get("later")).task == "export"
    assert is_damaged(store, None) is False


@pytest.fixture
def elsewhere(home):
    """A folder on another drive than the state's, or on another file system."""
    if sys.platform == "win32":
        (parent := REPOSITORY / "build").mkdir(exist_ok=True)
        differs = parent.drive != home.drive
    else:
        differs = (
            parent := Path("/dev/shm")
        ).is_dir() and parent.stat().st_dev != home.stat().st_dev
    if not differs:
        pytest.skip("there is no second drive")
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        yield Path(folder).resolve()


def test_a_workspace_works_on_another_drive_and_can_move_between_drives(elsewhere, tmp_path):
    pages = {"a.md": "See [[Tidewatch Kepe]].", "Tidewatch Keep.md": "A tower."}
    quietwork = Command(old := write(elsewhere / "notes", pages))
    quietwork("once", "--only", MAINTENANCE)
    quietwork("candidates", "accept", 1)
    assert (old / "a.md").read_text() == "See [[Tidewatch Keep]]."
    quietwork = Command(new := Path(shutil.move(old, tmp_path / "moved")))
    quietwork("adopt", old)
    quietwork("candidates", "undo", 1)
    assert (new / "a.md").read_text() == pages["a.md"]
