"""Jobs in the system's real scheduler. Each test has its own id, and removes its job."""

import shutil
import subprocess
import sys
from uuid import uuid4

import pytest

from quietwork import Background
from support.skips import skip_missing

AWKWARD = """it's "50%" of $HOME\\ ; Заметки"""


def crontab():
    return subprocess.run(["crontab", "-l"], capture_output=True, text=True).stdout


@pytest.fixture
def job_id(tmp_path, monkeypatch):
    """An id for a job in cron, whose script is in a folder with an awkward name."""
    if sys.platform != "linux":
        pytest.skip("only Linux uses cron")
    if not shutil.which("crontab"):
        skip_missing("cron")
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / f"state {AWKWARD}"))
    for name in ("XDG_RUNTIME_DIR", "DBUS_SESSION_BUS_ADDRESS"):  # Then systemd is out of reach.
        monkeypatch.delenv(name, raising=False)
    yield (name := f"org.quietwork.test-{uuid4().hex[:12]}")
    Background(name, [sys.executable]).disable()
