import json
import signal
import subprocess
import sys
from pathlib import Path

import grpc
import psutil
import pytest

from quietwork_proto import control_pb2 as pb
from quietwork_proto import find_endpoint
from quietwork_proto.paths import state_dir
from support.commands import QUIETWORK, serving
from support.folders import write
from support.process_checks import assert_gone
from support.runtimes import MAINTENANCE
from support.skips import WINDOWS

HERE = Path(__file__).parent
PARENT = """
import subprocess, sys
subprocess.Popen(sys.argv[1:], stdin=subprocess.PIPE).wait()
"""
GARBAGE_APP = """
import gc

def setup(workspace):
    @workspace.runner.task("litter")
    async def litter(run):
        gc.collect()
        for _ in range(20_000):
            (cycle := []).append(cycle)
        return gc.collect()
"""


def test_killing_the_parent_leaves_no_process(world):
    with serving("serve", world, program=[sys.executable, "-c", PARENT, *QUIETWORK]) as served:
        served.health_when(lambda _, tasks: tasks[MAINTENANCE].last_outcome == "completed")
        processes = [psutil.Process(served.endpoint.pid), *served.children()]
        assert len(processes) > 1
        served.process.kill()
        assert_gone(processes)
    assert find_endpoint(world) is None


def test_killing_the_runtime_leaves_no_sidecar_and_no_lock(world, quietwork):
    with serving("serve", world) as served:
        served.health_when(lambda _, tasks: tasks[MAINTENANCE].last_outcome == "completed")
        children = served.children()
        served.process.kill()
        assert_gone(children)
    assert children
    assert quietwork.json("findings")


def test_garbage_does_not_pile_up_in_a_runtime(root, tmp_path, quietwork):
    with serving("serve", root, "--app", "app:setup", cwd=write(tmp_path, {"app.py": GARBAGE_APP})):
        assert quietwork.json("runs", "submit", "litter", "--wait")["result"] < 10_000


def test_serve_hosts_an_app_and_commands_reach_it(root, quietwork):
    with serving("serve", root, "--app", "host_app:setup", cwd=HERE) as served:
        assert find_endpoint(root) == served.endpoint
        second = subprocess.run([*QUIETWORK, "serve", root], capture_output=True, text=True)
        assert second.returncode == 3
        assert second.stderr == f"quietwork: the workspace {root} is already open elsewhere\n"

        run = quietwork.json("runs", "submit", "break", "--wait", status=1)
        health = quietwork.json("health", status=1)
        (task,) = [task for task in health["tasks"] if task["name"] == "break"]
        assert (task["status"], task["error"]) == ("error", "ExecutionFailed: ValueError: no ink")

        quietwork("runs", "submit", "block")
        served.health_when(lambda _, tasks: tasks["block"].status == "running")
        if WINDOWS:  # SIGTERM is a kill there.
            served.process.stdin.close()
        else:
            served.process.send_signal(signal.SIGTERM)
        assert served.process.wait() == 0
        assert served.process.stdout.read() == b""

    lines = (state_dir(root) / "quietwork.log").read_text().splitlines()
    entries = [json.loads(line) for line in lines]
    assert ("break", run["id"]) in [(e.get("task"), e.get("run")) for e in entries]
    assert {entry["logger"].partition(".")[0] for entry in entries} == {"quietwork"}
    (blocked,) = quietwork.json("runs", "list", "--task", "block")
    assert (blocked["state"], blocked["attempts"], blocked["crashes"]) == ("queued", 0, 0)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["serve", "--app", "host_app:broken"], "raised KeyError: 'port' ("),
        (["serve", "--app", "nowhere:setup"], "No module named 'nowhere'"),
        (["worker", "host_app:setup"], "is a function, not a TaskRunner"),
    ],
)
def test_an_error_in_the_hosts_code_is_reported_in_one_line(root, arguments, words):
    command = [*QUIETWORK, "-w", root, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, cwd=HERE)
    (line,) = done.stderr.splitlines()
    assert (done.returncode, done.stdout) == (2, "")
    assert words in line


