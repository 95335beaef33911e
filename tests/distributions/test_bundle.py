"""Frozen builds, away from the checkout and from any Python."""

import json
import subprocess
import sys

import psutil
import pytest
from mcp import Client, StdioServerParameters

from distributions.conftest import run
from quietwork_process.child import CHILD_PROTOCOL
from quietwork_proto import control_pb2 as pb
from quietwork_proto import control_pb2_grpc, dial, find_endpoint
from quietwork_workspace.notes.index import reader_process
from support.commands import serving
from support.folders import REPOSITORY
from support.process_checks import assert_gone


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bundle")
    run("make", "bundle", f"DIST={folder}", cwd=REPOSITORY)
    return (folder / "quietwork").rename(folder / "My App") / "quietwork"


@pytest.fixture
def program(built, monkeypatch):
    monkeypatch.setenv("PATH", "")
    return built


def test_the_bundle_runs_the_demo(program, tmp_path):
    assert "10 candidates" in run(program, "demo", cwd=tmp_path)
    run(program, "-w", "quietwork-demo", "candidates", "accept", 2, cwd=tmp_path)
    assert "[[Tidewatch Keep|" in (tmp_path / "quietwork-demo/Places/Gullhaven.md").read_text()


def test_the_bundle_serves_and_searches_and_starts_its_children_from_itself(program, world, home):
    (home / "config.toml").unlink()
    with serving("serve", world, program=[program]) as served:
        assert served.control.RunOnce(pb.RunOnceRequest()).healthy
        found = served.control.Search(pb.SearchRequest(text="who steers wagons?"))
        assert found.hits[0].page == "People/Brannoch Hale.md"
        assert not found.notice
        children = served.children()
        assert {child.exe() for child in children} == {str(program)}
        served.process.kill()
        assert_gone(children)


def test_the_bundle_can_run_as_the_reader_process(program):
    launch = json.dumps({"protocol": CHILD_PROTOCOL}) + "\n"
    command = [program, "-P", "-m", reader_process.__name__]
    answer = subprocess.run(command, input=launch, capture_output=True, text=True, check=True)
    assert answer.stdout.strip() == launch.strip()


async def test_the_bundle_serves_mcp(program, world, home):
    parameters = StdioServerParameters(
        command=str(program), args=["mcp", str(world)], env={"QUIETWORK_HOME": str(home)}
    )
    async with Client(parameters) as client:
        assert (await client.list_tools()).tools


def test_the_bundles_window_launches_a_runtime(program, world):
    with subprocess.Popen([program, "open", world]) as window:
        while (endpoint := find_endpoint(world)) is None:
            with pytest.raises(subprocess.TimeoutExpired):
                window.wait(0.1)
        with dial(endpoint) as channel:
            assert control_pb2_grpc.ControlStub(channel).GetHealth(pb.GetHealthRequest()).tasks
        runtime = psutil.Process(endpoint.pid)
        window.kill()
        assert_gone([runtime])


def test_a_research_command_gets_the_systems_libraries(program):
    code = "import json, os; print(json.dumps(dict(os.environ)))"
    command = [
        program,
        "-P",
        "-m",
        "quietwork_sidecar.research.watchdog",
        sys.executable,
        "-c",
        code,
    ]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, **pipes, start_new_session=True) as watchdog:
        assert "My App" not in json.loads(watchdog.stdout.readline()).get("LD_LIBRARY_PATH", "")
