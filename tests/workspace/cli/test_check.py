import json
import os
import subprocess

import pytest

from quietwork_workspace.notes.check import check_folder
from quietwork_workspace.notes.index import parallel_reading
from support.commands import QUIETWORK, serving
from support.folders import copy_vault, snapshot, write

PAGES = {
    "Beds.md": "# Beds\n\n[[Shed]] and [[Shed]]\n\n[[Shed]] [soil](Soil.md#clay) [[Soil#Loam]]\n",
    "Soil.md": "---\nph: [6\n---\n# Loam\n",
    "Sowing.md": "\n<<<<<<< HEAD\nMarch\n=======\nApril\n>>>>>>> spring\n",
}


def test_check_lists_every_occurrence_with_its_line(root, quietwork, monkeypatch):
    monkeypatch.chdir(write(root, PAGES))
    lines = quietwork("check", status=1).stdout.splitlines()
    assert lines[:4] == [
        *['Beds.md:3: No page or file is called "Shed".'] * 2,
        'Beds.md:5: No page or file is called "Shed".',
        'Beds.md:5: "Soil.md" has no heading "clay".',
    ]
    assert [line.partition(" ")[0] for line in lines[4:]] == ["Soil.md:2:", "Sowing.md:2:"]
    assert quietwork.json("check", status=1)[3] == {
        "page": "Beds.md",
        "line": 5,
        "kind": "broken_anchor",
        "target": "Soil.md",
        "message": '"Soil.md" has no heading "clay".',
    }


def test_an_annotation_is_escaped_and_names_the_file_from_the_current_folder(
    root, quietwork, monkeypatch
):
    monkeypatch.chdir(write(root, {"a, 5%.md": "[x](./b%0A::error::100%25.md)"}).parent)
    assert quietwork("check", "--format", "github", status=1).stdout == (
        f"::error file={root.name}/a%2C 5%25.md,line=1,title=broken_link"
        '::No page or file is called "./b%0A::error::100%25.md".\n'
    )
    assert len(quietwork("check", status=1).stdout.splitlines()) == 1


def test_check_honours_the_config(root, quietwork):
    write(root, {"a.md": "[[label|b]] [[old]]", "b.md": "", "Attic/old.md": "[[Gone]]"})
    assert len(quietwork.json("check", status=1)) == 2
    write(root, {"quietwork.toml": 'dialect = "dendron"\nignore = ["Attic/**"]\n'})
    assert quietwork("check").stdout == ""
    assert quietwork.json("check") == []
    write(root, {"quietwork.toml": 'dialect = "dendorn"\n'})
    assert "quietwork.toml, line 1" in quietwork.error("check")


def test_a_path_that_is_no_folder_is_an_error_and_not_a_pass(root, quietwork):
    assert "is not a folder" in quietwork.error("check", root / "typo")


def test_check_leaves_nothing_behind_and_works_beside_serve(root, tmp_path):
    before, home = snapshot(write(root, PAGES)), tmp_path / "empty home"
    home.mkdir()
    names = ("HOME", "QUIETWORK_HOME", "TMPDIR", "XDG_RUNTIME_DIR")
    env = os.environ | dict.fromkeys(names, str(home))
    command = [*QUIETWORK, "check", root, "--json"]
    alone = subprocess.run(command, env=env, capture_output=True)
    assert (alone.returncode, len(json.loads(alone.stdout))) == (1, 6)
    assert (snapshot(root), list(home.iterdir())) == (before, [])
    with serving("serve", root):
        assert subprocess.run(command, capture_output=True).stdout == alone.stdout


@pytest.mark.parametrize("vault", ["", "kepano", "foam-docs", "mkdocs-docs", "logseq-docs"])
async def test_check_agrees_with_the_index(notes, vault, monkeypatch):
    monkeypatch.setattr(parallel_reading, "MIN_PAGES_FOR_SECOND_PROCESS", 100)
    if vault:
        copy_vault(vault, notes.root)
    await notes.save(PAGES)
    indexed = await notes.rows(
        """SELECT path, line, status, target FROM links JOIN files ON files.id = source
        WHERE status != 'ok'
        UNION ALL SELECT path, problem_line, problem_kind, '' FROM files WHERE problem NOT NULL"""
    )
    assert sorted(fault[:4] for fault in check_folder(notes.root)) == sorted(indexed)
