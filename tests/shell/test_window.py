"""The desktop shell, tested against real runtimes."""

import os
import subprocess
from pathlib import Path

import psutil
import pytest

from quietwork import TaskRunner
from quietwork_proto import control_pb2 as pb
from quietwork_proto import find_endpoint
from quietwork_proto.paths import state_dir
from support.commands import QUIETWORK, serving
from support.folders import REPOSITORY, chain, write
from support.process_checks import assert_gone
from support.runtimes import IMPORTS, MAINTENANCE, NO_AGENT, PROPOSALS
from support.skips import skip_missing

try:
    from PySide6.QtCore import QObject, Qt, Signal
    from PySide6.QtNetwork import QNetworkInformation
    from PySide6.QtWidgets import QLabel
except ImportError as error:
    skip_missing(f"a system library for Qt ({error})")

from quietwork_shell import online_condition
from quietwork_shell.application import Application
from quietwork_shell.recent_folders import recent_folders

HOST = REPOSITORY / "tests/server/cli"


@pytest.fixture
def shell(qapp):
    yield (application := Application(qapp))
    application.shut_down()


@pytest.fixture
def until(qtbot):
    return lambda condition: qtbot.waitUntil(lambda: bool(condition()), timeout=60_000)


class FakeNetwork(QObject):
    """A fake `QNetworkInformation`, since a test cannot unplug the machine's network."""

    reachabilityChanged = Signal(object)
    now = QNetworkInformation.Reachability.Unknown

    def reachability(self):
        return self.now

    def become(self, name):
        self.now = QNetworkInformation.Reachability[name]
        self.reachabilityChanged.emit(self.now)


def show(window, view):
    window.show_view(window.views.index(view))
    return view


def tasks(window):
    return {task.name: task for task in window.health.table.rows.items}


@pytest.mark.afresh
def test_a_user_can_review_candidates_search_revoke_a_grant_and_close(shell, world, qtbot, until):
    write(world, {"quietwork.toml": f'categories.{IMPORTS}.sources = [{{ folder = "<b>x" }}]\n'})
    window = shell.open(world)
    inbox, page = window.inbox.candidates, world / "Places/Cinder Point.md"
    before = page.read_text()
    until(lambda: len(inbox.table.rows.items) == 8 and "<b>x" in window.inbox.question_text.text())
    assert {label.textFormat() for label in window.findChildren(QLabel)} == {
        Qt.TextFormat.PlainText
    }
    assert "[[Tidewatch Keep|The Watch]]" in inbox.detail.diff.toPlainText()
    window.activateWindow()
    until(inbox.table.hasFocus)
    qtbot.keyClick(inbox.table, "a")
    # The list may change before the reply comes, and until then keys are ignored.
    until(
        lambda: (
            len(inbox.table.rows.items) == 7 and inbox._last_decision.text().startswith("Accepted")
        )
    )
    assert "[[Tidewatch Keep|The Watch]]" in page.read_text()
    qtbot.keyClick(inbox.table, "u")
    until(
        lambda: len(inbox.table.rows.items) == 8 and inbox._last_decision.text().startswith("Undid")
    )
    assert page.read_text() == before
    inbox.table.selectAll()
    qtbot.keyClick(inbox.table, "r")
    until(lambda: not inbox.table.rows.items)
    window.inbox.answers["deny"].click()
    until(lambda: not window.inbox.question_text.isVisible())

    show(window, window.health)
    until(lambda: tasks(window)["indexing"].status == "idle")
    indexed = tasks(window)["indexing"].last_run_ms
    write(world, {"New.md": "A lighthouse."})
    until(lambda: tasks(window)["indexing"].last_run_ms > indexed)
    show(window, window.search).query.setText("lighthouse")
    until(lambda: [hit.page for hit in window.search.table.rows.items] == ["New.md"])
    until(lambda: "New.md" in [event.page for event in show(window, window.log).table.rows.items])

    until(lambda: show(window, window.agent).cards)
    card = window.agent.cards[PROPOSALS]
    for typed in ("often", "2h"):
        card.cadence.selectAll()
        qtbot.keyClicks(card.cadence, typed)
        qtbot.keyClick(card.cadence, Qt.Key.Key_Return)
        until(lambda typed=typed: card.error_label.isVisible() == (typed == "often"))
    assert "'often' is not a duration" in card.error_label.text()
    assert 'cadence = "2h"' in (world / "quietwork.toml").read_text()
    card.grant.activated.emit(2)
    show(window, window.health)
    until(lambda: PROPOSALS not in tasks(window))

    runtime = psutil.Process(window.connection.pid)
    processes = [runtime, *runtime.children()]
    shell.close(world)
    assert_gone(processes)
    assert shell.welcome.isVisible()
    assert recent_folders() == [world]


