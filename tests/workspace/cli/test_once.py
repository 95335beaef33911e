import json
import os
import subprocess
import sys

import pytest

from support.commands import QUIETWORK
from support.folders import copy_vault, snapshot, write
from support.runtimes import MAINTENANCE
from support.skips import WINDOWS

ONLY = ("--only", MAINTENANCE)
VAULT_LINKS = [
    ("kepano", {("Notes/2023 Japan Trip.md", "Japan"), ("Clippings/Buy wisely.md", "Published")}),
    ("foam-docs", {("user/index.md", "publishing"), ("user/tools/cli/search.md", "cli-grep")}),
]


def broken_links(quietwork):
    return {(f["page"], f["target"]) for f in quietwork.json("findings", "--kind", "broken_link")}


def test_once_reports_health_and_findings_and_then_has_no_work(world, quietwork):
    printed = quietwork("once", *ONLY).stdout
    assert "Healthy" in printed
    assert 'No page or file is called "Lantern Guild".' in printed

    health = quietwork.json("once", *ONLY)
    assert (health["task_count"], health["error_count"]) == (len(health["tasks"]), 0)
    (task,) = [task for task in health["tasks"] if task["name"] == MAINTENANCE]
    assert (task["status"], task["last_outcome"], task["error"]) == ("idle", "no_work", None)
    assert type(task["last_run_ms"]) is type(task["next_run_ms"]) is int

    (anchor,) = quietwork.json("findings", "--kind", "broken_anchor")
    assert (anchor["page"], anchor["line"]) == ("Places/The Drowned Road.md", 9)
    assert len(quietwork.json("findings", "--limit", 2)) == 2
    (entry,) = quietwork.json("log", "--kind", "completed", "--since", "1h")
    assert (entry["event_source"], entry["source_ref"]) == ("autonomous_task", MAINTENANCE)
    outcomes = [slot["outcome"] for slot in quietwork.json("why", MAINTENANCE)["slots"]]
    assert outcomes == ["no_work", "ran"]
    assert quietwork.json("trigger", MAINTENANCE)["result"]["outcome"] == "completed"


@pytest.mark.parametrize(("vault", "expected"), VAULT_LINKS)
def test_once_finds_a_real_vaults_broken_links_and_changes_no_byte(
    root, quietwork, vault, expected
):
    before = snapshot(copy_vault(vault, root))
    quietwork("once")
    assert broken_links(quietwork) >= expected
    assert snapshot(root) == before


def test_an_unreadable_page_is_a_finding_and_terminal_controls_stay_text(root, quietwork):
    write(
        root,
        {
            "a.md": "[[\x1b[31m red]] [[\x1b]0;x\x07y]] [x](%1B[2Jz.md)",
            "b.md": b"\0\xff" * 2 + b"\0" * 99,
        },
    )
    write(root, {"big.md": "x" * 10_000_001})
    if not WINDOWS:
        os.mkfifo(root / "pipe.md")
    printed = quietwork("once", *ONLY).stdout
    assert "\x1b" not in printed
    assert "\\x1b[2Jz.md" in printed
    unreadable = {
        f["page"]: f["message"] for f in quietwork.json("findings", "--kind", "unreadable")
    }
    assert unreadable.keys() == {"b.md", "big.md"}
    assert "limit of 10 MB" in unreadable["big.md"]


def test_bad_input_gives_a_one_line_error(root, quietwork):
    assert quietwork.error("once", root / "no").endswith("no does not exist")
    assert 'Did you mean "history_collapse"?' in quietwork.error("trigger", "history")
    assert f'Did you mean "{MAINTENANCE}"?' in quietwork.error("once", "--only", "structural_m")
    assert "no runtime is running" in quietwork.error("health", status=1)
    assert "--since: 'lately' is not a time" in quietwork.error("log", "--since", "lately")
    write(root, {"quietwork.toml": "\ndialect = 3"})
    assert "quietwork.toml, line 2: dialect: expected 'auto'" in quietwork.error("once")
    (check,) = quietwork.json("doctor", status=1)
    assert (check["name"], check["ok"]) == ("config", False)


def test_init_never_overwrites(root, quietwork):
    assert quietwork.json("init")["created"]
    write(root, {"quietwork.toml": "# mine"})
    assert not quietwork.json("init")["created"]
    assert (root / "quietwork.toml").read_text() == "# mine"


def test_adopt_brings_a_moved_folders_state_along(root, quietwork, tmp_path):
    quietwork("schedules", "create", "history_collapse", "--every", "1h", "--id", "mine")
    quietwork.root = root.rename(tmp_path / "moved")
    assert "mine" not in [schedule["id"] for schedule in quietwork.json("schedules", "list")]
    assert quietwork.json("adopt", root)["replaced_state"]
    assert "mine" in [schedule["id"] for schedule in quietwork.json("schedules", "list")]
    assert "no workspace was ever opened" in quietwork.error("adopt", root)


def test_doctor_checks_each_part_and_says_what_to_do(quietwork):
    quietwork("pause")
    checks = {check["name"]: check for check in quietwork.json("doctor", status=1)}
    assert {name for name, check in checks.items() if check["ok"]} == {
        *("state", "socket", "watcher", "sidecar")
    }
    assert checks["schedules"]["next_step"] == "Run `quietwork resume`."


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", *QUIETWORK[1:], *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return done.stdout, {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


def test_help_loads_nothing_heavy():
    _, modules = imported_by("--help")
    assert "click" in modules
    assert not modules & {"grpc", "pydantic", "asyncio", "rich", "sqlite3", "watchfiles"}


def test_the_runtime_imports_no_heavy_library_even_at_a_first_open(world):
    printed, modules = imported_by("once", world, "--json")
    assert "completed" in [task["last_outcome"] for task in json.loads(printed)["tasks"]]
    assert "grpc" in modules
    assert not modules & {"langgraph", "langchain_core", "onnxruntime", "quietwork_sidecar"}
    assert not modules & {"numpy", "PySide6"}
