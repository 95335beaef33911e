import asyncio
import gc
import os
import shutil
import tempfile
from pathlib import Path
from typing import get_args
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from quietwork.clock import SystemClock
from quietwork_markdown.dialects import Dialect
from quietwork_workspace.notes.index import link_resolver, scanner
from quietwork_workspace.notes.search import full_text
from support.folders import chain, write
from support.notes import open_notes
from support.runtimes import (
    NO_AGENT,
    health_when,
    indexed_when,
    logged,
    open_workspace,
    warnings_of,
)
from support.skips import symlink, windows_lacks

NAMES = ["Inn", "inn", "Keep", "index", "a/Inn", "b/Inn", "a/Keep", "a/index", "a/b/Inn"]
LINKS = [
    "[[Inn]]",
    "[[a/Inn]]",
    "[[Keep#Roof]]",
    "[x](../Inn.md)",
    "[x](a)",
    "[[./Keep]]",
    "# Roof\n",
]
ODD_LINKS = ["[[INN.md]]", "[[a]]", "[[Keep]]", "[x](Keep)", "[[b/../Keep]]", "[[#Roof]]", "[[zz]]"]
names = st.sampled_from(NAMES).map("{}.md".format)
steps = st.one_of(
    st.tuples(st.just("write"), names, st.lists(st.sampled_from(LINKS), max_size=4).map("\n".join)),
    st.tuples(st.just("move"), names, names),
    st.tuples(st.just("move"), st.sampled_from(["a", "b"]), st.sampled_from(["b", "c"])),
    st.tuples(st.just("delete"), names, st.just("")),
)


async def contents(notes):
    await full_text.catch_up(notes.database)
    pages = {path: (p.hash, p.title) for path, p in (await notes.pages()).items()}
    paths = dict(await notes.rows("SELECT id, path FROM files"))
    found = await notes.database.read(lambda db: full_text.matching(db, ["roof"], 100))
    findings = await notes.rows("SELECT page, kind, subject, line, message FROM findings")
    return (
        pages,
        await notes.orphans(),
        sorted(findings),
        await notes.links(),
        sorted(paths[file_id] for file_id in found),
    )


@given(st.lists(steps, max_size=14), st.sampled_from(["obsidian", "plain", "foam", "mkdocs"]))
def test_after_any_edits_the_incremental_index_equals_a_fresh_one(steps, dialect):
    async def check(root):
        async with (
            open_notes(root, SystemClock()) as kept,
            open_notes(root, SystemClock()) as fresh,
        ):
            for notes in (kept, fresh):
                notes.index.configure(dialect, [])
            await kept.index.sync()
            for verb, path, other in steps:
                if verb == "write":
                    write(root, {path: other})
                elif verb == "delete":
                    (root / path).unlink(missing_ok=True)
                elif (root / path).exists() and not (root / other).is_dir():
                    (root / other).parent.mkdir(parents=True, exist_ok=True)
                    (root / path).replace(root / other)
                await kept.index.sync([path, other] if verb == "move" else [path])
                if len(path) % 2:
                    await full_text.catch_up(kept.database)
            await fresh.index.sync()
            assert await contents(kept) == await contents(fresh)

    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(check(Path(folder).resolve()))


@given(
    st.dictionaries(names, st.lists(st.sampled_from(LINKS + ODD_LINKS), max_size=8).map(" ".join)),
    st.sampled_from(get_args(Dialect)),
    st.sampled_from([3, 1000]),
)
def test_links_resolved_together_reach_what_each_would_alone(pages, dialect, bound):
    async def links(root, most):
        with mock.patch.object(link_resolver, "MAX_LINKS_PER_COMMIT", most):
            async with open_notes(root, SystemClock()) as notes:
                notes.index.configure(dialect, [])
                resolved = (await notes.index.sync()).resolved
                rows = await notes.rows("SELECT key, status, reaches FROM links ORDER BY id")
        assert resolved == len(rows)
        return rows

    with tempfile.TemporaryDirectory() as folder:
        write(root := Path(folder).resolve(), pages)
        assert asyncio.run(links(root, bound)) == asyncio.run(links(root, 1))


async def test_only_what_a_change_can_affect_is_parsed_or_resolved_again(root, clock, tmp_path):
    async with open_notes(root, clock, tmp_path / "index.db") as notes:
        assert len((await notes.save(chain(300))).parsed) == 300
    async with open_notes(root, clock, tmp_path / "index.db") as notes:
        synced = await notes.index.sync()
        assert (synced.parsed, synced.resolved) == ([], 0)
        synced = await notes.save({"gone 7.md": "Here."})
        assert (synced.parsed, synced.resolved) == (["gone 7.md"], 1)
        (root / "p0100.md").unlink()
        assert (await notes.index.sync()).resolved == 1