def test_a_decision_can_be_undone_before_the_list_has_reloaded(
    shell, world, qtbot, until, monkeypatch
):
    window = shell.open(world)
    inbox = window.inbox.candidates
    until(lambda: len(inbox.table.rows.items) == 8)
    window.activateWindow()
    until(inbox.table.hasFocus)
    monkeypatch.setattr(inbox.table, "load", lambda source: None)  # Simulates a slow reload.
    qtbot.keyClick(inbox.table, "r")
    until(lambda: inbox._last_decision.text() == "Rejected 1 candidate.")
    qtbot.keyClick(inbox.table, "u")
    until(lambda: inbox._last_decision.text() == "Undid 1 candidate.")


def test_a_user_can_filter_and_edit_candidates_forget_a_lesson_and_set_up_a_model(
    shell, root, home, qtbot, until
):
    typos = {"Harbour": "Harbuor", "Lantern": "Lantren", "Granary": "Granray", "Orchard": "Orchrad"}
    write(root, {f"{name}.md": "A place." for name in typos})
    text = "To\xa0" + ", ".join(f"[[{typo}]]" for typo in typos.values())
    config = "# Mine\n" + "".join(NO_AGENT.splitlines(True)[1:-1])
    config += f'categories.{MAINTENANCE}.cadence = "0 0 29 2 *"\n'  # No slot in mid-test.
    write(root, {"a.md": text, "b.md": "By [[Harbuor]].", "quietwork.toml": config})
    window = shell.open(root)
    inbox, lessons = window.inbox.candidates, window.inbox.lessons
    table = inbox.table
    until(lambda: len(table.rows.items) == 4)
    assert [table.heading_of(row) for row in range(4)] == ["Broken links  4", "", "", ""]
    window.activateWindow()
    until(table.hasFocus)
    qtbot.keyClick(table, "/")
    qtbot.keyClicks(inbox.filter, "harbuor")  # None of its letters is taken for a decision.
    assert [candidate.pages for candidate in table.rows.items] == [["a.md", "b.md"]]
    inbox.detail.pages.item(1).setCheckState(Qt.CheckState.Unchecked)
    assert "b.md" not in inbox.detail.diff.toPlainText()
    qtbot.keyClick(inbox.filter, Qt.Key.Key_Return)
    qtbot.keyClick(table, "e")
    until(lambda: not inbox.editor.text.isReadOnly())
    qtbot.keyClicks(inbox.editor.text, "<b>Go</b> ")
    inbox.editor.save.click()
    until(lambda: inbox._last_decision.text() == "Accepted 1 candidate.")
    assert (root / "a.md").read_text("utf-8") == f"<b>Go</b> {text}".replace("buor", "bour")
    assert (root / "b.md").read_text() == "By [[Harbuor]]."
    inbox.undo()
    until(lambda: inbox._last_decision.text() == "Undid 1 candidate.")
    assert (root / "a.md").read_text("utf-8") == text

    inbox.filter.clear()
    until(lambda: len(table.rows.items) == 4)
    table.select_group()
    inbox.decide("Reject")
    until(lambda: any("rejected 4 of" in lesson.text for lesson in lessons.table.rows.items))
    lessons.forget.click()
    until(lambda: not lessons.table.rows.items)

    until(lambda: show(window, window.agent).cards)
    card = window.agent.cards[IMPORTS]
    card.model.activated.emit(1)
    (form := card.model_form).model.setText("llama3.2")
    form.variable.setText("sk-secret")
    form.save.click()
    until(lambda: "the name of a variable" in form.error_label.text())
    form.variable.clear()
    form.save.click()
    until(lambda: card.model.currentText() == "local")
    window.agent.budget.click()
    window.agent.budget_form.limits["tokens_per_day"].setText("5000")
    window.agent.budget_form.save.click()
    until(lambda: window.connection.health.budget.tokens_per_day == 5000)
    card.add_source.click()
    card.source_form.source.setText("../in")
    card.source_form.save.click()
    until(lambda: "read the folder" in show(window, window.inbox).question_text.text())
    assert (root / "quietwork.toml").read_text().startswith(config)
    assert "secret" not in (home / "config.toml").read_text()

    runs = show(window, window.runs).table
    until(lambda: runs.rows.items)
    hidden = {c.title for n, c in enumerate(runs.rows.columns) if runs.isColumnHidden(n)}
    assert ("Tokens" in hidden, "State" in hidden) == (True, False)


