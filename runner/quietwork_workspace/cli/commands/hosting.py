"""`once`, `serve`, `open`, `worker` and `mcp`."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from importlib.util import find_spec
from typing import Any, NoReturn

import click

from quietwork.errors import AlreadyOpen, InvalidInput
from quietwork_workspace.cli.base import FAILED, command, path_argument, wants_json, workspace_path

FINDINGS_SHOWN = 20

metrics_option = click.option("--metrics", metavar="[HOST:]PORT", help="Serve Prometheus metrics.")
exit_with_parent = click.option(
    "--exit-with-parent", is_flag=True, help="Stop when standard input closes."
)


@command("once")
@path_argument
@click.option("--only", multiple=True, metavar="CATEGORY", help="Run only this one. May repeat.")
@click.option("--no-embeddings", is_flag=True, help="Embed nothing, and fetch no model.")
def once(only: tuple[str, ...], no_embeddings: bool) -> None:
    """Index, run each category that has work, report and exit."""
    from quietwork_workspace.cli.client import connect, pb
    from quietwork_workspace.cli.printing import agent_views, output, views
    from quietwork_workspace.cli.printing.progress import showing_progress

    with connect() as control:
        with showing_progress(control):
            health = control.RunOnce(pb.RunOnceRequest(only=only, no_embeddings=no_embeddings))
        output.emit(health, views.show_health)
        if not wants_json():
            found = control.ListFindings(pb.ListFindingsRequest(page_size=FINDINGS_SHOWN))
            output.say()
            views.show_first_findings(found.findings, found.counts)
            offered = control.ListCandidates(pb.ListCandidatesRequest(page_size=FINDINGS_SHOWN))
            output.say()
            agent_views.show_first_candidates(offered)
            if questions := control.ListQuestions(pb.ListQuestionsRequest()).questions:
                output.say()
                agent_views.show_questions(questions)
    sys.exit(0 if health.healthy else FAILED)


@command("serve")
@path_argument
@exit_with_parent
@click.option("--app", metavar="MODULE:FUNCTION", help="Call this with the workspace first.")
@click.option("--no-notes", is_flag=True, help="Only a runner: no index, watcher or agent.")
@click.option("--attach", is_flag=True, help="If it is served already, print that line and exit.")
@click.option(
    "--concurrency", type=click.IntRange(1), metavar="N", help="Runs at once. Default: 3."
)
@metrics_option
def serve(
    exit_with_parent: bool, app: str | None, no_notes: bool, attach: bool, **options: Any
) -> None:
    """Run until stopped. Prints one line of JSON once it answers."""
    from quietwork_workspace.cli.serving import Stopper, guarded, load

    if no_notes and app is not None:
        raise InvalidInput("--app needs notes. For Python tasks alone, use `quietwork worker`.")
    stopper = Stopper(with_parent=exit_with_parent)
    try:
        if no_notes:
            from quietwork_workspace.ipc.worker import serve_without_notes

            stopper.serve(serve_without_notes(workspace_path(), **options))
        else:
            from quietwork_workspace.ipc.workspace import serve_workspace

            function = None if app is None else guarded(load(app, "--app"), app)
            stopper.serve(serve_workspace(workspace_path(), app=function, **options))
    except AlreadyOpen:
        from quietwork_proto import find_endpoint

        if not attach or (endpoint := find_endpoint(workspace_path())) is None:
            raise
        click.echo(endpoint.to_json())


@command("worker")
@click.argument("reference", metavar="MODULE:RUNNER")
@exit_with_parent
@metrics_option
def worker(reference: str, exit_with_parent: bool, metrics: str | None) -> None:
    """Host your own TaskRunner, for commands run in this folder."""
    from quietwork_workspace.cli.serving import Stopper, load

    stopper = Stopper(with_parent=exit_with_parent)
    from quietwork.runner import TaskRunner, offer_metrics
    from quietwork_workspace.ipc.worker import serve_worker

    if not isinstance(runner := load(reference, "worker"), TaskRunner):
        raise InvalidInput(f"worker: {reference} is a {type(runner).__name__}, not a TaskRunner")
    offer_metrics(runner, metrics)
    stopper.serve(serve_worker(runner, workspace_path()))


@command("open")
@path_argument
def open_() -> None:
    """Open the desktop shell."""
    from quietwork_workspace.process.state import existing_folder

    given = click.get_current_context().meta.get("workspace")
    folders = [] if given is None else [str(existing_folder(given))]
    _become("quietwork_shell", folders, extra="desktop", needs="PySide6")


@command("mcp")
@path_argument
def mcp() -> None:
    """Serve the agent tools to an MCP client, over stdio."""
    from quietwork_workspace.process.state import existing_folder

    root = existing_folder(workspace_path())
    _become("quietwork_sidecar.tools.mcp_server", [str(root)], extra="mcp", needs="mcp")


def _become(module: str, arguments: list[str], *, extra: str, needs: str) -> NoReturn:
    """Hand this process over to one of the packages that the runtime never imports."""
    if find_spec(needs) is None:
        raise InvalidInput(f"this needs the `{extra}` extra: install quietwork[{extra}]")
    # Without -P, a file in the current folder could pose as a module.
    command = [sys.executable, "-P", "-m", module, *arguments]
    if sys.platform == "win32":
        from quietwork_proto import windows

        # Windows has no exec. So the child shares our streams, our console if any, and our end.
        flags = 0 if windows.has_console() else windows.NO_WINDOW
        child = subprocess.Popen(
            command, stdin=sys.stdin, stdout=sys.stdout, stderr=sys.stderr, creationflags=flags
        )
        with suppress(OSError):  # It has gone already.
            windows.kill_when_this_process_exits(child.pid)
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # The child hears it too.
        sys.exit(child.wait())
    os.execv(sys.executable, command)


COMMANDS = (once, serve, open_, worker, mcp)
