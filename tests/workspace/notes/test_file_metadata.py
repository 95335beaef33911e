"""What an accept keeps of a file besides its bytes, and the files that it leaves alone."""

import os
import struct
import subprocess
import sys

import pytest

from quietwork import StorageError
from quietwork_workspace.notes.review import atomic_writes
from support.folders import snapshot
from support.skips import WINE

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="these are Linux's calls")


@pytest.fixture
async def repair(notes):
    await notes.save({"a.md": "[[Kepe]]", "b.md": "[[Kepe]]"})
    edits = [await notes.replacing(page, "Kepe", "Keep") for page in ("a.md", "b.md")]
    return await notes.propose(*edits)


def attributes_of(path):
    return {name: os.getxattr(path, name) for name in os.listxattr(path)}


@linux_only
async def test_a_page_keeps_its_attributes_and_inherits_no_acl_from_its_folder(notes, repair):
    anyone = 2**32 - 1
    owner, reader = (1, 6, anyone), (2, 4, 4321)
    entries = owner, reader, (4, 4, anyone), (16, 4, anyone), (32, 0, anyone)
    access_list = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *e) for e in entries)
    try:
        os.setxattr(notes.root / "a.md", "user.xdg.tags", b"red")
        os.setxattr(notes.root / "a.md", "system.posix_acl_access", access_list)
        os.setxattr(notes.root, "system.posix_acl_default", access_list)
    except OSError:
        pytest.skip("this disk keeps no extended attributes")
    before = [attributes_of(notes.root / page) for page in ("a.md", "b.md")]
    await notes.review.accept(repair)
    assert [attributes_of(notes.root / page) for page in ("a.md", "b.md")] == before


@pytest.mark.skipif(sys.platform == "linux" or WINE, reason="no creation date can be set here")
async def test_a_page_keeps_its_creation_date(notes, repair):
    def created():
        status = (notes.root / "a.md").stat()
        return status.st_birthtime if sys.platform == "darwin" else status.st_ctime

    before = created()
    await notes.review.accept(repair)
    assert created() == pytest.approx(before, abs=1e-5)


@pytest.fixture
def locked(notes, repair):
    page = notes.root / "b.md"
    if sys.platform == "darwin":
        lock, unlock = ("chflags", "uchg"), ("chflags", "nouchg")
    elif sys.platform == "win32":
        pytest.skip("tests/windows has a read-only page")
    elif os.geteuid() == 0:  # A mode does not stop root.
        lock, unlock = ("chattr", "+i"), ("chattr", "-i")
    else:
        lock, unlock = ("chmod", "a-w"), ("chmod", "u+w")
    if subprocess.run([*lock, page], capture_output=True).returncode:
        pytest.skip("no file can be locked here")
    yield
    subprocess.run([*unlock, page], check=True)


async def test_a_locked_page_is_refused_and_nothing_is_left(notes, repair, locked):
    before, untouched = snapshot(notes.root), (notes.root / "a.md").stat()
    with pytest.raises(StorageError, match="locked"):
        await notes.review.accept(repair)
    assert snapshot(notes.root) == before
    assert os.path.samestat((notes.root / "a.md").stat(), untouched)
    assert await notes.state(repair) == "pending"


async def test_a_page_that_was_moved_aside_at_a_crash_is_put_back(notes, repair, monkeypatch):
    """As Windows leaves it, between the two renames by which it replaces a file."""

    def move_aside_and_crash(root, write):
        (root / write.path).rename(atomic_writes._backup_of(root, write))
        raise RuntimeError

    before = snapshot(notes.root)
    with monkeypatch.context() as patch, pytest.raises(RuntimeError):
        patch.setattr(atomic_writes, "_swap", move_aside_and_crash)
        patch.setattr(atomic_writes, "discard_temp_files", lambda *_: None)
        await notes.review.accept(repair)
    await notes.review.recover()
    assert snapshot(notes.root) == {name: (b"[[Keep]]", mode) for name, (_, mode) in before.items()}
