"""`schedules …`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from quietwork import InvalidInput
from quietwork_server.cli.commands.runs import report_run, wait_option
from quietwork_server.cli.options import F, Group, command, limit_option

if TYPE_CHECKING:
    from quietwork_server.cli.client import pb

schedule_id = click.argument("schedule_id", metavar="ID")


@click.group(cls=Group)
def schedules() -> None:
    """Create, inspect and manage schedules."""


def _apply_options(function: F, *options: Callable[[F], F]) -> F:
    for option in reversed(options):
        function = option(function)
    return function


def cadence_options(function: F) -> F:
    return _apply_options(
        function,
        click.option("--every", metavar="DURATION", help='An interval, such as "6h".'),
        click.option("--cron", metavar="EXPRESSION", help='Five fields, such as "0 9 * * MON".'),
        click.option("--at", metavar="TIME", help='One slot, such as "2030-01-31 09:00".'),
        click.option("--zone", help="With --cron: an IANA zone. Default: yours."),
        click.option("--initial-delay", metavar="DURATION", help="With --every: the first delay."),
        click.option(
            "--jitter-percent",
            type=click.IntRange(0, 100),
            help="With --every: the largest offset.",
        ),
        click.option("--start", metavar="TIME", help="No slot before this time."),
        click.option("--end", metavar="TIME", help="No slot after this time."),
    )


def schedule_options(function: F) -> F:
    return _apply_options(
        function,
        cadence_options,
        click.option("--title", help="The title of the schedule and its runs."),
        click.option("--catch-up/--no-catch-up", default=None, help="Run once for missed slots."),
        click.option(
            "--max-runs",
            type=click.IntRange(0, 10**9),
            metavar="N",
            help="Stop after N runs. 0 means no limit.",
        ),
    )


def pop_cadence(options: dict[str, Any], *, required: bool) -> "pb.Cadence | None":
    """Remove the cadence options from `options`, and return them as a message."""
    from quietwork.extension import in_zone, parse_instant, to_ms
    from quietwork_server.cli.client import pb

    names = ("every", "cron", "at", "zone", "initial_delay", "jitter_percent", "start", "end")
    given = {name: value for name in names if (value := options.pop(name)) is not None}
    if not given and not required:
        return None
    if len(given.keys() & {"every", "cron", "at"}) != 1:
        raise InvalidInput("give one of --every, --cron and --at")
    if "at" in given:
        given["once_ms"] = to_ms(parse_instant(given.pop("at"), "--at"))
    for name in given.keys() & {"start", "end"}:
        bound = in_zone(given.pop(name), given.get("zone"))
        given[f"{name}_ms"] = to_ms(parse_instant(bound or "", f"--{name}"))
    return pb.Cadence(**given)


def _call_and_show(method: str, request: Callable[[Any], Any]) -> None:
    from quietwork_server.cli.client import connect, pb
    from quietwork_server.cli.printing import output, run_views

    message = request(pb)
    with connect() as control:
        output.emit(getattr(control, method)(message), run_views.show_schedule)


@command("create", schedules)
@click.argument("task")
@click.argument("arguments_json", default="{}", metavar="[JSON]")
@click.option("--id", help="Your own id for it.")
@schedule_options
def create(**options: Any) -> None:
    """Schedule a task, with arguments as a JSON object."""
    create_schedule(**options)


def create_schedule(**options: Any) -> None:
    cadence = pop_cadence(options, required=True)
    options["max_runs"] = options["max_runs"] or None
    _call_and_show(
        "CreateSchedule", lambda pb: pb.CreateScheduleRequest(cadence=cadence, **options)
    )


@command("update", schedules)
@schedule_id
@click.argument("arguments_json", required=False, metavar="[JSON]")
@schedule_options
def update(schedule_id: str, **options: Any) -> None:
    """Change a schedule. Options that you omit keep their values."""
    cadence = pop_cadence(options, required=False)
    _call_and_show(
        "UpdateSchedule",
        lambda pb: pb.UpdateScheduleRequest(id=schedule_id, cadence=cadence, **options),
    )


@command("get", schedules)
@schedule_id
def get(schedule_id: str) -> None:
    """Show a schedule in words, with its next three slots."""
    _call_and_show("GetSchedule", lambda pb: pb.ScheduleRequest(id=schedule_id))


@command("pause", schedules)
@schedule_id
def pause(schedule_id: str) -> None:
    """Pause one schedule."""
    _call_and_show("PauseSchedule", lambda pb: pb.ScheduleRequest(id=schedule_id))


@command("resume", schedules)
@schedule_id
def resume(schedule_id: str) -> None:
    """Resume one schedule, from its next slot."""
    _call_and_show("ResumeSchedule", lambda pb: pb.ScheduleRequest(id=schedule_id))


@command("list", schedules)
@click.option("--task", help="Only this task's schedules.")
@limit_option()
def list_(task: str | None, limit: Callable[[], int | None]) -> None:
    """List schedules."""
    from quietwork_server.cli.client import all_pages, connect, pb
    from quietwork_server.cli.printing import output, run_views

    with connect() as control:
        request = pb.ListSchedulesRequest(task=task)
        found = all_pages(control.ListSchedules, request, "schedules", limit())
    output.emit(found, run_views.show_schedules)


@command("run-now", schedules)
@schedule_id
@wait_option
def run_now(schedule_id: str, wait: bool) -> None:
    """Submit one extra run, without changing the schedule."""
    from quietwork_server.cli.client import connect, pb

    with connect() as control:
        report_run(control, control.RunScheduleNow(pb.ScheduleRequest(id=schedule_id)), wait=wait)


@command("delete", schedules)
@schedule_id
def delete(schedule_id: str) -> None:
    """Delete a schedule. Its runs are kept."""
    from quietwork_server.cli.client import connect, pb
    from quietwork_server.cli.printing import output

    with connect() as control:
        deleted = control.DeleteSchedule(pb.ScheduleRequest(id=schedule_id))
    output.emit(deleted, lambda _: output.say(f"Deleted {deleted.id} ({deleted.title})."))


@command("preview", schedules)
@cadence_options
def preview(**options: Any) -> None:
    """Show a cadence in words, with its next three slots."""
    from quietwork_server.cli.client import connect, pb
    from quietwork_server.cli.printing import output, run_views

    cadence = pop_cadence(options, required=True) or pb.Cadence()
    with connect() as control:
        output.emit(control.PreviewCadence(cadence), run_views.show_preview)


COMMANDS = (schedules,)
