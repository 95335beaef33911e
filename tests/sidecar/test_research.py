"""Research tasks, on a real git repository."""

import json
import re
import shlex
import sys

import psutil
import pytest

from quietwork import Cron, Retry
from quietwork_sidecar.research.worktree import Worktree
from support.chaos import scaled
from support.folders import snapshot
from support.process_checks import assert_gone
from support.research import follow_the_phases, git, make_lab
from support.runtimes import Gate, answer, open_workspace, trigger
from support.skips import windows_lacks

pytestmark = windows_lacks("process groups, so research is refused there")
HANG = """import os, subprocess, time
child = subprocess.Popen(["sleep", "600"])
open({!r}, "w").write(f"{{os.getpid()}} {{child.pid}}")
time.sleep(600)
"""
STEPS = (
    *("set_up_worktree", "measure_baseline", "propose_experiment", "write_file", "finish_editing"),
    *(
        "commit_experiment",
        "run_experiment",
        "evaluate_result",
        "record_result",
        "accept_experiment",
    ),
)


@pytest.fixture
def repository(tmp_path, monkeypatch):
    monkeypatch.setenv("TEST_KEY", "secret")
    return make_lab(tmp_path / "lab")


def study(repository, **more):
    command = shlex.join([sys.executable, "measure.py"])
    return {
        "repository": str(repository),
        "files": ["model.py"],
        "command": command,
        "metric": "loss",
        "direction": "lower",
        **more,
    }


async def test_research_keeps_only_a_strict_improvement_and_leaves_the_checkout_alone(
    root, repository, model, tmp_path
):
    edits, pids = (
        [("measure.py", "print('loss: 0')"), ("model.py", "LOSS = 3\n")],
        tmp_path / "pids",
    )
    follow_the_phases(model, lambda: edits)
    before = {
        name: file for name, file in snapshot(repository).items() if not name.startswith(".git")
    }
    async with open_workspace(root, brief=True) as runtime:
        schedules = runtime.runner.schedules
        await schedules.create("research", Cron("@yearly"), study(repository), id="lab")
        assert (await trigger(runtime, "lab")).state == "waiting"
        assert "measure.py" in (await runtime.supervisor.questions.open())[0].text
        assert (model.requests, git(repository, "branch", "--list", "quietwork/*")) == ([], "")
        results = [(await answer(runtime)).result]
        assert "measure.py may not be edited" in json.dumps(model.requests[-1])
        assert [len(request["tools"]) for request in model.requests] == [
            1,
            1,
            2,
            4,
            4,
            4,
            1,
            1,
            1,
            1,
            1,
        ]
        for text in ("LOSS = 4", "LOSS = 3.0", "LOSS = 1 / 0", HANG.format(str(pids))):
            edits[:] = [("model.py", text)]
            if "sleep" in text:  # The others must not race a timeout.
                await schedules.update("lab", arguments=study(repository, timeout="3s"))
            results.append((run := await trigger(runtime, "lab")).result)
        verdicts = ["kept", "discarded", "discarded", "crashed", "crashed"]
        assert [(result["verdict"], result["best"]) for result in results] == [
            (v, 3) for v in verdicts
        ]
        assert (
            re.findall(r"(?m)^\d\. (\w+)", await runtime.runner.runs.section(run.id, "ledger"))
            == verdicts
        )
    assert_gone(
        [
            psutil.Process(pid)
            for pid in map(int, pids.read_text().split())
            if psutil.pid_exists(pid)
        ]
    )
    branch = results[0]["branch"]
    assert git(repository, "log", "--format=%s", branch).split() == ["Tune", "Start"]
    assert git(repository, "show", f"{branch}:model.py") == "LOSS = 3\n"
    assert git(repository, "status", "--porcelain") == ""
    assert snapshot(repository).items() >= before.items()


async def test_research_killed_in_each_phase_resumes_there_and_repeats_nothing(
    root, repository, model, monkeypatch
):
    follow_the_phases(model, lambda: [("model.py", "LOSS = 3\n")])
    monkeypatch.setattr("quietwork_workspace.agent.sidecar.backoff_after", lambda _: 0)
    killed, fatal = [], scaled(["write_file", "commit_experiment", "accept_experiment"], [*STEPS])

    def kills(step):
        if (tool := step.text.split(" ")[0]) in fatal and tool not in killed:
            killed.append(tool)
            psutil.Process(runtime.supervisor.sidecar.pid).kill()
        return False

    Gate(monkeypatch, "Step", hold=0, only=kills)
    async with open_workspace(root, brief=True) as runtime:
        await runtime.runner.schedules.create(
            "research", Cron("@yearly"), study(repository), id="lab"
        )
        task = runtime.runner._parts.registry.definition("research")
        task.options.retry = Retry(attempts=20, delays=[0])
        await trigger(runtime, "lab")
        run = await answer(runtime)
        assert (run.state, run.attempts, killed) == ("completed", len(fatal) + 1, fatal)
        assert len(model.requests) == len(STEPS)
        assert (await runtime.runner.runs.section(run.id, "ledger")).count("\n") == 0
        assert git(repository, "log", "--format=%s", run.result["branch"]).split() == [
            "Tune",
            "Start",
        ]


def test_a_study_that_could_only_fail_is_refused_at_once(repository, model, quietwork, tmp_path):
    options = ["--command", "true", "--metric", "loss", "--direction", "lower", "--every", "1h"]
    line = quietwork.error("schedules", "research", tmp_path, "--file", "a", *options)
    assert "is not the full path of a git repository" in line
    assert "not a plain path" in quietwork.error(
        "schedules", "research", repository, "--file", "../a", *options
    )
    assert (
        quietwork.json("schedules", "research", repository, "--file", "a", *options)["task"]
        == "research"
    )


async def test_a_left_over_lock_stops_nothing_and_a_grouped_number_is_not_misread(
    repository, tmp_path
):
    command = [sys.executable, "-c", "print(open('model.py').read())"]
    more = {"worktree": str(tmp_path / "tree"), "branch": "quietwork/lab", "timeout": 60}
    worktree = Worktree(study(repository, **more) | {"command": command, "metric": "LOSS"})
    start = await worktree.set_up()
    (repository / ".git/worktrees/tree/index.lock").touch()
    assert (await worktree.measure(start))["value"] == 5
    grouped = await worktree.commit(start, {"model.py": "LOSS = 1,250.5"}, "Worse")
    assert (await worktree.measure(grouped))["value"] is None
