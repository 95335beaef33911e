"""Files that another program has open.

Windows locks files by handle and not by process, so the test itself can hold them.
"""

from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest

from quietwork import StorageError
from quietwork_proto import windows
from quietwork_proto.endpoint import write_private
from support.folders import snapshot
from support.skips import windows_only

pytestmark = windows_only("files that cannot be replaced while open")
SHARE_NOTHING, SHARE_READ = 0, 1
PROBLEMS = "SELECT problem FROM files WHERE problem IS NOT NULL"


def held(path, sharing):
    import win32file

    read, existing = win32file.GENERIC_READ, win32file.OPEN_EXISTING
    return closing(win32file.CreateFile(str(path), read, sharing, None, existing, 0, None))


@pytest.fixture
def hold_briefly(monkeypatch):
    """Holds a file until the product first pauses for it."""
    with ExitStack() as stack:
        monkeypatch.setattr(windows, "time", SimpleNamespace(sleep=lambda _: stack.close()))
        yield lambda path, sharing: stack.enter_context(held(path, sharing))


@pytest.fixture
async def repair(notes):
    await notes.save({"a.md": "[[Kepe]]", "b.md": "[[Kepe]]"})
    edits = [await notes.replacing(page, "Kepe", "Keep") for page in ("a.md", "b.md")]
    return await notes.propose(*edits)


@pytest.mark.parametrize("sharing", [SHARE_NOTHING, SHARE_READ])
async def test_an_accept_waits_for_a_page_that_is_held(notes, repair, hold_briefly, sharing):
    hold_briefly(notes.root / "b.md", sharing)
    await notes.review.accept(repair)
    assert [page.read_text() for page in notes.root.iterdir()] == ["[[Keep]]"] * 2


@pytest.mark.parametrize("sharing", [SHARE_NOTHING, SHARE_READ])
async def test_a_page_that_stays_held_blocks_the_whole_accept_until_it_is_released(
    notes, repair, sharing
):
    before = snapshot(notes.root)
    with held(notes.root / "b.md", sharing), pytest.raises(StorageError, match="another program"):
        await notes.review.accept(repair)
    assert snapshot(notes.root) == before
    assert (await notes.review.accept(repair)).state == "accepted"


async def test_a_read_only_page_is_refused_and_no_draft_is_left(notes, repair):
    (notes.root / "b.md").chmod(0o444)
    before = snapshot(notes.root)
    with pytest.raises(StorageError, match="read-only"):
        await notes.review.accept(repair)
    assert snapshot(notes.root) == before


async def test_indexing_waits_for_a_page_that_is_held(notes, hold_briefly):
    (notes.root / "a.md").write_text("[[Gone]]")
    hold_briefly(notes.root / "a.md", SHARE_NOTHING)
    await notes.index.sync()
    assert await notes.broken() == {("a.md", "Gone")}


async def test_a_new_page_that_stays_held_is_unreadable_until_the_next_scan(notes):
    (notes.root / "a.md").write_text("[[Gone]]")
    with held(notes.root / "a.md", SHARE_NOTHING):
        await notes.save({"b.md": "[[a]] [[Lost]]"})
    assert await notes.broken() == {("b.md", "Lost")}
    ((message,),) = await notes.rows(PROBLEMS)
    assert "another program has it open" in message
    await notes.index.sync()
    assert await notes.rows(PROBLEMS) == []
    assert await notes.broken() == {("a.md", "Gone"), ("b.md", "Lost")}


async def test_a_known_page_that_stays_held_keeps_what_was_read_until_the_next_scan(notes):
    await notes.save({"a.md": "[[Gone]]"})
    (notes.root / "a.md").write_text("[[Lost]] since")
    with held(notes.root / "a.md", SHARE_NOTHING):
        await notes.index.sync()
    assert await notes.broken() == {("a.md", "Gone")}
    await notes.index.sync()
    assert await notes.broken() == {("a.md", "Lost")}


def test_a_page_can_be_moved_while_it_is_being_read(root):
    (root / "a.md").write_bytes(b"one\r\n\x1atwo")
    with open(windows.open_shared(str(root / "a.md")), "rb") as file:
        (root / "a.md").rename(root / "b.md")
        assert file.read() == b"one\r\n\x1atwo"


def test_a_new_endpoint_replaces_one_that_a_client_is_reading(tmp_path, hold_briefly):
    write_private(path := tmp_path / "endpoint.json", "old")
    hold_briefly(path, SHARE_READ)
    write_private(path, "new")
    assert path.read_text() == "new"
