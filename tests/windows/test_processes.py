"""No child process outlives its host, and none opens a console window."""

import ast
import json
import os
import subprocess
import sys
from contextlib import contextmanager

import psutil
import pytest

from quietwork_proto import Endpoint, control_pb2_grpc, dial, find_endpoint
from quietwork_proto.paths import state_dir
from support.commands import QUIETWORK, Served
from support.folders import REPOSITORY, write
from support.process_checks import assert_gone
from support.runtimes import MAINTENANCE, NO_AGENT, warnings_of
from support.skips import windows_only

# As in an app with a window, which has no console for its children to share.
WITHOUT_A_CONSOLE = """
import ctypes, sys
if sys.platform == "win32":
    ctypes.windll.kernel32.FreeConsole()
"""
APP = """
from pathlib import Path
from quietwork_process.launcher import Launcher
launcher = Launcher(Path(sys.argv[1]))
launcher.connect()
print(flush=True)
if sys.stdin.readline():
    launcher.repair()
launcher.stop_and_wait()
"""
MCP = """
from quietwork_server.cli import main
sys.argv.insert(1, "mcp")
main()
"""
PING = b'{"jsonrpc": "2.0", "id": 1, "method": "ping"}\n'
# Each Python runs it as it starts. Without a screen, Wine makes no window and no working console.
CONSOLE_PROBE = """
import ctypes, json, os, sys
if "-m" in sys.orig_argv:
    kernel = ctypes.windll.kernel32
    shown = bool(kernel.GetConsoleWindow()) or not kernel.GetConsoleCP()
    with open(name := os.path.join(os.path.dirname(__file__), os.urandom(8).hex()), "w") as file:
        json.dump([" ".join(sys.orig_argv[sys.orig_argv.index("-m") + 1 :][:2]), shown], file)
    os.rename(name, f"{name}.json")
"""


@contextmanager
def hosted(code, root):
    """A host that has launched a runtime, which has started its sidecar."""
    write(root, {"a.md": "[[Gone]]", "quietwork.toml": NO_AGENT.partition("\n")[2]})
    command = [sys.executable, "-c", WITHOUT_A_CONSOLE + code, root]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as host:
        if code == MCP:
            host.stdin.write(PING)
            host.stdin.flush()
        assert host.stdout.readline()
        with dial(endpoint := find_endpoint(root)) as channel:
            served = Served(host, endpoint, control_pb2_grpc.ControlStub(channel))
            served.health_when(lambda _, tasks: tasks[MAINTENANCE].last_outcome == "completed")
            yield served


@pytest.mark.parametrize("code", [APP, MCP], ids=["app", "mcp"])
def test_killing_a_host_leaves_no_child(root, code):
    with hosted(code, root) as served:
        descendants = psutil.Process(served.process.pid).children(recursive=True)
        assert served.endpoint.pid in [process.pid for process in descendants]
        assert served.children()
        served.process.kill()  # Its stdin stays open.
        assert_gone(descendants)


@windows_only("process ids that soon come round again")
def test_a_newer_process_with_a_killed_runtimes_id_is_not_taken_for_it(root):
    endpoint = Endpoint("127.0.0.1:1", "token", os.getpid())
    write(state_dir(root), {"endpoint.json": endpoint.to_json()})
    assert find_endpoint(root) == endpoint
    earlier = psutil.Process().create_time() - 60
    os.utime(state_dir(root) / "endpoint.json", (earlier, earlier))
    assert find_endpoint(root) is None


@pytest.fixture
def consoles(tmp_path, monkeypatch):
    """Tells which modules have been started, and whether each was given a console window."""
    monkeypatch.setenv(
        "PYTHONPATH", str(write(tmp_path / "seen", {"sitecustomize.py": CONSOLE_PROBE}))
    )
    return lambda: {tuple(json.loads(p.read_bytes())) for p in tmp_path.glob("seen/*.json")}


@windows_only("console windows")
def test_no_child_of_an_app_opens_a_console_window(root, home, tmp_path, consoles):
    (no_model := tmp_path / "model").mkdir()  # The worker starts, and only then finds it empty.
    write(home, {"config.toml": f"embedding.model = '{no_model}'"})
    with hosted(APP, root) as served:
        served.health_when(lambda health, _: "embedding_model" in warnings_of(health))
        served.process.communicate(b"repair\n")
    assert consoles() == {
        ("quietwork serve", False),
        ("quietwork repair", False),
        ("quietwork_sidecar", False),
        ("quietwork_sidecar.embedding.worker", False),
    }


@windows_only("console windows")
def test_a_command_that_hands_over_opens_no_console_window(root, consoles):
    with hosted(MCP, root):
        assert (f"quietwork_sidecar.tools.mcp_server {root}", False) in consoles()


@windows_only("console windows")
def test_the_probe_detects_a_child_that_gets_a_console_window(consoles):
    careless = "import subprocess; subprocess.run([sys.executable, '-m', 'this'], stdout=-3)"
    subprocess.run([sys.executable, "-c", WITHOUT_A_CONSOLE + careless], check=True)
    assert consoles() == {("this", True)}


def test_every_call_that_starts_a_process_sets_its_console_options():
    """Research, which is refused on Windows, need not. Nor has Windows any process group."""
    starters = ("subprocess.", "asyncio.create_subprocess_", "anyio.open_proc", "anyio.run_proc")
    packages = ("runner", "sidecar", "desktop_shell", "proto/quietwork_proto")
    deciding = ("creationflags", "process_group", None)
    decides = {
        f"{path.name}:{call.lineno}": any(k.arg in deciding for k in call.keywords)
        for package in packages
        for path in (REPOSITORY / package).rglob("*.py")
        if path.parent.name != "research"
        for call in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(call, ast.Call) and ast.unparse(call.func).startswith(starters)
        if ast.unparse(call.func) != "subprocess.list2cmdline"
    }
    assert decides
    assert [location for location, decided in decides.items() if not decided] == []


@windows_only("Ctrl-Break")
def test_ctrl_break_is_a_request_to_stop(root, tmp_path):
    app = "import signal\ndef setup(workspace): signal.raise_signal(signal.SIGBREAK)\n"
    write(tmp_path, {"app.py": app})
    command = [*QUIETWORK, "serve", root, "--app", "app:setup"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert (done.returncode, b'"stopped"' in done.stderr) == (0, True)


@windows_only("TCP as its one transport")
def test_asking_for_a_unix_socket_gives_a_one_line_error(root, home, quietwork):
    write(home, {"config.toml": 'transport = "unix"'})
    assert 'Set transport = "tcp"' in quietwork.error("findings", status=1)