def test_a_bad_config_and_a_dead_runtime_are_reported_and_recovered_from(
    shell, root, until, monkeypatch
):
    monkeypatch.setattr(online_condition, "network_information", lambda: None)
    write(root, {"quietwork.toml": "dialect = 3"})
    window, gone = shell.open(root), shell.open(root / "gone")
    until(lambda: "quietwork.toml, line 1: dialect" in window.message.text())
    until(lambda: "gone does not exist" in gone.message.text())
    gone.close()
    write(root, {"quietwork.toml": NO_AGENT})
    until(lambda: window.connection.is_open and not window.banner.isVisible())
    os.kill(first := window.connection.pid, 9)
    until(lambda: window.banner.isVisible() and "The runtime has stopped" in window.message.text())
    until(lambda: window.connection.pid != first and window.status.text() == "All quiet")
    until(lambda: window.connection.health.conditions.get("online"))  # It is sent again.


def test_an_attached_shell_manages_runs_and_schedules_and_loads_lists_by_page(
    shell, root, qtbot, until
):
    write(root, {**chain(250), "quietwork.toml": NO_AGENT.partition("\n")[2]})
    with serving("serve", root, "--app", "host_app:setup", cwd=HOST) as served:
        served.health_when(lambda _, tasks: tasks[MAINTENANCE].last_outcome)
        for _ in range(250):
            served.control.SubmitRun(pb.SubmitRunRequest(task="break", delay="1h"))
        window = shell.open(root)
        window.inbox.tabs.setCurrentIndex(1)
        for view, table in (
            (window.inbox, window.inbox.findings.table),
            (window.runs, window.runs.table),
        ):
            show(window, view)
            until(lambda table=table: len(table.rows.items) == 100)
            table.scrollToBottom()
            until(lambda table=table: len(table.rows.items) == 200)
            table.load(table._source)  # The end is reached while a refresh is in progress.
            table.scrollToBottom()
            until(lambda table=table: len(table.rows.items) >= 250)
        assert window.connection.pid == served.endpoint.pid
        until(lambda: "online" in window.connection.health.conditions)

        run = served.control.SubmitRun(pb.SubmitRunRequest(task="listen"))
        until(lambda: window.runs.table.rows.items[0].id == run.id)
        window.runs.table.selectRow(0)
        window.runs.detail.correction.setText("louder")
        window.runs.detail.correction.returnPressed.emit()
        until(lambda: window.runs.table.current.result_json == '"louder"')
        served.control.SubmitRun(
            pb.SubmitRunRequest(task="export", arguments_json='{"page":"<i>"}')
        )
        until(lambda: window.runs.table.rows.items[0].title == "export: <i>")
        window.runs.table.selectRow(0)
        until(lambda: window.runs.detail.log.toPlainText().endswith("exporting <i>"))

        schedules = show(window, window.schedules)
        schedules.open_form(None)
        (form := schedules.form).task.setCurrentText("export")
        form.kind.setCurrentText("Cron")
        form.when.setText("0 9 * * MON")
        until(lambda: form.preview.text().startswith("At 09:00 on Monday\nMon "))
        form.save.click()
        until(lambda: "rguments.page" in form.error_label.text())
        form.arguments.setText('{"page": "Keep.md"}')
        form.save.click()
        until(lambda: "export: Keep.md" in [s.title for s in schedules.table.rows.items])
        schedules.table.selectRow(0)
        schedules.pause.click()
        until(lambda: schedules.table.current.paused)

        shell.shut_down()
        assert served.control.GetHealth(pb.GetHealthRequest()).task_count


