"""Failures around the runtime: its disk, its state folder, its socket and its clients."""

import asyncio
import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import psutil
import pytest

from library.harness import echo
from quietwork_proto import control_pb2 as pb
from quietwork_proto import control_pb2_grpc, dial_async, find_endpoint
from quietwork_proto.paths import state_dir
from support.commands import QUIETWORK, serving
from support.folders import chain, snapshot, write
from support.runtimes import MAINTENANCE, NO_AGENT, open_workspace, trigger
from support.skips import WINDOWS, WINE, windows_lacks

ONLY = ("--only", MAINTENANCE)


@pytest.mark.skipif(
    sys.platform != "linux", reason="only Linux can limit a running process's files"
)
def test_a_full_disk_is_reported_changes_no_note_and_work_resumes_afterwards(world, quietwork):
    quietwork("once", *ONLY)
    write(world, {"quietwork.toml": NO_AGENT})
    before = snapshot(world)
    with serving("serve", world) as served:
        process, unlimited = psutil.Process(served.endpoint.pid), psutil.RLIM_INFINITY
        process.rlimit(psutil.RLIMIT_FSIZE, (0, unlimited))
        for command in ("runs", "submit", "history_collapse"), ("candidates", "accept", 1):
            assert "has space" in quietwork.error(*command, status=1)
        assert snapshot(world) == before
        process.rlimit(psutil.RLIMIT_FSIZE, (unlimited, unlimited))
        assert quietwork.json("candidates", "accept", 1)["state"] == "accepted"
        assert quietwork.json("trigger", "history_collapse")["state"] == "completed"


@pytest.mark.skipif(WINE, reason="Wine lets root write to a read-only file")
def test_read_only_state_gives_a_one_line_error(root, quietwork):
    quietwork("runs", "list")
    for path in state_dir(root).iterdir():
        path.chmod(0o400)
    command = [*QUIETWORK, "once", root]
    if not WINDOWS and os.geteuid() == 0:  # Root would write it anyway.
        if not shutil.which("setpriv"):
            pytest.skip("root ignores permissions, and setpriv is not here to stop it")
        command = ["setpriv", "--bounding-set=-dac_override", *command]
    done = subprocess.run(command, capture_output=True, text=True)
    (line,) = done.stderr.splitlines()
    assert (done.returncode, "ermission" in line) == (1, True)


@pytest.mark.parametrize("name", ["runs.db", "workspace.db", "checkpoints.db"])
def test_a_damaged_database_is_named_and_left_as_it_is(root, quietwork, name):
    quietwork("runs", "list")
    (path := state_dir(root) / name).write_bytes(damaged := b"SQLite format 3\0" + b"\xff" * 9000)
    problems = [check["message"] for check in quietwork.json("doctor", status=1) if not check["ok"]]
    assert [name in message and "left as it is" in message for message in problems] == [True]
    assert path.read_bytes() == damaged


@windows_lacks("Unix socket to delete")
async def test_a_deleted_socket_is_made_again_and_a_client_waits_for_it(root, monkeypatch):
    monkeypatch.setattr("quietwork_server.ipc_server.CHECK_INTERVAL", 0.2)
    write(root, {**chain(2), "quietwork.toml": NO_AGENT.partition("\n")[2]})
    async with open_workspace(root) as runtime:
        shutil.rmtree(Path(runtime.server.endpoint.address.removeprefix("unix:")).parent)
        Path(runtime.server.endpoint.token_file).unlink()
        endpoint = await asyncio.to_thread(find_endpoint, root)
        assert Path(endpoint.address.removeprefix("unix:")).exists()
        while not Path(endpoint.token_file).exists():  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        async with dial_async(endpoint) as channel:
            control = control_pb2_grpc.ControlStub(channel)
            assert (await control.GetHealth(pb.GetHealthRequest())).task_count
        assert (await trigger(runtime)).result["findings"] == 2


async def test_a_client_that_never_reads_its_stream_blocks_nothing(root):
    def app(workspace):
        workspace.runner.task("echo")(echo)

    async with (
        open_workspace(root, brief=True, app=app) as runtime,
        dial_async(runtime.server.endpoint) as channel,
    ):
        deaf = control_pb2_grpc.ControlStub(channel).WatchRuns(pb.RunRequest())
        await deaf.initial_metadata()
        submit = partial(runtime.runner.runs.submit, "echo", {"value": "x" * 2000})
        await asyncio.gather(*(submit(delay="1h") for _ in range(7000)))
        await runtime.runner.runs.cancel_all()
        assert (await runtime.runner.runs.wait((await submit()).id)).state == "completed"
        (subscription,) = runtime.runner._parts.queue.feed.subscriptions
        # There were 14,003 changes. gRPC may still be taking some into its own buffer.
        assert 0 < len(subscription()._items) <= 10_000
