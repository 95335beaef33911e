"""How runs and schedules are printed for a person."""

from collections.abc import Sequence

from quietwork_proto.v1 import control_pb2 as pb
from quietwork_server.cli.printing.output import (
    details,
    moment,
    relative,
    say,
    span,
    state,
    table,
)

MAX_VALUE_LENGTH = 500


def show_runs(runs: Sequence[pb.Run]) -> None:
    if not runs:
        say("No runs.")
        return
    table(
        ["Id", "Title", "State", "Reason", "Attempts", "Runtime", "Created"],
        [
            (
                *(run.id, run.title, _state(run), run.reason, run.attempts),
                *(span(run.runtime_ms) if run.attempts else "", relative(run.created_ms)),
            )
            for run in runs
        ],
    )


def show_run(run: pb.Run) -> None:
    progress = run.progress
    counts = {"messages": run.messages, "tool calls": run.tool_calls, "tokens": run.tokens}
    details(
        [
            ("Run", run.id + " (it was there already)" * run.duplicate),
            ("Title", run.title),
            ("State", _state(run)),
            ("Waits for", run.waits_for),
            ("Reason", run.reason + (f", for {run.missed} missed" if run.missed else "")),
            ("Attempts", run.attempts),
            ("Created", moment(run.created_ms)),
            ("Due", run.due_ms and moment(run.due_ms)),
            ("Runtime", run.runtime_ms and span(run.runtime_ms)),
            ("Progress", progress.total and f"{progress.done:,} of {progress.total:,}"),
            ("Steps", run.steps and f"{run.steps:,}"),
            ("Children", run.children and f"{run.children:,}"),
            ("Unread messages", run.unread_messages and f"{run.unread_messages:,}"),
            ("Version", run.version if run.version > 1 else ""),
            ("Group", run.group),
            ("Parent", run.parent),
            ("Labels", ", ".join(f"{name}={value}" for name, value in sorted(run.labels.items()))),
            ("Arguments", _value(run.arguments_json)),
            ("Result", _value(run.result_json)),
            ("Sections", ", ".join(run.sections)),
            ("Used", ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)),
            *((f"Attempt {failure.attempt}", failure.error) for failure in run.failures[:-1]),
            ("Error", run.error),
        ]
    )


def show_change(run: pb.Run) -> None:
    progress = f" {run.progress.done}/{run.progress.total}" if run.progress.total else ""
    say(f"{run.id}  {run.title}  ", _state(run), progress)


def show_steps(steps: Sequence[pb.Step]) -> None:
    if not steps:
        say("No steps.")
        return
    table(
        ["When", "Kind", "Name", "Result"],
        [(moment(s.at_ms), s.kind, s.name, _value(s.result_json)) for s in steps],
    )


def show_log(entries: Sequence[pb.LogEntry]) -> None:
    for entry in entries:
        say(f"{moment(entry.at_ms)}  {entry.text}")


def show_schedules(schedules: Sequence[pb.Schedule]) -> None:
    if not schedules:
        say("No schedules.")
        return
    table(
        ["Id", "Title", "When", "Next", "Note"],
        [
            (
                *(s.id, "" if s.declared else s.title, s.description),
                *(
                    relative(s.next_slots_ms[0]) if s.next_slots_ms and not s.paused else "",
                    _note(s),
                ),
            )
            for s in schedules
        ],
    )


def show_schedule(schedule: pb.Schedule) -> None:
    limit = f" of {schedule.max_runs}" if schedule.max_runs else ""
    details(
        [
            ("Schedule", schedule.id),
            ("Title", schedule.title),
            ("When", schedule.description),
            ("Next", _slots(schedule.next_slots_ms)),
            ("Last slot", schedule.last_slot_ms and moment(schedule.last_slot_ms)),
            ("Runs", f"{schedule.run_count}{limit}"),
            ("Catch-up", "once" if schedule.catch_up else "none"),
            ("Arguments", _value(schedule.arguments_json)),
            ("Note", _note(schedule)),
        ]
    )


def show_preview(preview: pb.CadencePreview) -> None:
    slots = _slots(preview.next_slots_ms)
    details([("When", preview.description), ("Next", slots)])


def _state(run: pb.Run) -> object:
    word = state(run.state)
    return word.append(f" ({run.cause})", "dim") if run.cause else word


def _slots(instants: Sequence[int]) -> str:
    return "\n".join(f"{moment(ms)} ({relative(ms)})" for ms in instants)


def _note(schedule: pb.Schedule) -> str:
    notes = {
        "paused": schedule.paused,
        "its task is not registered": not schedule.registered,
        "no slots left": not schedule.next_slots_ms,
    }
    return ", ".join(note for note, applies in notes.items() if applies)


def _value(text: str) -> str:
    if text in ("{}", "null"):
        return ""
    return text if len(text) <= MAX_VALUE_LENGTH else f"{text[:MAX_VALUE_LENGTH]}…"
