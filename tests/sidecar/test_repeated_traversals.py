"""A later traversal avoids repeating work, and still gives the results of a first one."""

import random
import shutil
import sqlite3
from contextlib import closing

import pytest

from quietwork_sidecar.graphs.similarity.corpus import _build_corpus
from quietwork_workspace.ipc import callback_messages
from quietwork_workspace.notes.index.scanner import Scanner
from quietwork_workspace.notes.review import safety_checks
from support.folders import write
from support.runtimes import (
    CANONICAL,
    MAINTENANCE,
    PROPOSALS,
    REVALIDATION,
    Gate,
    found,
    offered,
    open_workspace,
    run_once,
)


def prose(seed):
    return "".join(f"The {seed}{n} went by the {n}{seed} to sea.\n" for n in range(12))


PAGES = {f"{name}.md": prose(name) for name in ("ash", "birch", "cedar")}
TREES = ["Alder", "Blackthorn", "Chestnut", "Hawthorn", "Juniper", "Rowan", "Sycamore", "Willow"]


def counted(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: (calls.append(args), function(*args))[1])
    return calls


async def duplicates(app):
    return {frozenset((f.page, f.target)) for f in await found(app, kind="duplicate")}


async def test_after_a_save_pages_are_listed_once_and_only_the_saved_one_is_read(root, monkeypatch):
    write(root, PAGES)
    async with open_workspace(root, brief=True) as app:
        await app.run_once([], embeddings=False)
    write(root, {"birch.md": prose("birch") + "It came back.\n"})
    scans = counted(monkeypatch, Scanner, "scan")
    lists = Gate(monkeypatch, "ListPages", hold=0, only=lambda request: not request.after)
    texts = Gate(monkeypatch, "ReadPages", hold=0, only=lambda request: request.text)
    async with open_workspace(root, brief=True) as app:
        await app.run_once([], embeddings=False)
    assert (len(scans), len(lists.requests)) == (1, 1)
    assert [list(request.paths) for request in texts.requests] == [["birch.md"]]


async def test_a_retirement_reads_the_links_of_no_page_that_it_leaves_alone(root, monkeypatch):
    write(root, PAGES | {"ash copy.md": prose("ash"), "map.md": "By [[ash copy]], or [[birch]]."})
    reads = Gate(monkeypatch, "ReadPages", hold=0, only=lambda request: request.links == "all")
    async with open_workspace(root, brief=True) as app:
        await run_once(app, CANONICAL)
        assert [c.pages for c in await offered(app)] == [["ash copy.md", "map.md"]]
    assert {tuple(r.paths) for r in reads.requests} == {("ash copy.md", "ash.md"), ("map.md",)}


@pytest.mark.parametrize("damage", [None, b"", b"no database" * 1000])
async def test_duplicates_are_updated_after_each_save_even_if_the_cache_is_damaged(root, damage):
    write(root, PAGES)
    async with open_workspace(root, brief=True) as app:
        await run_once(app, CANONICAL)
        if damage is not None:
            (app.state / "samples.db").write_bytes(damage)
        write(root, {"birch.md": prose("ash")})
        await run_once(app, CANONICAL)
        assert await duplicates(app) == {frozenset(("ash.md", "birch.md"))}
        (root / "ash.md").unlink()
        write(root, {"cedar.md": prose("ash")})
        await run_once(app, CANONICAL)
        assert await duplicates(app) == {frozenset(("birch.md", "cedar.md"))}


async def test_duplicates_are_found_when_the_cache_cannot_be_written(root):
    write(root, {**PAGES, "birch.md": prose("ash")})
    async with open_workspace(root, brief=True) as app:
        (app.state / "samples.db").mkdir()
        await run_once(app, CANONICAL)
        assert await duplicates(app) == {frozenset(("ash.md", "birch.md"))}


async def test_paginated_lists_lose_nothing(root, monkeypatch):
    monkeypatch.setattr(callback_messages, "MAX_MESSAGE_BYTES", 1)
    typos = {f"in/{name}.md": f"See [[{name}n]].\n" for name in ("Juniper", "Sycamore")}
    write(root, {**PAGES, **typos, "oak.md": '---\nSuper_sedes: "[[ash]]"\n---\n'})
    async with open_workspace(root, brief=True) as app:
        await app.run_once([MAINTENANCE, CANONICAL], embeddings=False)
        assert sorted(c.pages for c in await offered(app)) == [[p] for p in ("ash.md", *typos)]


