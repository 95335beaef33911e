"""`serve` and `worker`."""

import json
from typing import Any

import click

from quietwork import AlreadyOpen, InvalidInput
from quietwork_server.cli.notes_plugin import load_notes_plugin
from quietwork_server.cli.options import command, path_argument, workspace_path

metrics_option = click.option("--metrics", metavar="[HOST:]PORT", help="Serve Prometheus metrics.")
exit_with_parent = click.option(
    "--exit-with-parent", is_flag=True, help="Stop when standard input closes."
)


@command("serve")
@path_argument
@exit_with_parent
@click.option("--app", metavar="MODULE:FUNCTION", help="Call this with the workspace at startup.")
@click.option("--no-notes", is_flag=True, help="Only a runner: no index, watcher or agent.")
@click.option(
    "--attach", is_flag=True, help="If a runtime is running, print its endpoint and exit."
)
@click.option(
    "--background",
    is_flag=True,
    help="Work while the app is closed, and stop when it opens. Without a parent, stop when idle.",
)
@click.option(
    "--concurrency", type=click.IntRange(1), metavar="N", help="Runs at once. Default: 3."
)
@metrics_option
def serve(
    exit_with_parent: bool, app: str | None, no_notes: bool, attach: bool, **options: Any
) -> None:
    """Run until stopped. Prints its endpoint as JSON when it is ready."""
    from quietwork_server.cli.server_process import (
        ServerProcess,
        import_reference,
        wrap_app_function,
    )

    if no_notes and app is not None:
        raise InvalidInput("--app needs notes. For Python tasks alone, use `quietwork worker`.")
    if options["background"] and (reason := _reason_not_to_launch()):
        return _print_skipped(reason)
    server_process = ServerProcess(with_parent=exit_with_parent)
    until_idle = options["background"] and not exit_with_parent
    try:
        if no_notes:
            from quietwork_server.serving import serve_without_notes

            server_process.serve(serve_without_notes(workspace_path(), **options), until_idle)
        elif (notes := load_notes_plugin()) is None:
            raise InvalidInput("this install has no notes runtime. Use `serve --no-notes`.")
        else:
            function = (
                None if app is None else wrap_app_function(import_reference(app, "--app"), app)
            )
            server_process.serve(notes.serve(workspace_path(), app=function, **options), until_idle)
    except AlreadyOpen:
        from quietwork_proto import find_endpoint

        if options["background"]:
            return _print_skipped("app_open")
        if not attach or (endpoint := find_endpoint(workspace_path())) is None:
            raise
        click.echo(json.dumps(json.loads(endpoint.to_json()) | {"attached": True}))
    return None


def _reason_not_to_launch() -> str | None:
    """This is checked before the slow imports."""
    from quietwork_proto.endpoint import read_endpoint
    from quietwork_proto.paths import state_dir

    if not (state_dir(workspace_path()) / "runs.db").exists():
        return "no_store"
    return "app_open" if read_endpoint(workspace_path())[0] else None


def _print_skipped(reason: str) -> None:
    click.echo(json.dumps({"skipped": reason}))


@command("worker")
@click.argument("reference", metavar="MODULE:RUNNER")
@exit_with_parent
@metrics_option
def worker(reference: str, exit_with_parent: bool, metrics: str | None) -> None:
    """Serve your own TaskRunner to commands run in this folder."""
    from quietwork_server.cli.server_process import ServerProcess, import_reference

    server_process = ServerProcess(with_parent=exit_with_parent)
    from quietwork import TaskRunner
    from quietwork.extension import Extension
    from quietwork_server.serving import serve_worker

    if not isinstance(runner := import_reference(reference, "worker"), TaskRunner):
        raise InvalidInput(f"worker: {reference} is a {type(runner).__name__}, not a TaskRunner")
    Extension(runner).serve_metrics(metrics)
    server_process.serve(serve_worker(runner, workspace_path()))


COMMANDS = (serve, worker)
