"""Files that a sync client has listed, and has not downloaded."""

from types import SimpleNamespace

import pytest

from quietwork_workspace.agent import sources
from quietwork_workspace.config.workspace import Source
from quietwork_workspace.notes.index.filesystem import is_placeholder
from support.folders import write


@pytest.mark.parametrize(
    ("status", "expected"),
    [
        ({"st_flags": 0x4000_0020}, True),  # Dataless, on macOS.
        ({"st_flags": 0x20}, False),  # Only compressed.
        ({"st_file_attributes": 0x50_1620}, True),  # OneDrive's "online only".
        ({"st_file_attributes": 0x8_0420}, False),  # Its "always keep on this device".
    ],
)
def test_a_placeholder_is_known_by_its_flags(status, expected):
    assert is_placeholder(SimpleNamespace(**status)) is expected


def test_an_import_downloads_nothing_and_names_what_it_left(root, monkeypatch):
    write(root, {"here.md": "Here.", "dataless.md": "In the cloud.", ".stub.md.icloud": "?"})
    dataless, folder = (root / "dataless.md").stat().st_size, Source(folder=str(root))
    with monkeypatch.context() as patch:
        patch.setattr(sources, "is_placeholder", lambda status: status.st_size == dataless)
        files = sources.read(folder, "", []).files
    assert {file.name: file.text or "cloud" in file.error for file in files} == {
        "dataless.md": True,
        "here.md": "Here.",
        "stub.md": True,
    }
    assert sources.read(folder, "", []).files[0].text == "In the cloud."


async def test_only_a_file_that_would_be_read_is_a_placeholder(notes):
    notes.index.configure("auto", ["Old.md"])
    stubs = {f".{name}.icloud": "?" for name in ("Far.md", "Old.md", "map.png")}
    await notes.save(stubs | {"a.md": "[[Far]] [[Old]] ![[map.png]]"})
    assert await notes.rows("SELECT path FROM files WHERE kind = 'placeholder'") == [("Far.md",)]
    assert await notes.broken() == set()


async def test_no_page_is_an_orphan_while_one_that_may_link_to_it_is_unread(notes):
    await notes.save({"a.md": "Alone?", ".Far.md.icloud": "?"})
    assert "a.md" not in await notes.orphans()
    (notes.root / ".Far.md.icloud").unlink()
    await notes.save({"Far.md": "No link."})
    assert "a.md" in await notes.orphans()
