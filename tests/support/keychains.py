"""A real Secret Service of the test's own: GNOME Keyring, on a private session bus."""

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest

from support.skips import skip_missing

# The daemon is stopped when the test closes stdin.
_SESSION = """
printf password | gnome-keyring-daemon --foreground --unlock --components=secrets > /dev/null &
echo "$DBUS_SESSION_BUS_ADDRESS $!"
read -r _
kill -KILL $!
"""


@pytest.fixture
def keychain(monkeypatch):
    """Processes that the test starts use this keychain. `keyring` in this process must not."""
    if sys.platform != "linux":
        pytest.skip("only Linux has the Secret Service")
    if not (shutil.which("gnome-keyring-daemon") and shutil.which("dbus-run-session")):
        skip_missing("gnome-keyring")
    import secretstorage
    from jeepney.bus_messages import MatchRule, message_bus

    with tempfile.TemporaryDirectory() as home:
        command, pipe = ["dbus-run-session", "--", "sh", "-c", _SESSION], subprocess.PIPE
        environment = {"PATH": os.environ["PATH"], "HOME": home, "XDG_RUNTIME_DIR": home}
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment) as session:
            address, pid = session.stdout.readline().decode().split()
            monkeypatch.setenv("DBUS_SESSION_BUS_ADDRESS", address)
            monkeypatch.delenv("PYTHON_KEYRING_BACKEND", raising=False)
            with closing(secretstorage.dbus_init()) as bus:
                # To call it any sooner would have the bus start a second one, which is locked.
                bus.send_and_get_reply(message_bus.AddMatch(MatchRule(member="NameOwnerChanged")))
                is_up = message_bus.NameHasOwner("org.freedesktop.secrets")
                with bus.filter(MatchRule(member="NameOwnerChanged"), bufsize=99) as changes:
                    while not bus.send_and_get_reply(is_up).body[0]:
                        bus.recv_until_filtered(changes, timeout=60)
                yield SimpleNamespace(
                    folder=Path(home),
                    pid=int(pid),
                    lock=lambda: secretstorage.Collection(bus).lock(),
                )
