"""`trigger` and `runs …`."""

import json
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from quietwork import InvalidInput
from quietwork.extension import pluralize
from quietwork_server.cli.options import FAILED, command, limit_option, store_path, wants_json

if TYPE_CHECKING:
    from quietwork_server.cli.client import ControlStub, pb

run_id = click.argument("run_id", metavar="ID")
wait_option = click.option("--wait", is_flag=True, help="Wait until the run has finished.")
label_option = click.option(
    "--label", "labels", multiple=True, metavar="NAME=VALUE", help="May repeat."
)


@click.group()
def runs() -> None:
    """Submit, inspect and manage runs."""


def report_run(control: "ControlStub", run: "pb.Run", *, wait: bool) -> None:
    """Print a run, and exit with a status that reflects its state.

    If this command opened the workspace itself, it waits for the run even without `wait`, because
    no other process would execute it.
    """
    from quietwork_server.cli.client import opened_briefly, pb
    from quietwork_server.cli.printing import output, run_views
    from quietwork_server.cli.printing.progress import showing_progress

    should_wait = wait or (opened_briefly() and not run.due_ms)
    health = pb.Health() if store_path() else control.GetHealth(pb.GetHealthRequest())
    if should_wait and store_path():
        duplicate, run = run.duplicate, control.WaitRun(pb.RunRequest(id=run.id))
        run.duplicate = duplicate
    elif should_wait and opened_briefly() and run.task not in [task.name for task in health.tasks]:
        click.echo("Its task is the app's own, so the run waits until the app is open.", err=True)
    elif should_wait and run.state == "queued" and health.paused:
        click.echo(
            "All background work is paused, so the run waits for `quietwork resume`.", err=True
        )
    elif should_wait:
        with showing_progress(control):
            duplicate, run = (
                run.duplicate,
                control.WaitRun(pb.RunRequest(id=run.id, until_waiting=True)),
            )
        run.duplicate = duplicate
    output.emit(run, run_views.show_run)
    result = json.loads(run.result_json)
    agent_failed = (
        isinstance(result, dict) and "thread_id" in result and result.get("outcome") == "failed"
    )
    sys.exit(FAILED if agent_failed or run.state in ("failed", "timed_out", "cancelled") else 0)


@command("trigger")
@click.argument("task")
@click.option("--no-wait", is_flag=True, help="Do not wait if a runtime is running.")
def trigger(task: str, no_wait: bool) -> None:
    """Run a task now, whether or not it has work."""
    from quietwork_server.cli.client import connect, pb

    with connect() as control:
        report_run(control, control.Trigger(pb.TriggerRequest(task=task)), wait=not no_wait)


@command("submit", runs)
@click.argument("task")
@click.argument("arguments", default="{}", metavar="[JSON]")
@click.option("--id", help="Your own id. Submitting the same id again creates no new run.")
@click.option("--title", help="The title that lists show.")
@click.option("--priority", type=click.IntRange(0, 9), help="0 starts first. Default: 5.")
@click.option("--delay", metavar="DURATION", help="Start no sooner than this.")
@click.option("--dedupe-key", help="Return the unfinished run with this key, if there is one.")
@click.option(
    "--on-duplicate",
    type=click.Choice(["keep", "replace"]),
    help="With --dedupe-key: keep or replace the first run's arguments. Default: keep.",
)
@click.option("--group", help="The group to add the run to.")
@click.option("--parent", metavar="ID", help="The id of its parent run.")
@label_option
@click.option("--settings", type=click.File("rb"), help="A JSON file of settings, or - for stdin.")
@wait_option
def submit(
    arguments: str, labels: tuple[str, ...], settings: Any, wait: bool, **options: Any
) -> None:
    """Submit a run, with arguments as a JSON object."""
    from quietwork_server.cli.client import connect, pb
    from quietwork_server.decoding import decode

    request = pb.SubmitRunRequest(
        arguments_json=arguments,
        labels=_parse_labels(labels),
        settings_json=decode(settings.read()).text if settings else "",
        **options,
    )
    with connect() as control:
        report_run(control, control.SubmitRun(request), wait=wait)


@command("list", runs)
@click.option("--state", "states", multiple=True, help="Only this state. May repeat.")
@click.option("--task", help="Only this task.")
@click.option("--group", help="Only this group.")
@click.option("--parent", metavar="ID", help="Only this run's children.")
@click.option("--schedule", metavar="ID", help="Only this schedule's runs.")
@label_option
@click.option("--archived", "include_archived", is_flag=True, help="Include archived runs.")
@limit_option(50)
def list_(labels: tuple[str, ...], limit: Callable[[], int | None], **filters: Any) -> None:
    """List runs, newest first."""
    from quietwork_server.cli.client import all_pages, connect, pb
    from quietwork_server.cli.printing import output, run_views

    request = pb.ListRunsRequest(labels=_parse_labels(labels), **filters)
    with connect() as control:
        output.emit(all_pages(control.ListRuns, request, "runs", limit()), run_views.show_runs)


@command("get", runs)
@run_id
@click.option("--section", metavar="NAME", help="Print this section of its record instead.")
def get(run_id: str, section: str | None) -> None:
    """Show one run."""
    from quietwork_server.cli.client import connect, pb
    from quietwork_server.cli.printing import output, run_views

    with connect() as control:
        if section is None:
            output.emit(control.GetRun(pb.RunRequest(id=run_id)), run_views.show_run)
        else:
            found = control.ReadRunSection(pb.ReadRunSectionRequest(id=run_id, name=section))
            output.emit(found, lambda _: output.say(found.text))


