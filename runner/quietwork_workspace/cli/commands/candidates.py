"""The `candidates` command group."""

import sys
from collections.abc import Callable

import click

from quietwork_server.cli.options import (
    FAILED,
    ID,
    command,
    escape_controls,
    limit_option,
    wants_json,
)

candidate_ids = click.argument("ids", metavar="ID…", type=ID, nargs=-1, required=True)


@click.group()
def candidates() -> None:
    """Review the changes that the agent proposes."""


@command("list", candidates)
@click.option("--state", help="pending (the default), accepted, rejected, stale or all.")
@click.option("--category", help="Only this category's.")
@limit_option()
def list_(state: str | None, category: str | None, limit: Callable[[], int | None]) -> None:
    """List the pending candidates."""
    from quietwork_server.cli.client import all_pages, connect, pb
    from quietwork_server.cli.printing import output
    from quietwork_workspace.cli.printing import agent_views

    request = pb.ListCandidatesRequest(state=state, category=category)
    with connect() as control:
        found = all_pages(control.ListCandidates, request, "candidates", limit())
    output.emit(found, agent_views.show_candidates)


@command("show", candidates)
@click.argument("candidate_id", metavar="ID", type=ID)
def show(candidate_id: int) -> None:
    """Show a candidate's reason and diff."""
    from quietwork_server.cli.client import connect, pb
    from quietwork_server.cli.printing import output
    from quietwork_workspace.cli.printing import agent_views

    with connect() as control:
        found = control.GetCandidate(pb.CandidateRequest(id=candidate_id))
    output.emit(found, agent_views.show_candidate)


def _decide(method: str, word: str, ids: tuple[int, ...]) -> None:
    """Call `method` for each candidate. If one of several fails, carry on with the rest."""
    import grpc

    from quietwork_server.cli.client import connect, pb
    from quietwork_server.cli.printing import output

    done = []
    with connect() as control:
        for number in ids:
            try:
                done.append(getattr(control, method)(pb.CandidateRequest(id=number)))
            except grpc.RpcError as error:
                if len(ids) == 1:
                    raise
                click.echo(f"quietwork: {escape_controls(error.details() or '')}", err=True)
            else:
                if not wants_json():
                    output.say(f"{word} {number}: {done[-1].summary}")
    output.emit(done[0] if len(ids) == 1 else done, lambda _: None)
    sys.exit(0 if len(done) == len(ids) else FAILED)


@command("accept", candidates)
@candidate_ids
@click.option("--leave-out", metavar="PAGE", multiple=True, help="Do not change this page.")
@click.option("--edit", is_flag=True, help="Edit its pages' new text in $EDITOR first.")
def accept(ids: tuple[int, ...], leave_out: tuple[str, ...], edit: bool) -> None:
    """Write a candidate's edits to its pages."""
    if not (leave_out or edit):
        _decide("AcceptCandidate", "Accepted", ids)
    elif len(ids) > 1:
        raise click.UsageError("--leave-out and --edit take one candidate at a time.")
    else:
        from quietwork_server.cli.printing import output
        from quietwork_workspace.cli.amend_in_editor import accept_amended

        done = accept_amended(ids[0], leave_out, edit=edit)
        output.emit(done, lambda _: output.say(f"Accepted {done.id}: {done.summary}"))


@command("reject", candidates)
@candidate_ids
def reject(ids: tuple[int, ...]) -> None:
    """Turn a candidate down. It is not proposed again."""
    _decide("RejectCandidate", "Rejected", ids)


@command("undo", candidates)
@candidate_ids
def undo(ids: tuple[int, ...]) -> None:
    """Take an accept or a rejection back."""
    _decide("UndoCandidate", "Undid", ids)


COMMANDS = (candidates,)
