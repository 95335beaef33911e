"""`quietwork repair`, for each file and each kind of damage."""

import shutil
from functools import partial

import pytest

from quietwork_proto.paths import state_dir
from quietwork_workspace.agent import grants
from quietwork_workspace.repair import repair_state
from support.commands import Command, serving
from support.damage import DAMAGE
from support.folders import snapshot, write
from support.runtimes import IMPORTS, MAINTENANCE, PROPOSALS, open_workspace

PAGES = {"a.md": "[[Gullhavne]]", "b.md": "[[Tidewacth]]", "c.md": "[[Nowhere]] [[a]] [[b]]"}
PAGES |= {"Gullhaven.md": "A harbour.", "Tidewatch.md": ""}
TABLES = {"runs.db": "runs", "workspace.db": "candidates", "checkpoints.db": "checkpoints"}


def test_any_damage_is_named_and_repaired_and_decisions_survive(root, tmp_path):
    quietwork = Command(write(root, PAGES))
    quietwork("categories", "revoke", PROPOSALS)
    quietwork("once", "--only", MAINTENANCE)
    quietwork("candidates", "accept", 1)
    quietwork("candidates", "reject", 2)
    (finding,) = [f for f in quietwork.json("findings") if f["target"] == "Nowhere"]
    quietwork("dismiss", finding["id"])
    quietwork("schedules", "create", "history_collapse", "--cron", "@yearly", "--id", "mine")
    assert "No database is damaged" in quietwork("repair").stdout
    sound, notes = shutil.copytree(state_dir(root), tmp_path / "sound"), snapshot(root)

    for name, damage in [(name, damage) for name in TABLES for damage in DAMAGE]:
        if (name, damage) == ("checkpoints.db", "emptied"):
            continue  # It starts empty, as it would after a repair.
        shutil.rmtree(state_dir(root))
        DAMAGE[damage](shutil.copytree(sound, state_dir(root)) / name, TABLES[name])
        assert "`quietwork repair`" in quietwork("doctor", status=1).stdout
        (report,) = quietwork.json("repair")
        assert (report["file"].endswith(name), bool(report["lost"])) == (True, True)
        assert snapshot(root) == notes

        assert quietwork.json("schedules", "get", "mine")
        given = {c["name"]: c["grant"] for c in quietwork.json("categories", "list")}
        assert given[PROPOSALS] == "revoked"
        assert quietwork.json("search", "harbour")[0]["page"] == "Gullhaven.md"
        if damage == "garbage":
            quietwork("trigger", MAINTENANCE)
            assert quietwork.json("candidates", "list") == []
            assert "Nowhere" not in quietwork("findings").stdout
            quietwork("candidates", "undo", 1)
            assert (root / "a.md").read_text() == PAGES["a.md"]
            quietwork("candidates", "accept", 1)


@pytest.mark.parametrize("name", TABLES)
def test_once_reports_damage_promptly_and_a_database_with_no_backup_starts_empty(
    root, quietwork, name
):
    write(root, PAGES)
    write(state_dir(root), {name: b"garbage" * 999})
    assert "`quietwork repair`" in quietwork("once", status=1).output
    assert ("there is no copy" in quietwork("repair").stdout) == (name != "checkpoints.db")
    assert "Healthy" in quietwork("once", "--only", MAINTENANCE).stdout


def test_a_workspace_that_is_open_is_not_repaired(root, quietwork):
    with serving("serve", root):
        assert "Close the app" in quietwork.error("repair", status=3)


@pytest.mark.parametrize("fate", ["damaged", "damaged with no record", "deleted", "uncopied"])
async def test_nothing_brings_back_a_grant_or_an_approval_that_was_withdrawn(root, tmp_path, fate):
    state = state_dir(root)
    async with open_workspace(root, brief=True) as app:
        for name in (PROPOSALS, IMPORTS):
            await app.agent.set_grant(name, "granted")
    shutil.copy(state / "workspace.db.copy", tmp_path)
    async with open_workspace(root, brief=True) as app:
        await app.agent.set_grant(PROPOSALS, "revoked")
        await app.agent.set_grant(IMPORTS, "ask")
    shutil.copy(tmp_path / "workspace.db.copy", state)  # As if the app had been killed.
    DAMAGE["garbage"](state / "workspace.db", "")
    gone = {"deleted": "workspace.db", "uncopied": "workspace.db.copy"}
    gone["damaged with no record"] = "grants.json"
    if fate in gone:
        (state / gone[fate]).unlink()
    if fate != "deleted":
        await repair_state(root, [])
    async with open_workspace(root, brief=True) as app:
        after = [app.agent.grant_of(name) for name in (PROPOSALS, IMPORTS, MAINTENANCE)]
        assert after == (["ask"] * 3 if "no record" in fate else ["revoked", "ask", "granted"])
        assert await app.database.read(partial(grants.answers, category=IMPORTS)) == {}
