"""A later traversal avoids repeating work, and still gives the results of a first one."""

import random

import pytest

from quietwork_workspace.ipc import callback_messages
from quietwork_workspace.notes import key_values
from quietwork_workspace.notes.index import pages
from quietwork_workspace.notes.index.scanner import Scanner
from quietwork_workspace.notes.review import safety_checks
from support.chaos import repeats
from support.folders import write
from support.runtimes import (
    CANONICAL,
    MAINTENANCE,
    NO_AGENT,
    PROPOSALS,
    REVALIDATION,
    Gate,
    found,
    indexed_when,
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


async def test_after_a_save_only_the_saved_page_is_read(root, monkeypatch):
    """It is one of many in a link's repair, a missing page, a name to link and a retirement."""
    text = "We rode by [[Amber Keepp]], [[Nowhere]] and [[ash copy]], and then saw Salt Marsh.\n"
    linking = {f"trip {n}.md": text for n in range(30)}
    linking |= {f"map {n}.md": "We walked all round [[Salt Marsh]] today.\n" for n in range(10)}
    others = {f"other {n}.md": "" for n in range(150)}
    write(root, PAGES | linking | others | {"ash copy.md": prose("ash"), "index.md": "[[ash]]"})
    write(
        root,
        {
            "Amber Keep.md": "",
            "Salt Marsh.md": "",
            "oak.md": '---\nsupersedes: "[[ash copy]]"\n---\n',
        },
    )
    async with open_workspace(root, brief=True) as app:
        await app.run_once([], embeddings=False)
        before = await offered(app)
        assert sum("trip 1.md" in candidate.pages for candidate in before) == 4
    write(root, {"trip 1.md": f"It was a fine day.\n\n{text}"})
    scans = counted(monkeypatch, Scanner, "scan")
    texts = Gate(monkeypatch, "ReadPages", hold=0, only=lambda request: request.text)
    async with open_workspace(root, brief=True) as app:
        await app.run_once([], embeddings=False)
        assert [(c.id, c.pages) for c in await offered(app)] == [(c.id, c.pages) for c in before]
        marks = await app.database.read(lambda db: db.execute("SELECT kind FROM marks").fetchall())
        assert marks == [("names",)], "marks that every category has checked are kept"
    assert len(scans) == 1
    read = {path for request in texts.requests for path in request.paths or ["all"]}
    # The others are those that it is compared with, and those of the retirements.
    assert read == {"trip 1.md", "trip 0.md", "oak.md", "ash.md", "ash copy.md"}


async def test_a_broken_link_is_found_and_cleared_with_no_sidecar(root):
    write(root, {"quietwork.toml": NO_AGENT, "a.md": "Text.\n", "b.md": "# Top\n"})

    async def has(*expected):
        return [(it.kind, it.line) for it in await found(app)] == list(expected)

    async with open_workspace(root) as app:
        await indexed_when(app, lambda: app.database.read(lambda db: pages.count(db) == 2))
        write(root, {"a.md": "[[c]]\n[[b#Gone]]\n[[c]]\n"})
        await indexed_when(app, lambda: has(("broken_link", 1), ("broken_anchor", 2)))
        write(root, {"b.md": "# Gone\n", "c.md": ""})
        await indexed_when(app, has)
        assert app.supervisor.sidecar.starts == 0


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


TYPED = ["type: tree\nage: 3\n"] * 3 + ["type: tree\nage: '3'\n", "type: tree\nAge: 3\n"]


def made_up_page(chance):
    """A page built from a small set of parts, so that pages often share some or all of them."""
    fields = chance.choice(["", "", "", *TYPED])
    fields += f'supersedes: "[[{chance.choice(TREES)}]]"\n' * (chance.random() < 0.1)
    parts = [prose(f"tree{chance.randrange(24)}x") for _ in range(chance.choice([1, 1, 2]))]
    targets = chance.sample([*TREES, "Green Man", "Hawthron", "Nowhere"], chance.randrange(3))
    parts += [f"We sat down under [[{target}]] to eat.\n" for target in targets]
    parts += [f"We went on past {name} to the sea.\n" for name in chance.sample(TREES, 1)]
    return f"---\n{fields}---\n" * bool(fields) + "\n".join(parts)


def change_something(chance, root, acts):
    names = [n + mark for n in TREES for mark in ("", "", " copy", " 2")]
    path = f"{chance.choice(['', '', '', 'Drafts/', 'Templates/'])}{chance.choice(names)}.md"
    existing = sorted(root.rglob("*.md"))
    act = chance.choice(acts) if existing[20:] else "write"
    if act == "write":
        alias = "---\naliases: [Green Man]\n---\n"
        write(root, {path: alias if chance.random() < 0.05 else made_up_page(chance)})
        return
    text = (page := chance.choice(existing)).read_text()
    if act in ("add", "rewrite", "cut"):
        more = f"{text}\n{prose(f'more{chance.randrange(9)}x')[:160]}\n"
        less = text.rpartition("\nWe ")[0] or text
        page.write_text({"add": more, "rewrite": made_up_page(chance), "cut": less}[act])
    if act in ("rename", "delete"):
        page.unlink()
    if act in ("copy", "rename"):
        write(root, {path: text})


async def results(app):
    await app.run_once([MAINTENANCE, PROPOSALS, CANONICAL], embeddings=False)
    queries = (
        "SELECT category, kind, page, line, target, message FROM findings",
        "SELECT category, key, diff FROM candidates WHERE state IN ('held', 'pending', 'stale')",
    )
    return await app.database.read(lambda db: [sorted(db.execute(query)) for query in queries])


def forget_every_check(db):
    """But not the history of edits."""
    for table in ("checks", "findings", "candidates"):
        db.execute(f"DELETE FROM {table}")
    db.execute("INSERT INTO touched SELECT id, NULL FROM files")
    key_values.bump(db, "revision")  # So that the sidecar forgets what it has in memory.
    db.execute("UPDATE categories SET done_mark = NULL")


SAVES = ["add", "rewrite", "rewrite", "cut"]
ANYTHING = [*SAVES, "write", "copy", "rename", "delete"]


@pytest.mark.parametrize("seed", range(repeats(2, 40)))
async def test_after_any_changes_the_results_equal_those_of_checking_everything(root, seed):
    chance, kinds = random.Random(seed), set()
    write(root, {"quietwork.toml": f"categories.{REVALIDATION}.enabled = false"})
    async with open_workspace(root, brief=True) as app:
        for acts, rounds in (ANYTHING, [40]), (SAVES, [1, 3, 1]), (ANYTHING, [6]), (SAVES, [8, 2]):
            for changes in rounds:
                for _ in range(changes):
                    change_something(chance, root, acts)
                later = await results(app)
            await app.database.write(forget_every_check)
            (app.state / "samples.db").unlink()
            assert later == await results(app)
            kinds |= {finding[1] for finding in later[0]}
    assert "broken_link" in kinds
