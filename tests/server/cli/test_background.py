"""`background …`, and `serve --background`."""

import json
import subprocess

import pytest

from quietwork_proto import control_pb2 as pb
from quietwork_proto import find_endpoint
from support.commands import QUIETWORK, Command, serving
from support.schedulers import crontab


def launch(root, *options):
    command = [*QUIETWORK, "serve", "--background", *options, root]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def test_a_workspace_is_enabled_launched_and_disabled(job_id, root):
    quietwork = Command(root)
    (root / "a.md").write_text("See [[b]].\n")
    assert quietwork.json("background", "status")["enabled"] is False
    try:
        status = quietwork.json("background", "enable", "--every", "1h")
        assert (status["scheduler"], status["command"][-1]) == ("cron", str(root))
        assert "not yet" in quietwork("background", "status").stdout
        assert launch(root) == {"skipped": "no_store"}
        quietwork("pause")
        run = quietwork.json("runs", "submit", "structural_maintenance")
        quietwork("resume")
        subprocess.run(status["command"], check=True, capture_output=True)
        run = quietwork.json("runs", "get", run["id"])
        assert (run["state"], run["ran_in_background"]) == ("completed", True)
    finally:
        assert "Nothing runs" in quietwork("background", "disable").stdout
    assert str(root.parent) not in crontab()


@pytest.mark.parametrize("says_so", ["at launch", "later"])
def test_a_background_runtime_gives_way_to_the_app(root, says_so):
    with serving("serve", "--no-notes", root):
        assert launch(root, "--no-notes") == {"skipped": "app_open"}
    options = ["--background"] * (says_so == "at launch")
    with serving("serve", "--no-notes", *options, root) as background:
        assert not background.control.RunUntilIdle(pb.RunUntilIdleRequest()).handed_over
        assert find_endpoint(root) is None
        with serving("serve", "--no-notes", "--attach", root) as app:
            assert find_endpoint(root) == app.endpoint != background.endpoint
            assert background.process.wait() == 0
