"""How health, `why`, `doctor` and workers are printed for a person."""

from collections.abc import Sequence

from quietwork.extension import pluralize
from quietwork_proto.v1 import control_pb2 as pb
from quietwork_server.cli.printing.output import moment, relative, say, state, table, text


def show_health(health: pb.Health) -> None:
    table(
        ["Task", "Status", "Queued", "Dropped", "Errors", "Last run", "Next run", "Outcome"],
        [
            (
                *(task.name, state(task.status), task.queue_depth or "", task.dropped or ""),
                *(task.error_count or "", relative(task.last_run_ms), relative(task.next_run_ms)),
                state(task.last_outcome),
            )
            for task in health.tasks
        ],
    )
    verdict = text("Healthy", "green") if health.healthy else text("Unhealthy", "red")
    totals = f"{pluralize(health.task_count, 'task')}, {health.active_count} running"
    say(verdict, f": {totals}, {pluralize(health.error_count, 'error')}.")
    if (budget := health.budget).calls_today:
        say(
            f"Models today: {budget.calls_today:,} of {budget.calls_per_day:,} calls,"
            f" {budget.tokens_today:,} of {budget.tokens_per_day:,} tokens."
        )
    if health.paused:
        say("All background work is paused. Run `quietwork resume`.", style="yellow")
    for task in health.tasks:
        if task.error:
            say(text(f"{task.name}: ", "red"), task.error)
        elif task.paused:
            say(f"{task.name}: paused. Run `quietwork resume --task {task.name}`.")
        elif task.status == "running" and task.progress.total:
            say(f"{task.name}: {task.progress.done:,} of {task.progress.total:,} done.")
        elif task.waits_for:
            say(f"{task.name}: waiting for {task.waits_for}.")
        elif task.last_outcome == "failed":
            say(text(f"{task.name}: ", "red"), f"run `quietwork log --source-ref {task.name}`.")
    for warning in health.warnings:
        say(text(f"{warning.code}: ", "yellow"), f"{warning.message} {warning.next_step}")


def show_explanation(explanation: pb.Explanation) -> None:
    say(text(f"{explanation.task}: ", "bold"), explanation.summary)
    if explanation.HasField("next_slot_ms"):
        say(
            f"Next slot: {moment(explanation.next_slot_ms)} ({relative(explanation.next_slot_ms)})."
        )
    if explanation.slots:
        say()
        rows = [(moment(slot.at_ms), slot.text, slot.run_id) for slot in explanation.slots]
        table(["When", "What happened", "Run"], rows)


def show_checks(checks: Sequence[pb.Check]) -> None:
    table(
        ["Check", "Result", "Found"],
        [
            (c.name, state("ok" if c.ok else "problem"), f"{c.message} {c.next_step}".strip())
            for c in checks
        ],
    )


def show_workers(workers: Sequence[pb.Worker]) -> None:
    if not workers:
        say("This runner is on SQLite, so it is the only one.")
        return
    table(
        ["Host", "Pid", "Version", "State", "Heartbeat", "Running", "Tasks"],
        [
            (
                w.host,
                w.pid,
                w.version,
                "alive" if w.alive else text("dead", "red"),
                relative(w.heartbeat_ms),
                w.running,
                ", ".join(w.tasks),
            )
            for w in sorted(workers, key=lambda worker: (worker.host, worker.pid))
        ],
    )
