"""The commands that send to, pause, resume and give new arguments to runs, and pause tasks."""

import json
from contextlib import ExitStack

import pytest
from click.testing import CliRunner

from quietwork import RunContext, TaskRunner
from quietwork_server.cli import cli
from support.commands import serving

APP = """
import quietwork
runner = quietwork.TaskRunner()

@runner.task("ask")
async def ask(run, page: str):
    return [page, await run.receive("copies", int)]
"""


class App:
    """An app with its own store, and the commands on that store."""

    def __init__(self, store):
        self.store, self.runner = store, TaskRunner(store)

        @self.runner.task("ask")
        async def ask(run: RunContext, page: str):
            return [page, await run.receive("copies", int)]

    def __call__(self, *words, status=0):
        words = [*words, "--store", str(self.store)]
        result = CliRunner().invoke(cli, words, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    def json(self, *words):
        return json.loads(self(*words, "--json"))

    def result_of(self, run_id):
        with self.runner.in_thread() as portal:
            return portal.call(self.runner.runs.wait, run_id, 60).result


async def waiting_run(runner):
    run = await runner.runs.submit("ask", {"page": "Keep.md"})
    async for seen in runner.runs.watch(run.id):
        if seen.state == "waiting":
            break
    return run.id


@pytest.fixture(params=["closed", "open"])
def app(request, tmp_path):
    """It has a run that is waiting for its message. `app.close()` quits it, if it is open."""
    app = App(tmp_path / "runs.db")
    with ExitStack() as stack:
        app.run = stack.enter_context(app.runner.in_thread()).call(waiting_run, app.runner)
        app.close = stack.close
        if request.param == "closed":
            app.close()
        yield app


def test_send_answers_a_waiting_run_and_refuses_what_it_cannot_take(app):
    assert 'the message "copies"' in app("runs", "get", app.run)
    assert 'waiting for the message "copies"' in app("why", "ask")
    assert "another type" in app("runs", "send", app.run, "copies", '"two"', status=2)
    assert "JSON" in app("runs", "send", app.run, "copies", "two", status=2)
    assert app("runs", "send", app.run, "copies", "-2") == "The message is stored.\n"
    app.close()
    assert app.result_of(app.run) == ["Keep.md", -2]
    assert "has finished" in app("runs", "send", app.run, "copies", "3", status=2)


def test_a_paused_run_keeps_its_message_and_takes_new_arguments(app):
    assert app.json("runs", "pause", app.run)["paused"]
    assert app.json("runs", "send", app.run, "copies", "2")["unread_messages"] == 1
    assert "1 run paused." in app("why", "ask")
    assert "JSON object" in app("runs", "retry", app.run, "[]", status=2)
    run = app.json("runs", "retry", app.run, '{"page": "Moat.md"}')
    assert (run["state"], run["paused"]) == ("queued", True)
    assert not app.json("runs", "resume", app.run)["paused"]
    app.close()
    assert app.result_of(app.run) == ["Moat.md", 2]


@pytest.mark.parametrize(
    ("option", "subject", "explanation"),
    [
        (["--task", "ask"], 'The task "ask"', "This task is paused."),
        ([], "Background work", "All background work is paused."),
    ],
)
def test_a_task_or_all_work_is_paused_in_an_apps_store(app, option, subject, explanation):
    assert app("pause", *option) == f"{subject} is paused.\n"
    app("runs", "send", app.run, "copies", "2")
    assert explanation in app("why", "ask")
    assert app.json("runs", "get", app.run)["state"] == "queued"
    assert app("resume", *option) == f"{subject} is resumed.\n"
    assert explanation not in app("why", "ask")
    app.close()
    assert app.result_of(app.run) == ["Keep.md", 2]


def test_the_same_commands_work_on_a_served_runner(root, quietwork):
    (root / "app.py").write_text(APP)
    with serving("-w", root, "worker", "app:runner", cwd=root):
        assert "ask" in quietwork.error("pause", "--task", "aks", status=2)
        quietwork("pause", "--task", "ask")
        run = quietwork.json("runs", "submit", "ask", '{"page": "Keep.md"}')["id"]
        assert "ask: paused. Run `quietwork resume --task ask`." in quietwork("health").output
        assert "page" in quietwork.error("runs", "retry", run, '{"page": 1}')
        quietwork("runs", "retry", run, '{"page": "Moat.md"}')
        quietwork("runs", "pause", run)
        quietwork("resume", "--task", "ask")
        quietwork("runs", "send", run, "copies", "2")
        assert quietwork.json("runs", "get", run)["attempts"] == 0
        quietwork("runs", "resume", run)
        assert quietwork.json("runs", "wait", run)["result"] == ["Moat.md", 2]