@pytest.mark.parametrize("at_a_time", [1, 300])
async def test_a_folder_that_cannot_be_listed_keeps_its_pages(notes, monkeypatch, at_a_time):
    monkeypatch.setattr(scanner, "ENTRIES_PER_LISTING", at_a_time)
    await notes.save({"shut/Inn.md": "", "open/Keep.md": "", "open/Gone.md": "Soon.", "a.md": ""})
    (notes.root / "open/Gone.md").unlink()
    scandir, problems = os.scandir, "SELECT path FROM files WHERE problem NOT NULL"

    def refusing(path):
        if Path(path).name == "shut":  # Root may list any folder, whatever its mode.
            raise PermissionError(13, "Permission denied")
        return scandir(path)

    with mock.patch.object(os, "scandir", refusing):
        for removed in (1, 0):
            assert (await notes.index.sync()).removed == removed
            assert await notes.rows(problems) == [("shut",)]
    assert (await notes.index.sync()).parsed == []
    assert await notes.rows(problems) == []
    assert set(await notes.pages()) == {"shut/Inn.md", "open/Keep.md", "a.md"}


@windows_lacks("names with quotes or control characters")
async def test_a_name_that_json_would_escape_is_known_again(notes):
    names = ['a "b".md', "a\\u0041.md", "a\tb\x01.md", "a\nb.md", "é 🌲\u2028.md", "$.a[0].md"]
    assert sorted((await notes.save(dict.fromkeys(names, "Here."))).parsed) == sorted(names)
    synced = await notes.index.sync()
    assert (synced.parsed, synced.removed, set(await notes.pages())) == ([], 0, set(names))


async def test_a_rename_is_one_event_and_is_remembered(notes):
    await notes.save({"Keep.md": "A tower."})
    (notes.root / "Keep.md").rename(notes.root / "Fort.md")
    await notes.index.sync()
    (entry,) = await logged(notes, event_source="user")
    assert (entry.kind, entry.before, entry.after) == ("renamed", "Keep.md", "Fort.md")
    assert await notes.rows("SELECT old_path FROM renames") == [("Keep.md",)]


@pytest.mark.parametrize("linked", [False, True])
async def test_hidden_ignored_linked_and_evicted_files_are_not_read(notes, tmp_path, linked):
    if linked:
        write(tmp_path, {"outside/secret.md": "[[x]]"})
        symlink(notes.root / "door", tmp_path / "outside")
        symlink(notes.root / "link.md", tmp_path / "outside/secret.md")
    notes.index.configure("auto", ["Archive/**"])
    files = {".trash/a.md": "[[x]]", "Archive/Old.md": "[[x]]", ".Far.md.icloud": "stub"}
    await notes.save({**files, "a.md": "[[Old]] [[Far]]"})
    assert list(await notes.pages()) == ["a.md"]
    assert await notes.broken() == set()


@pytest.fixture
async def runtime(root):
    write(root, {"quietwork.toml": NO_AGENT, "north/Keep.md": "A tower.\n"})
    async with open_workspace(root) as runtime:
        await until_pages(runtime, {"north/Keep.md"})
        await health_when(runtime, lambda _: runtime.indexing.watching)
        yield runtime


async def until_pages(runtime, expected):
    async def matches():
        query = "SELECT path FROM files WHERE kind = 'page'"
        rows = await runtime.database.read(lambda db: db.execute(query).fetchall())
        return {path for (path,) in rows} == expected

    await indexed_when(runtime, matches)


async def test_the_watcher_follows_an_atomic_save_a_moved_folder_and_a_flood(runtime, root):
    write(root, {"north/.Keep.tmp": "A fort.\n"})
    (root / "north/.Keep.tmp").replace(root / "north/Keep.md")
    (entry,) = await indexed_when(runtime, lambda: logged(runtime, page="north/Keep.md"))
    assert (entry.kind, entry.after) == ("modified", "A fort.\n")
    (root / "north").rename(root / "south")
    await until_pages(runtime, {"south/Keep.md"})
    for count in (600, 2500):  # Past the channel's capacity, and then past what the system reports.
        await asyncio.to_thread(write, root, chain(count))
        await until_pages(runtime, {"south/Keep.md", *chain(count)})


@windows_lacks("names that are not Unicode, which is what kills the watcher here")
async def test_a_watcher_that_dies_is_started_again(runtime, root):
    (bad := root / os.fsdecode(b"\xff.md")).write_text("")
    await health_when(runtime, lambda h: "watcher" in warnings_of(h))
    bad.unlink()
    await health_when(runtime, lambda h: h.healthy)
    write(root, {"New.md": ""})
    await until_pages(runtime, {"north/Keep.md", "New.md"})


async def test_a_root_that_vanishes_keeps_its_index_and_shows_in_health(runtime, root):
    away = root.rename(root.with_name("away"))
    runtime.indexing.hint([""])
    await health_when(runtime, lambda h: "root" in warnings_of(h))
    await until_pages(runtime, {"north/Keep.md"})
    shutil.move(away, root)
    await runtime.indexing.refresh()
    assert "root" not in warnings_of(runtime.runner.health())
    assert await logged(runtime, kind="deleted") == []


async def test_no_full_garbage_collection_runs_during_a_sync(root, request):
    write(root, {f"p{n}.md": "[[a]] [[b]]\n" * 20 for n in range(200)})
    usual, counts = gc.get_threshold(), []
    request.addfinalizer(lambda: gc.set_threshold(*usual))
    async with open_notes(root, SystemClock()) as notes:
        gc.collect()
        gc.set_threshold(10, 1)
        await notes.index.sync(report=lambda _: counts.append(gc.get_stats()[2]["collections"]))
    assert len(counts) > 1
    assert counts[0] == counts[-1]
    assert gc.get_threshold() == (10, 1, usual[2])