def test_a_run_shows_its_steps_children_and_waits(shell, root, qtbot, until, monkeypatch):
    monkeypatch.setattr(online_condition, "network_information", lambda: network)
    monkeypatch.setattr("quietwork_shell.views.run_list.MAX_STREAMED_ROWS", 50)
    (network := FakeNetwork()).become("Disconnected")
    write(root, {"quietwork.toml": NO_AGENT})
    with serving("serve", root, "--app", "album_app:setup", cwd=Path(__file__).parent) as served:
        request = pb.SubmitRunRequest(task="album", arguments_json='{"photos":120}')
        run = served.control.SubmitRun(request)
        window = shell.open(root)
        runs = show(window, window.runs)
        detail, steps, children = runs.detail, runs.detail.steps, runs.detail.child_runs
        until(lambda: run.id in [each.id for each in runs.table.rows.items])
        runs.table.selectRow([each.id for each in runs.table.rows.items].index(run.id))
        until(lambda: detail.status.text() == 'Queued · Waiting for the condition "online"')

        network.become("Unknown")
        waiting = "Running · 120 of 120 · <b>photos · Waiting for another run"
        until(lambda: detail.status.text() == waiting)  # Its children have flooded the list.
        assert (detail.bar.value(), len(steps.rows.items)) == (1000, 240)
        detail._tabs.setCurrentWidget(steps)
        until(lambda: steps.rows.items[-1].kind == "child")
        steps.scrollToTop()
        until(lambda: steps.rows.items[0].result_json == '"<i>0.jpg"')
        assert not steps.rows.items[150].kind  # That row has never been visible.
        steps.selectRow(1)
        steps.activated.emit(steps.currentIndex())
        until(lambda: detail.heading.text() == "upload: <i>0.jpg")
        assert detail.status.text() == 'Queued · Waiting for the condition "signed_in"'

        detail.up.click()
        until(lambda: detail.status.text() == waiting)
        detail._tabs.setCurrentWidget(children)
        until(lambda: children.rows.items)
        children.selectRow(0)
        qtbot.keyClick(children, Qt.Key.Key_Return)
        until(lambda: detail.heading.text() == "upload: <i>119.jpg")
        detail.up.click()
        until(lambda: detail.status.text() == waiting)
        detail._tabs.setCurrentWidget(children)
        until(lambda: children.rows.items)
        detail.cancel.click()
        until(lambda: {child.state for child in children.rows.items} == {"cancelled"})

        for reachability in ("Site", "Local"):
            for name in ("Online", "Disconnected"):
                network.become(name)
            until(lambda: window.connection.health.conditions.get("online") is False)
            network.become(reachability)
            until(lambda: window.connection.health.conditions.get("online"))


