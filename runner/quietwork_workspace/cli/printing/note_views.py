"""Prints findings, search results and the event log."""

from collections.abc import Mapping, Sequence

from quietwork.extension import pluralize
from quietwork_proto.v1 import control_pb2 as pb
from quietwork_server.cli.printing.output import moment, say, state, table, text


def show_findings(findings: Sequence[pb.Finding]) -> None:
    if not findings:
        say("No findings.")
        return
    table(
        ["Id", "Kind", "Where", "Finding"],
        [(f.id, f.kind, f"{f.page}:{f.line}" if f.line else f.page, f.message) for f in findings],
    )


def show_first_findings(findings: Sequence[pb.Finding], counts: Mapping[str, int]) -> None:
    show_findings(findings)
    if total := sum(counts.values()):
        kinds = ", ".join(f"{count:,} {kind}" for kind, count in sorted(counts.items()))
        more = " `quietwork findings` lists them all." if total > len(findings) else ""
        say(f"{pluralize(total, 'finding')}: {kinds}.{more}")


def show_hits(hits: Sequence[pb.Hit]) -> None:
    if not hits:
        say("Nothing was found.")
    for hit in hits:
        say(text(hit.page, "bold"))
        say(f"    {hit.snippet}")


def show_events(events: Sequence[pb.Event]) -> None:
    if not events:
        say("No entries.")
        return
    table(
        ["Time", "Kind", "By", "Page", "What"],
        [
            (moment(e.at_ms), state(e.kind), e.source_ref or e.event_source, e.page, e.message)
            for e in events
        ],
    )
