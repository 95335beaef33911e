"""`--store`, and the commands that show steps and conditions."""

import json
from contextlib import nullcontext

import pytest
from click.testing import CliRunner

from quietwork import TaskRunner
from quietwork_server.cli import cli
from support.commands import serving


def command(*words, status=0):
    result = CliRunner().invoke(cli, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


@pytest.mark.parametrize("is_open", [False, True])
def test_runs_and_schedules_work_on_an_apps_own_store(tmp_path, is_open):
    app = TaskRunner(store := tmp_path / "runs.db")

    @app.task("shout")
    async def shout(run, text: str):
        return await run.step("upper", text.upper)

    def on_store(*words, status=0):
        return json.loads(command("--store", store, *words, "--json", status=status))

    with app.in_thread():
        done = on_store("runs", "submit", "shout", '{"text": "a"}', "--wait")
    with app.in_thread() if is_open else nullcontext():
        assert (done["result"], done["steps"]) == ("A", 1)
        assert 'step  upper  "A"' in command("runs", "steps", done["id"], "--store", store)
        assert json.loads(command("--store", store, "runs", "watch", done["id"], "--json")) == done
        later = ("--delay", "1h", "--dedupe-key", "k", "--on-duplicate", "replace")
        for text in "bc":
            run = on_store("runs", "submit", "shout", json.dumps({"text": text}), *later)
        assert (run["duplicate"], run["arguments"]) == (True, {"text": "c"})
        assert "the end of its delay" in command("--store", store, "runs", "get", run["id"])
        assert len(on_store("runs", "list")) == 2
        assert on_store("runs", "cancel", "--all") == {"cancelled": 1}
        assert on_store("runs", "wait", run["id"], status=1)["state"] == "cancelled"

        bounds = ("--zone", "UTC", "--start", "2100-01-01 09:00", "--end", "2100-01-02 09:00")
        made = on_store(
            "schedules", "create", "shout", '{"text": "d"}', "--cron", "0 9 * * *", *bounds
        )
        assert made["next_slots_ms"] == [made["cadence"]["start_ms"], made["cadence"]["end_ms"]]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--store", "typo.db", "runs", "list"], "there is no file typo.db"),
        (["--store", "typo.db", "health"], "goes only with `runs`, `schedules`"),
        (["--store", "typo.db", "-w", ".", "runs", "list"], "one of --store and --workspace"),
        (["--store", "redis://:secret@127.0.0.1", "runs", "list"], "takes no password"),
    ],
)
def test_a_wrong_store_option_is_reported_and_creates_no_file(
    tmp_path, monkeypatch, words, message
):
    monkeypatch.chdir(tmp_path)
    assert message in command(*words, status=2)
    assert not list(tmp_path.iterdir())


def test_a_condition_is_set_from_the_command_line(root, quietwork):
    (root / "app.py").write_text(
        "import quietwork\nrunner = quietwork.TaskRunner()\n"
        "runner.task('upload', needs=['online'])(lambda run: None)\n"
    )
    with serving("-w", root, "worker", "app:runner", cwd=root):
        run = quietwork.json("runs", "submit", "upload")
        assert run["waits_for"] == 'the condition "online"'
        assert 'upload: waiting for the condition "online".' in quietwork("health").output
        assert quietwork.json("conditions") == {"online": False}
        assert quietwork("conditions", "online", "true").output.split() == ["online", "true"]
        assert quietwork.json("runs", "wait", run["id"])["state"] == "completed"
