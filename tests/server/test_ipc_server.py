import json
import stat
import tempfile
from pathlib import Path

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from quietwork_proto import control_pb2 as pb
from quietwork_proto import control_pb2_grpc, dial_async, find_endpoint
from quietwork_proto.channels import OPTIONS, channel_to
from quietwork_proto.v1 import agent_pb2, agent_pb2_grpc
from support.folders import write
from support.runtimes import open_workspace
from support.skips import WINDOWS, windows_lacks


def app(workspace):
    @workspace.runner.task("shout")
    async def shout(run, text: str):
        run.log(text)
        return text.upper()


@pytest.fixture
async def runtime(root):
    async with open_workspace(root, brief=True, app=app) as runtime:
        yield runtime


@pytest.fixture
async def channel(runtime):
    async with dial_async(runtime.server.endpoint) as channel:
        yield channel


@pytest.fixture
def control(channel):
    return control_pb2_grpc.ControlStub(channel)


async def status_of(call):
    with pytest.raises(grpc.aio.AioRpcError) as raised:
        await call
    return raised.value.code().name, raised.value.details()


async def test_a_call_without_this_launchs_token_is_refused(runtime):
    address = runtime.server.endpoint.address
    for channel in (grpc.aio.insecure_channel(address, OPTIONS), channel_to(address, "old")):
        async with channel:
            control = control_pb2_grpc.ControlStub(channel)
            for call in (
                control.GetHealth(pb.GetHealthRequest()),
                control.WatchHealth(pb.GetHealthRequest()).read(),
                health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest()),
            ):
                code, details = await status_of(call)
                assert code == "UNAUTHENTICATED"
                assert "authorization: Bearer" in details


async def test_the_owners_token_cannot_call_the_sidecars_callbacks(channel):
    call = agent_pb2_grpc.WorkspaceStub(channel).Survey(agent_pb2.Nothing())
    assert (await status_of(call))[0] == "UNAUTHENTICATED"


@windows_lacks("modes, and the runtime has no Unix socket there")
async def test_the_socket_and_the_token_are_private(runtime):
    endpoint = runtime.server.endpoint
    socket = Path(endpoint.address.removeprefix("unix:"))
    paths = socket.parent, socket, Path(endpoint.token_file), runtime.state
    assert [stat.S_IMODE(p.stat().st_mode) for p in paths] == [0o700, 0o600, 0o600, 0o700]


async def test_the_standard_health_and_reflection_services_answer(channel):
    reply = await health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
    assert reply.status == health_pb2.HealthCheckResponse.SERVING
    request = reflection_pb2.ServerReflectionRequest(list_services="")
    stub = reflection_pb2_grpc.ServerReflectionStub(channel)
    (reply,) = [reply async for reply in stub.ServerReflectionInfo([request])]
    assert "quietwork.v1.Control" in [s.name for s in reply.list_services_response.service]


DEFAULT_PREFIX = "127.0.0.1:" if WINDOWS else "unix:"


@pytest.mark.parametrize(
    ("folder", "config", "prefix"),
    [
        ("x" * (60 if WINDOWS else 120), "", DEFAULT_PREFIX),
        ("a,b #%" if WINDOWS else "a,b #?%", "", DEFAULT_PREFIX),
        ("h", 'transport = "tcp"', "127.0.0.1:"),
    ],
    ids=["long", "odd", "tcp"],
)
async def test_the_server_answers_whatever_the_path_of_its_home(
    root, home, monkeypatch, folder, config, prefix
):
    monkeypatch.setenv("QUIETWORK_HOME", str(write(home / folder, {"config.toml": config})))
    async with open_workspace(root, brief=True) as runtime:
        assert runtime.server.endpoint.address.startswith(prefix)
        assert find_endpoint(root) is None  # It is open for one command only.
        async with dial_async(runtime.server.endpoint) as channel:
            diagnosis = await control_pb2_grpc.ControlStub(channel).Doctor(pb.DoctorRequest())
    assert {check.name for check in diagnosis.checks if check.ok} >= {"socket", "sidecar"}


@windows_lacks("Unix socket")
async def test_under_a_home_like_that_of_macos_the_socket_is_in_no_temporary_folder(
    root, monkeypatch
):
    with tempfile.TemporaryDirectory(dir="/tmp") as short:
        home = Path(short, "Library/Application Support/quietwork").resolve()
        monkeypatch.setenv("QUIETWORK_HOME", str(home))
        write(home, {"config.toml": "embedding.enabled = false"})
        async with open_workspace(root, brief=True) as runtime:
            assert runtime.server.endpoint.address.startswith(f"unix:{home}/run/")
            async with dial_async(runtime.server.endpoint) as channel:
                control = control_pb2_grpc.ControlStub(channel)
                assert (await control.GetHealth(pb.GetHealthRequest())).task_count


async def test_a_host_submits_a_run_and_streams_its_changes(control):
    changes = control.WatchRuns(pb.RunRequest())
    await changes.initial_metadata()
    run = await control.SubmitRun(pb.SubmitRunRequest(task="shout", arguments_json='{"text":"a"}'))
    states = []
    async for change in changes:
        states.append(change.state)
        if change.HasField("ended_ms"):
            break
    assert [*dict.fromkeys(states)] == ["queued", "running", "completed"]
    assert (change.id, change.title, json.loads(change.result_json)) == (run.id, "shout: a", "A")


async def test_lists_page_even_when_their_items_are_large(control):
    for _ in range(5):
        arguments = json.dumps({"text": "x" * 900_000})
        await control.SubmitRun(pb.SubmitRunRequest(task="shout", arguments_json=arguments))
    ids, request = [], pb.ListRunsRequest(task="shout")
    while not ids or request.page_token:
        page = await control.ListRuns(request)
        assert page.ByteSize() < 4 * 2**20
        ids += [run.id for run in page.runs]
        request.page_token = page.next_page_token
    assert len(set(ids)) == len(ids) == 5


@pytest.mark.parametrize(
    ("method", "message", "code", "words"),
    [
        ("Trigger", pb.TriggerRequest(task="shou"), "NOT_FOUND", 'Did you mean "shout"?'),
        ("SubmitRun", pb.SubmitRunRequest(task="shout"), "INVALID_ARGUMENT", "arguments.text"),
        (
            "SubmitRun",
            pb.SubmitRunRequest(task="shout", arguments_json="{"),
            *("INVALID_ARGUMENT", "arguments: not JSON"),
        ),
        ("ListRuns", pb.ListRunsRequest(page_token="x"), "INVALID_ARGUMENT", "page_token"),
        ("SendEvents", pb.SendEventsRequest(task="shout"), "INVALID_ARGUMENT", "takes no events"),
        ("PreviewCadence", pb.Cadence(once_ms=2**62), "INVALID_ARGUMENT", "once_ms"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_bad_input_gets_a_status_that_names_the_cause(control, method, message, code, words):
    status, details = await status_of(getattr(control, method)(message))
    assert status == code
    assert words in details