@command("log", runs)
@run_id
@click.option("--offset", type=click.IntRange(0, 2**62), default=0, help="Start at this entry.")
@limit_option()
def log(run_id: str, offset: int, limit: Callable[[], int | None]) -> None:
    """Print a run's log."""
    from quietwork_server.cli.client import all_pages, connect, pb
    from quietwork_server.cli.printing import output, run_views

    request = pb.ReadRunLogRequest(id=run_id, offset=offset)
    with connect() as control:
        output.emit(all_pages(control.ReadRunLog, request, "entries", limit()), run_views.show_log)


@command("steps", runs)
@run_id
@limit_option(50)
def steps(run_id: str, limit: Callable[[], int | None]) -> None:
    """List a run's steps and children, oldest first."""
    from quietwork_server.cli.client import all_pages, connect, pb
    from quietwork_server.cli.printing import output, run_views

    with connect() as control:
        found = all_pages(control.ListRunSteps, pb.ListRunStepsRequest(id=run_id), "steps", limit())
    output.emit(found, run_views.show_steps)


@command("wait", runs)
@run_id
def wait_(run_id: str) -> None:
    """Wait until a run has finished."""
    from quietwork_server.cli.client import connect, pb

    with connect() as control:
        report_run(control, control.GetRun(pb.RunRequest(id=run_id)), wait=True)


@command("watch", runs)
@click.argument("run_id", metavar="[ID]", default="")
def watch(run_id: str) -> None:
    """Print each change to one run, or to all runs."""
    from quietwork_server.cli.client import connect, pb
    from quietwork_server.cli.printing import output, run_views

    with connect(running_only=True) as control:
        for run in control.WatchRuns(pb.RunRequest(id=run_id)):
            if wants_json():
                click.echo(json.dumps(output.plain(run)))
            else:
                run_views.show_change(run)


@command("cancel", runs)
@click.argument("run_id", metavar="[ID]", required=False)
@click.option("--group", help="Cancel this group's unfinished runs.")
@click.option("--all", "everything", is_flag=True, help="Cancel every unfinished run.")
def cancel(run_id: str | None, group: str | None, everything: bool) -> None:
    """Cancel one run, a group of runs, or all runs."""
    from quietwork_server.cli.client import connect, pb
    from quietwork_server.cli.printing import output, run_views

    if sum(map(bool, (run_id, group, everything))) != 1:
        raise InvalidInput("give one of ID, --group and --all")
    with connect() as control:
        if run_id:
            output.emit(control.CancelRun(pb.RunRequest(id=run_id)), run_views.show_run)
            return
        request = pb.CancelRunsRequest(group=group) if group else pb.CancelRunsRequest(all=True)
        done = control.CancelRuns(request)
    output.emit(done, lambda _: output.say(f"Cancelled {pluralize(done.cancelled, 'run')}."))


@command("retry", runs)
@run_id
@click.argument("arguments", required=False, metavar="[JSON]")
@wait_option
def retry(run_id: str, arguments: str | None, wait: bool) -> None:
    """Queue a failed, timed out, cancelled or incompatible run, with any new arguments."""
    from quietwork_server.cli.client import connect, pb

    with connect() as control:
        run = control.RetryRun(pb.RunRequest(id=run_id, arguments_json=arguments))
        report_run(control, run, wait=wait)


@command("pause", runs)
@run_id
def pause(run_id: str) -> None:
    """Pause a run and its children. A step in progress finishes."""
    from quietwork_server.cli.client import connect, pb
    from quietwork_server.cli.printing import output, run_views

    with connect() as control:
        output.emit(control.PauseRun(pb.RunRequest(id=run_id)), run_views.show_run)


@command("resume", runs)
@run_id
def resume(run_id: str) -> None:
    """Let a paused run continue."""
    from quietwork_server.cli.client import connect, pb
    from quietwork_server.cli.printing import output, run_views

    with connect() as control:
        output.emit(control.ResumeRun(pb.RunRequest(id=run_id)), run_views.show_run)


@command("send", runs, ignore_unknown_options=True)  # A value may be a negative number.
@run_id
@click.argument("name")
@click.argument("value", default="null", metavar="[JSON]")
def send(run_id: str, name: str, value: str) -> None:
    """Send a message to a run's `receive`. Text needs quotes, as in '"yes"'."""
    from quietwork_server.cli.client import connect, pb
    from quietwork_server.cli.printing import output

    with connect() as control:
        run = control.SendMessage(pb.SendMessageRequest(id=run_id, name=name, value_json=value))
    output.emit(run, lambda _: output.say("The message is stored."))


@command("correct", runs)
@run_id
@click.argument("text")
def correct(run_id: str, text: str) -> None:
    """Leave a correction for an unfinished run."""
    from quietwork_server.cli.client import connect, pb
    from quietwork_server.cli.printing import output

    messages = {
        "queued": "The correction is queued.",
        "finished": "The run has finished, so the correction was not kept.",
        "not_found": f'There is no run "{run_id}".',
    }
    with connect() as control:
        answer = control.CorrectRun(pb.CorrectRunRequest(id=run_id, text=text))
    output.emit(answer, lambda _: output.say(messages[answer.status]))
    sys.exit(0 if answer.status == "queued" else FAILED)


@command("describe", runs)
@click.argument("group")
def describe(group: str) -> None:
    """Describe a group's unfinished runs, for an agent's prompt."""
    from quietwork_server.cli.client import connect, pb
    from quietwork_server.cli.printing import output

    with connect() as control:
        answer = control.DescribeRunning(pb.DescribeRunningRequest(group=group))
    output.emit(answer, lambda _: output.say(answer.text))


def _parse_labels(labels: tuple[str, ...]) -> dict[str, str]:
    for label in labels:
        if "=" not in label:
            raise InvalidInput(f'--label: expected NAME=VALUE, got "{label}"')
    return dict(label.split("=", 1) for label in labels)


COMMANDS = (trigger, runs)
