"""The `findings`, `dismiss`, `search` and `log` commands."""

import time
from collections.abc import Callable

import click

from quietwork import InvalidInput
from quietwork_server.cli.options import ID, command, limit_option


@command("findings")
@click.option("--kind", help="Only this kind, such as broken_link.")
@click.option("--page", help="Only this page, by its path from the root.")
@limit_option()
def findings(kind: str | None, page: str | None, limit: Callable[[], int | None]) -> None:
    """List what the agent has noticed."""
    from quietwork_server.cli.client import all_pages, connect, pb
    from quietwork_server.cli.printing import output
    from quietwork_workspace.cli.printing import note_views

    with connect() as control:
        request = pb.ListFindingsRequest(kind=kind, page=page)
        found = all_pages(control.ListFindings, request, "findings", limit())
    output.emit(found, note_views.show_findings)


@command("dismiss")
@click.argument("finding_id", metavar="ID", type=ID)
def dismiss(finding_id: int) -> None:
    """Hide a finding, for as long as it stays the same."""
    from quietwork_server.cli.client import connect, pb
    from quietwork_server.cli.printing import output

    with connect() as control:
        control.DismissFinding(pb.DismissFindingRequest(id=finding_id))
    output.emit({"dismissed": finding_id}, lambda _: output.say(f"Dismissed {finding_id}."))


@command("search", ignore_unknown_options=True)
@click.argument("words", metavar="TEXT", nargs=-1, required=True)
@click.option("--limit", type=click.IntRange(1, 1000), default=10, metavar="N", help="Default: 10.")
def search(words: tuple[str, ...], limit: int) -> None:
    """Find pages by their words and their meaning."""
    from quietwork_server.cli.client import connect, pb
    from quietwork_server.cli.printing import output
    from quietwork_workspace.cli.printing import note_views

    text = " ".join(words).encode(errors="replace").decode()
    with connect() as control:
        found = control.Search(pb.SearchRequest(text=text, limit=limit))
    output.emit(list(found.hits), note_views.show_hits)
    if found.notice:
        click.echo(found.notice, err=True)


@command("log")
@click.option("--page", help="Only this page, by its path from the root.")
@click.option("--kind", help="Only this kind, such as modified.")
@click.option("--event-source", help="Only user, system or autonomous_task.")
@click.option("--source-ref", help="Only this category or task.")
@click.option("--since", metavar="WHEN", help='A time, or a duration back from now such as "2d".')
@click.option("--until", metavar="WHEN", help="The same, for the end.")
@limit_option(50)
def log(
    since: str | None, until: str | None, limit: Callable[[], int | None], **filters: str | None
) -> None:
    """Show the event log, newest first."""
    from quietwork_server.cli.client import all_pages, connect, pb
    from quietwork_server.cli.printing import output
    from quietwork_workspace.cli.printing import note_views

    request = pb.ListEventsRequest(
        since_ms=_instant(since, "--since"),
        until_ms=_instant(until, "--until"),
        **filters,  # type: ignore[arg-type]
    )
    with connect() as control:
        events = all_pages(control.ListEvents, request, "events", limit())
    output.emit(events, note_views.show_events)


def _instant(text: str | None, option: str) -> int | None:
    from quietwork.extension import parse_duration, parse_instant, to_ms

    if text is None:
        return None
    try:
        return int((time.time() - parse_duration(text).total_seconds()) * 1000)
    except InvalidInput:
        return to_ms(parse_instant(text, option))


COMMANDS = (findings, dismiss, search, log)