@pytest.mark.parametrize(("saves", "checks"), [(False, 1), (True, 2)])
async def test_a_candidate_is_checked_again_only_after_a_change(root, monkeypatch, saves, checks):
    write(root, {"Tidewatch.md": "A keep.\n", "a.md": "See [[Tidewacth]].\n"})
    calls, gate = counted(monkeypatch, safety_checks, "check"), Gate(monkeypatch, "Finish", hold=1)
    async with open_workspace(root, brief=True) as app:
        run = await app.runner.runs.submit(MAINTENANCE)
        await gate.reached.wait()
        if saves:
            write(root, {"b.md": "More.\n"})
            await app.index.sync()
        gate.opened.set()
        await app.runner.runs.wait(run.id)
        assert len(await offered(app)) == 1
    assert len(calls) == checks


def made_up_page(chance, names):
    """A page built from a small set of parts, so that pages often share some or all of them."""
    fields = chance.choice(["", "", "", "type: tree\nage: 3\n", "type: tree\nage: '3'\n"])
    fields += f'supersedes: "[[{chance.choice(names)}]]"\n' * (chance.random() < 0.1)
    fields += "aliases: [Green Man]\n" * (chance.random() < 0.1)
    parts = [prose(f"tree{chance.randrange(24)}x") for _ in range(chance.choice([1, 1, 2]))]
    targets = chance.sample([*names, "Green Man", "Hawthron", "Nowhere"], chance.randrange(3))
    parts += [f"See [[{target}]].\n" for target in targets]
    return f"---\n{fields}---\n" * bool(fields) + "\n".join(parts)


def change_something(chance, root):
    names = [n + mark for n in TREES for mark in ("", "", " copy", " 2")]
    path = f"{chance.choice(['', '', '', 'Drafts/', 'Templates/'])}{chance.choice(names)}.md"
    pages = sorted(root.rglob("*.md"))
    act = chance.choice(["write", "copy", "add", "rename", "delete"]) if pages[20:] else "write"
    if act == "write":
        write(root, {path: made_up_page(chance, TREES)})
    elif (text := (page := chance.choice(pages)).read_text()) and act == "add":
        page.write_text(f"{text}\n{prose(f'more{chance.randrange(9)}x')[:160]}\n")
    if act in ("rename", "delete"):
        page.unlink()
    if act in ("copy", "rename"):
        write(root, {path: text})


async def results(app):
    await app.run_once([MAINTENANCE, PROPOSALS, CANONICAL], embeddings=False)
    queries = (
        "SELECT category, kind, page, line, target, message FROM findings",
        "SELECT category, key, diff FROM candidates WHERE state IN ('held', 'pending')",
    )
    rows = await app.database.read(lambda db: [sorted(db.execute(query)) for query in queries])
    with closing(sqlite3.connect(app.state / "samples.db")) as samples:
        return *rows, _build_corpus(samples)


@pytest.mark.parametrize("seed", range(2))
async def test_after_any_changes_the_results_equal_those_from_a_fresh_state(root, tmp_path, seed):
    chance, kinds = random.Random(seed), set()
    write(root, {"quietwork.toml": f"categories.{REVALIDATION}.enabled = false"})
    async with open_workspace(root, brief=True) as app:
        for changes in (40, 1, 8, 20):
            for _ in range(changes):
                change_something(chance, root)
            # Where a page has gone is the one thing that a fresh state cannot know.
            await app.index.sync()
            await app.database.write(lambda db: db.execute("DELETE FROM renames").close())
            await app.database.write(lambda db: db.execute("DELETE FROM deletions").close())
            later = await results(app)
            if changes < 40:
                copy = shutil.copytree(root, tmp_path / f"copy {changes}")
                async with open_workspace(copy, brief=True) as fresh:
                    assert later == await results(fresh)
            kinds |= {finding[1] for finding in later[0]}
    assert kinds >= {"broken_link", "duplicate"}
