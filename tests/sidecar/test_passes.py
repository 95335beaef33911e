"""What a pass over the categories does once, and what a later one does not do again."""

import pytest

from quietwork_workspace.notes.index.scanning import Scanner
from quietwork_workspace.notes.review import effects
from support.folders import write
from support.runtimes import CANONICAL, MAINTENANCE, Gate, found, offered, open_workspace, run_once


def prose(seed):
    return "".join(f"The {seed}{n} went by the {n}{seed} to sea.\n" for n in range(12))


PAGES = {f"{name}.md": prose(name) for name in ("ash", "birch", "cedar")}


def counted(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: (calls.append(args), function(*args))[1])
    return calls


async def duplicates(app):
    return {frozenset((f.page, f.target)) for f in await found(app, kind="duplicate")}


async def test_after_a_save_the_disk_and_the_list_are_read_once_and_one_text(root, monkeypatch):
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


@pytest.mark.parametrize("damage", [None, b"", b"no database" * 1000])
async def test_duplicates_follow_each_save_whatever_became_of_the_samples(root, damage):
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


@pytest.mark.parametrize(("saves", "checks"), [(False, 1), (True, 2)])
async def test_a_candidate_is_checked_again_only_after_a_change(root, monkeypatch, saves, checks):
    write(root, {"Tidewatch.md": "A keep.\n", "a.md": "See [[Tidewacth]].\n"})
    calls, gate = counted(monkeypatch, effects, "check"), Gate(monkeypatch, "Finish", hold=1)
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