@pytest.fixture
def worker(root):
    with serving("-w", root, "worker", "host_app:runner", cwd=HERE) as served:
        yield served


def test_every_runs_subcommand_works_on_a_worker(worker, quietwork):
    done = quietwork(
        *("runs", "submit", "export", '{"page": "Keep.md"}', "--label", "by=me"),
        *("--settings", "-", "--wait", "--json"),
        input='{"format": "pdf"}',
    )
    run = json.loads(done.stdout)
    assert (run["title"], run["result"]) == ("export: Keep.md", {"format": "pdf"})
    assert "settings" not in run
    assert quietwork.json("runs", "list", "--label", "by=me") == [run]
    assert "export: Keep.md" in quietwork("runs", "list").stdout
    assert "exporting Keep.md" in quietwork("runs", "log", run["id"]).stdout
    assert quietwork("runs", "get", run["id"], "--section", "summary").stdout == "all of it\n"

    quietwork("runs", "submit", "listen", "--id", "ear", "--group", "chat")
    assert quietwork.json("runs", "submit", "listen", "--id", "ear")["duplicate"]
    assert "(id ear)" in quietwork("runs", "describe", "chat").stdout
    assert quietwork.json("runs", "cancel", "--group", "chat") == {"cancelled": 1}
    quietwork("runs", "retry", "ear")
    assert quietwork("runs", "cancel", "--group", "chat").stdout == "Cancelled 1 run.\n"
    quietwork("runs", "retry", "ear")
    quietwork("runs", "correct", "ear", "louder")
    assert quietwork.json("runs", "wait", "ear")["result"] == "louder"
    assert quietwork.json("runs", "watch", "ear")["state"] == "completed"
    assert quietwork.json("runs", "correct", "ear", "again", status=1) == {"status": "finished"}
    assert "arguments.page" in quietwork.error("runs", "submit", "export", '{"page": 1}')

    changes = worker.control.WatchRuns(pb.RunRequest())
    changes.initial_metadata()
    worker.control.SendEvents(pb.SendEventsRequest(task="saves", events_json=['"Moat.md"']))
    assert next(changes).title == "export: Moat.md"
    with pytest.raises(grpc.RpcError, match="no workspace of notes"):
        worker.control.ListFindings(pb.ListFindingsRequest())
    worker.control.Shutdown(pb.ShutdownRequest())
    assert worker.process.wait() == 0


def test_every_schedules_subcommand_works_on_a_worker(worker, quietwork):
    created = quietwork.json(
        *("schedules", "create", "export", '{"page": "Keep.md"}', "--id", "weekly"),
        *("--cron", "0 9 * * MON", "--zone", "Europe/Berlin"),
    )
    assert created["description"] == "At 09:00 on Monday (Europe/Berlin)"
    assert len(created["next_slots_ms"]) == 3
    assert "has 6 fields" in quietwork.error("schedules", "update", "weekly", "--cron", "* " * 6)
    assert "zone:" in quietwork.error("schedules", "preview", "--cron", "@daily", "--zone", "Mars")
    assert quietwork.json("schedules", "list") == [created]

    assert quietwork.json("schedules", "update", "weekly", "--max-runs", 2)["max_runs"] == 2
    assert quietwork.json("schedules", "pause", "weekly")["paused"]
    assert "paused" in quietwork("why", "export").stdout
    assert not quietwork.json("schedules", "resume", "weekly")["paused"]
    assert quietwork.json("schedules", "run-now", "weekly", "--wait")["reason"] == "manual"
    assert "At 09:00 on Monday" in quietwork("schedules", "get", "weekly").stdout
    quietwork("schedules", "delete", "weekly")
    assert quietwork.json("schedules", "list") == []
