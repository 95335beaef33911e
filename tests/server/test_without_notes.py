"""The server works without the notes runtime, and does not import it unless it is needed."""

import json
import subprocess
import sys
from queue import SimpleQueue

import pytest

from quietwork_proto import control_pb2 as pb
from quietwork_server.serving import NOTES_RUNTIME_TASKS
from support.commands import serving
from support.folders import write
from support.runtimes import open_workspace

NOTES_PACKAGES = {
    *("quietwork_workspace", "quietwork_markdown", "quietwork_sidecar"),
    *("numpy", "pyromark", "langgraph"),
}

# Runs the command line, and then prints the packages that it has imported.
REPORTS_IMPORTS = """
import json, sys
from quietwork_server.cli import main
try:
    main()
finally:
    print(json.dumps(sorted({name.partition(".")[0] for name in sys.modules})))
"""

# With None in `sys.modules`, `find_spec` finds no such package and importing it fails.
WITHOUT_PLUGIN = """
import sys
sys.modules["quietwork_workspace"] = None
from quietwork_server.cli import main
main()
"""

WORKER_APP = """
from quietwork import TaskRunner
runner = TaskRunner()
runner.task("export")(lambda run: "done")
"""


def run_without_plugin(root, *arguments):
    command = [sys.executable, "-c", WITHOUT_PLUGIN, "-w", root, *arguments]
    return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)


def complete_a_run(control):
    run = control.SubmitRun(pb.SubmitRunRequest(task="export"))
    assert control.WaitRun(pb.RunRequest(id=run.id), timeout=60).result_json == '"done"'


def complete_a_hosted_run(control):
    """Act as a host: offer a task, submit a run of it, and report the run's result."""
    outgoing = SimpleQueue()
    outgoing.put(pb.FromHost(offers=[pb.Offer(name="export", task={})]))
    incoming = control.Host(iter(outgoing.get, None), timeout=60)
    try:
        assert next(incoming).answers[0].refusal == ""
        run = control.SubmitRun(pb.SubmitRunRequest(task="export"))
        (call,) = next(incoming).calls
        outgoing.put(pb.FromHost(reports=[pb.Report(call=call.call, result_json='"done"')]))
        assert control.WaitRun(pb.RunRequest(id=run.id), timeout=60).result_json == '"done"'
    finally:
        outgoing.put(None)
    return run.id


@pytest.mark.parametrize(
    ("arguments", "use"),
    [(["serve", "--no-notes"], complete_a_hosted_run), (["worker", "app:runner"], complete_a_run)],
    ids=["serve", "worker"],
)
def test_serving_a_run_imports_nothing_of_the_notes_runtime(root, arguments, use):
    write(root, {"app.py": WORKER_APP})
    with serving(*arguments, cwd=root, program=[sys.executable, "-c", REPORTS_IMPORTS]) as served:
        use(served.control)
        served.process.stdin.close()
        imported = set(json.loads(served.process.stdout.read()))

    assert {"quietwork_server", "grpc"} <= imported
    assert imported & NOTES_PACKAGES == set()


async def test_the_server_knows_every_task_that_the_notes_runtime_schedules(root):
    # `external_imports` is registered only in a workspace that has a source.
    write(root, {"quietwork.toml": '[[categories.external_imports.sources]]\nfolder = "inbox"\n'})
    async with open_workspace(root, brief=True) as runtime:
        declared = [task.name for task in runtime.runner.health().tasks if task.kind != "event"]

    assert sorted(NOTES_RUNTIME_TASKS) == sorted(declared)


def test_without_the_plugin_help_lists_only_the_servers_commands(root):
    done = run_without_plugin(root, "--help")
    commands = {line.split()[0] for line in done.stdout.partition("Commands:\n")[2].splitlines()}

    assert (done.returncode, done.stderr) == (0, "")
    assert {"serve", "worker", "runs", "schedules"} <= commands
    assert "candidates" not in commands


def test_without_the_plugin_a_run_is_served_and_is_listed_after_the_server_stops(root):
    program = [sys.executable, "-c", WITHOUT_PLUGIN]
    with serving("serve", "--no-notes", root, program=program) as served:
        run_id = complete_a_hosted_run(served.control)
    done = run_without_plugin(root, "runs", "list", "--json")

    assert (served.process.returncode, done.returncode, done.stderr) == (0, 0, "")
    assert [(run["id"], run["result"]) for run in json.loads(done.stdout)] == [(run_id, "done")]


def test_without_the_plugin_plain_serve_suggests_no_notes(root):
    done = run_without_plugin(root, "serve")

    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr == "quietwork: this install has no notes runtime. Use `serve --no-notes`.\n"
