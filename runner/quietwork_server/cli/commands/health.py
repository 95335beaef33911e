"""`health`, `why`, `doctor`, `workers`, `conditions`, `pause` and `resume`."""

import json
import sys
from collections.abc import Callable

import click

from quietwork import AlreadyOpen, StorageError
from quietwork_server.cli.options import FAILED, command, limit_option, wants_json


@command("health")
@click.option("--watch", is_flag=True, help="Print it again at each change.")
def health(watch: bool) -> None:
    """Show the status of each task in the running runtime."""
    from quietwork_server.cli.client import connect, pb
    from quietwork_server.cli.printing import health_views, output

    with connect(running_only=True) as control:
        if not watch:
            output.emit(
                current := control.GetHealth(pb.GetHealthRequest()), health_views.show_health
            )
            sys.exit(0 if current.healthy else FAILED)
        for current in control.WatchHealth(pb.GetHealthRequest()):
            if wants_json():
                click.echo(json.dumps(output.plain(current)))
            else:
                click.clear()
                health_views.show_health(current)


@command("why")
@click.argument("task")
@click.option(
    "--limit", type=click.IntRange(1, 1000), default=10, metavar="N", help="Slots to show."
)
def why(task: str, limit: int) -> None:
    """Show what happened at a task's recent slots, and its next slot."""
    from quietwork_server.cli.client import connect, pb
    from quietwork_server.cli.printing import health_views, output

    with connect() as control:
        output.emit(
            control.Why(pb.WhyRequest(task=task, limit=limit)), health_views.show_explanation
        )


@command("doctor")
def doctor() -> None:
    """Check state, socket, watcher, sidecar and schedules."""
    from quietwork_server.cli.client import connect, pb
    from quietwork_server.cli.printing import health_views, output
    from quietwork_server.config_loading import ConfigError

    advice = {
        ConfigError: ("config", "Fix it, then run this again."),
        StorageError: ("state", ""),
        AlreadyOpen: ("socket", ""),
    }
    try:
        with connect() as control:
            checks = list(control.Doctor(pb.DoctorRequest()).checks)
    except (ConfigError, StorageError, AlreadyOpen) as error:
        name, next_step = next(entry for kind, entry in advice.items() if isinstance(error, kind))
        checks = [pb.Check(name=name, ok=False, message=str(error), next_step=next_step)]
    output.emit(checks, health_views.show_checks)
    sys.exit(0 if all(check.ok for check in checks) else FAILED)


@command("workers")
@limit_option()
def workers(limit: Callable[[], int | None]) -> None:
    """List the workers that share this runtime's Redis."""
    from quietwork_server.cli.client import all_pages, connect, pb
    from quietwork_server.cli.printing import health_views, output

    with connect(running_only=True) as control:
        found = all_pages(control.ListWorkers, pb.ListWorkersRequest(), "workers", limit())
    output.emit(found, health_views.show_workers)


@command("conditions")
@click.argument("name", required=False)
@click.argument("holds", type=click.BOOL, required=False, metavar="[true|false]")
def conditions(name: str | None, holds: bool | None) -> None:
    """List the running runtime's conditions, or set one."""
    from quietwork_server.cli.client import connect, pb
    from quietwork_server.cli.printing import output

    with connect(running_only=True) as control:
        if name is None or holds is None:
            known = dict(control.GetHealth(pb.GetHealthRequest()).conditions)
        else:
            known = dict(
                control.SetCondition(pb.SetConditionRequest(name=name, holds=holds)).conditions
            )
    shown = known if name is None else {name: known.get(name, False)}
    rows = [(each, json.dumps(value)) for each, value in sorted(shown.items())]
    output.emit(
        shown, lambda _: output.table(["", ""], rows) if rows else output.say("No conditions.")
    )


task_option = click.option("--task", help="Only this task, and the children of its runs.")


def _set_paused(paused: bool, task: str | None) -> None:
    from quietwork_server.cli.client import connect, pb
    from quietwork_server.cli.printing import output

    with connect() as control:
        current = control.SetPaused(pb.SetPausedRequest(paused=paused, task=task))
    what = "Background work" if task is None else f'The task "{task}"'
    output.emit(current, lambda _: output.say(f"{what} is {'paused' if paused else 'resumed'}."))


@command("pause")
@task_option
def pause(task: str | None) -> None:
    """Pause background work until `resume`. Running runs stop before their next step."""
    _set_paused(True, task)


@command("resume")
@task_option
def resume(task: str | None) -> None:
    """Let background work continue."""
    _set_paused(False, task)


COMMANDS = (health, why, doctor, workers, conditions, pause, resume)