def test_runs_and_tasks_are_paused_and_resumed_and_say_what_they_wait_for(shell, root, until):
    old_app = TaskRunner(state_dir(root) / "runs.db")
    old_app.task("tidy")(lambda run, path: None)
    with old_app.in_thread() as portal:
        portal.call(old_app.pause, task="tidy")
        old = portal.call(old_app.runs.submit, "tidy", {"path": "Old"})

    def select(table, key, value):
        until(lambda: value in [getattr(item, key) for item in table.rows.items])
        table.selectRow([getattr(item, key) for item in table.rows.items].index(value))

    def state_in(table):
        return table.currentIndex().siblingAtColumn(1).data()

    write(root, {"quietwork.toml": NO_AGENT})
    with serving("serve", root, "--app", "album_app:setup", cwd=Path(__file__).parent) as served:
        request = pb.SubmitRunRequest(task="tidy", arguments_json='{"folder":"New"}')
        run, window = served.control.SubmitRun(request), shell.open(root)
        runs, detail, health = window.runs.table, window.runs.detail, window.health
        show(window, window.runs)
        select(runs, "id", run.id)
        until(lambda: detail.status.text() == "Queued · Waiting for the task to be resumed")

        select(show(window, health).table, "name", "tidy")
        assert (state_in(health.table), health.pause_task.text()) == ("Paused", "Resume task")
        health.pause_task.click()
        until(lambda: state_in(health.table) == "Running")

        show(window, window.runs)
        until(lambda: len(detail.steps.rows.items) == 1)
        detail.pause.click()
        until(lambda: detail.pause.text() == "Resume")
        served.control.CorrectRun(pb.CorrectRunRequest(id=run.id, text="go on"))
        until(lambda: detail.status.text() == state_in(runs) == "Paused")
        assert len(detail.steps.rows.items) < 3
        detail.pause.click()
        until(lambda: detail.status.text() == 'Waiting for the message "delete"')
        message = pb.SendMessageRequest(id=run.id, name="delete", value_json="true")
        served.control.SendMessage(message)
        until(lambda: detail.status.text() == "Completed")
        assert not detail.pause.isEnabled()

        select(runs, "id", old.id)
        until(lambda: state_in(runs) == "Incompatible" and "folder" in detail.status.text())
        assert detail.retry.isEnabled()

        show(window, health).pause_task.click()
        until(lambda: state_in(health.table) == "Paused")
        assert [task.name for task in tasks(window).values() if task.paused] == ["tidy"]


def test_sigterm_ends_the_shell_and_its_runtime(root, until):
    write(root, {"quietwork.toml": NO_AGENT})
    with subprocess.Popen([*QUIETWORK, "open", root], stderr=subprocess.PIPE) as process:
        until(lambda: find_endpoint(root))
        runtime = psutil.Process(find_endpoint(root).pid)
        process.terminate()
        assert b"Traceback" not in process.communicate()[1]
    assert process.returncode == 0
    assert_gone([runtime])


@pytest.mark.parametrize(
    ("platform", "message"), [("", "there is no display"), ("none", "no window can be opened")]
)
def test_with_no_display_the_shell_exits_with_a_one_line_error(root, platform, message):
    screens = {"DISPLAY": "", "WAYLAND_DISPLAY": "", "QT_QPA_PLATFORM": platform}
    done = subprocess.run(
        [*QUIETWORK, "open", root], capture_output=True, text=True, env=os.environ | screens
    )
    (line,) = done.stderr.splitlines()
    assert (done.returncode, message in line) == (1, True)


@pytest.mark.parametrize("name", ["workspace.db", "checkpoints.db"])
def test_the_window_offers_to_repair_a_damaged_database(shell, world, until, name):
    write(state_dir(world), {name: b"garbage" * 999})
    window = shell.open(world)
    until(window.repair.isVisible)
    assert "Your notes are not affected" in window.message.text()
    window.repair.click()
    until(lambda: len(window.inbox.candidates.table.rows.items) == 8)
    assert f"{name} was damaged" in window.message.text()
    assert not window.repair.isVisible()
