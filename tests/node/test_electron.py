"""As much of the Electron tutorial as runs without Electron. The case is in jotter.test.js."""

import os
import shlex
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from quietwork_proto import control_pb2 as pb
from quietwork_proto import control_pb2_grpc, dial, find_endpoint
from support.folders import EXAMPLES, write
from support.node import PROGRAM, installed_beside

APP = EXAMPLES / "jotter-electron"
needs_a_shell = pytest.mark.skipif(os.name == "nt", reason="The app's runtime is a shell script.")


def first_on_path(folder):
    return f"{folder}{os.pathsep}{os.environ['PATH']}"


def test_the_background_work_runs_and_the_other_scripts_parse(tmp_path):
    script = installed_beside(Path(__file__).with_name("jotter.test.js"), tmp_path)
    write(tmp_path, {"package.json": '{"type": "module"}'})
    for path in APP.glob("*js"):
        copy = shutil.copy(path, tmp_path)
        subprocess.run(["node", "--check", copy], check=True)
    variables = os.environ | {"PATH": first_on_path(PROGRAM.parent), "TMPDIR": str(tmp_path)}
    done = subprocess.run(["node", script], capture_output=True, text=True, env=variables)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture
def app(tmp_path, forked_quietwork, monkeypatch):
    """The folder of the tutorial's app, with a stand-in for Electron."""
    stand_in = Path(installed_beside(Path(__file__).with_name("electron_stand_in.js"), tmp_path))
    module = '{"type": "module", "main": "index.js"}'
    electron = {"package.json": module, "index.js": stand_in.read_bytes()}
    write(app := Path(shutil.copytree(APP, tmp_path / "app")), {"package.json": module})
    write(app / "node_modules/electron", electron)
    program = shlex.join(map(str, forked_quietwork))
    write(app, {"runtime/quietwork": f'#!/bin/sh\nexec {program} "$@"\n'})
    (app / "runtime/quietwork").chmod(0o755)
    monkeypatch.setenv("PATH", first_on_path(app / "runtime"))
    return app


@contextmanager
def opened(app):
    """Start the app, give a client of its runtime, and quit it as a user would."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(["node", "main.js"], cwd=app, text=True, **pipes) as process:
        try:
            assert process.stdout.readline() == "loaded\n"
            with dial(find_endpoint(app / "notes")) as channel:
                yield control_pb2_grpc.ControlStub(channel)
        finally:
            process.communicate("quit")
    assert process.returncode == 0


@needs_a_shell
def test_a_logout_on_windows_saves_what_was_just_typed(app):
    command = ["node", "main.js", "query-session-end", "session-end"]
    done = subprocess.run(command, cwd=app, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert (app / "notes/jotter.txt").read_text() == "Last words"


def test_the_box_registers_a_launch_that_continues_an_import(app, job_id):
    main = app / "main.js"
    main.write_text(main.read_text().replace("com.example.jotter", job_id))

    def node(*words, **variables):
        env = os.environ | variables
        return subprocess.check_output(["node", *words], cwd=app, env=env, text=True).split()

    assert node("main.js", "session-end", TICKS="[null, true]")[:2] == ["false", "true"]
    with opened(app) as control:
        control.SetPaused(pb.SetPausedRequest(paused=True, task="import"))
        node("imports.js", "notes", "start", write(app / "source", {"a.txt": "Tide"}))
        run = pb.RunRequest(id=control.ListRuns(pb.ListRunsRequest(task="import")).runs[0].id)
        control.PauseRun(run)
        control.SetPaused(pb.SetPausedRequest(paused=False, task="import"))
    node("imports.js", "notes", "resume")

    (script,) = Path(os.environ["XDG_STATE_HOME"]).glob("*/*/launch.sh")
    subprocess.run(["sh", script], check=True)
    assert script.with_name("output.log").read_text() == "idle\n"
    assert (app / "notes/imported/a.txt").read_text() == "Tide"
    assert node("main.js", "session-end", TICKS="[null, false]")[:2] == ["true", "false"]


@needs_a_shell
def test_an_import_survives_a_pause_an_update_and_a_question(app):
    names = [f"{n}.txt" for n in range(5)]
    write(source := app / "source", {name: name for name in names})
    imported = app / "notes/imported"

    def second_process(*words):
        return subprocess.check_output(["node", "imports.js", "notes", *words], cwd=app, text=True)

    def when(condition):
        (run,) = control.ListRuns(pb.ListRunsRequest(task="import")).runs
        return next(filter(condition, control.WatchRuns(pb.RunRequest(id=run.id), timeout=30)))

    with opened(app) as control:
        # The task is held until the script has exited, which may take longer than the import.
        control.SetPaused(pb.SetPausedRequest(paused=True, task="import"))
        second_process("start", "source")
        control.SetPaused(pb.SetPausedRequest(paused=False, task="import"))
        control.PauseRun(request := pb.RunRequest(id=when(lambda run: run.steps >= 2).id))
        when(lambda run: run.state == "queued")
    before = sorted(path.name for path in imported.iterdir())
    assert 0 < len(before) < len(names)
    shutil.rmtree(imported)  # A step that ran again would bring its file back.

    shutil.copy(app / "update/importing.js", app)
    with opened(app) as control:
        assert control.GetRun(request).paused
        second_process("resume")
        asking = when(lambda run: run.state == "waiting")
    assert (asking.version, asking.awaiting_messages) == (2, ["delete_originals"])
    assert before + sorted(path.name for path in imported.iterdir()) == names
    shutil.rmtree(imported)
    (app / "notes/last-import.txt").unlink()

    second_process("delete")
    with opened(app) as control:
        assert control.WaitRun(request, timeout=30).state == "completed"
        steps = control.ListRunSteps(pb.ListRunStepsRequest(id=request.id)).steps
    expected = ["list", *["copy"] * len(names), "record", "delete_originals", "delete"]
    assert [step.name for step in steps] == expected
    assert not any(source.iterdir())
    assert not imported.exists()
    assert not (app / "notes/last-import.txt").exists()
