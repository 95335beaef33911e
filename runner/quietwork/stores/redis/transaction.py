"""Optimistic transactions on Redis.

A rule (a function from `runs.transitions`) runs in Python against guessed answers to its reads.
`records.lua` applies the writes only if every guess was right. Otherwise it returns the real
answers, and the rule runs again. The guesses are usually right, so a change takes one round trip.
"""

import json
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, TypeAlias, TypeVar

from pydantic_core import from_json

from quietwork.durations import to_ms
from quietwork.runs.claims import Record, StoredStep
from quietwork.runs.model import UNFINISHED, State
from quietwork.runs.rate_limits import Rate
from quietwork.runs.rows import BLANK, LONG_ARGUMENTS, Row
from quietwork.runs.transitions import Counted, Relation
from quietwork.schedules.model import Schedule
from quietwork.schedules.rows import schedule_from, schedule_row

T = TypeVar("T")
Question: TypeAlias = tuple[str | int, ...]

BLANK_RECORD = BLANK | {"ticket": None, "finished_claim": None}
# A run counts as unchanged if these fields and the fields being written are. Comparing all fields
# would let a task function that logs constantly starve every change from another runner.
_VERSION_FIELDS = (
    "id",
    "state",
    "cause",
    "attempts",
    "crashes",
    "claims",
    "due",
    "ticket",
    "finished_claim",
    "follower",
    "children",
    "paused",
    "sent",
    "expects",
)


def row_of(text: str) -> Row:
    row: Row = BLANK_RECORD | from_json(text)
    if row["slot"] is not None:
        row["slot"] = int(row["slot"])
    return row


def _stored(fields: Row) -> Row:
    """Prepare fields for the script, which moves `long_arguments` to a separate key."""
    if len(fields.get("arguments", "")) <= LONG_ARGUMENTS:
        return dict(fields)
    return fields | {"arguments": "null", "long_arguments": fields["arguments"]}


def schedule_of(text: str | bool) -> Schedule | None:
    return schedule_from(json.loads(text)) if isinstance(text, str) else None


class Transaction(Generic[T]):
    """Records one rule's reads and writes, to be checked and applied by the script."""

    blank = BLANK_RECORD

    def __init__(
        self,
        rule: "Callable[[Transaction[T]], T]",
        now: int,
        runs: Mapping[str, Row],
        schedules: Mapping[str, str],
    ) -> None:
        """`runs` and `schedules` are the caller's best guess at what is stored."""
        self._rule, self.now, self._runs, self._schedules = rule, now, runs, schedules
        self._known_answers: dict[Question, Any] = {}

    def decide(self, predicted: dict[str, Row]) -> dict[str, Any]:
        """Run the rule, and return the operation to send.

        `predicted` has the runs as the earlier operations of the batch will leave them.
        """
        self._predicted, self._queued = predicted, Counter[str]()
        self._asked: dict[Question, Any] = {}
        self._writes: list[tuple[dict[str, Any], Any]] = []
        self._written: dict[str, Row] = {}
        self._error: Exception | None = None
        try:
            self._result = self._rule(self)
            predicted |= self._written
        except Exception as error:  # The error is raised only if the guesses behind it prove right.
            self._error, self._writes = error, []
        return {
            "op": "transact",
            "now": self.now,
            "questions": [(answer, *question) for question, answer in self._asked.items()],
            "writes": [write for write, _ in self._writes],
        }

    def learn(self, answers: Sequence[Any], rows: Sequence[Row]) -> None:
        """Remember the real answers after a wrong guess, for the next call of `decide`."""
        for question, answer in zip(self._asked, answers, strict=True):
            self._known_answers[question] = rows[answer] if type(answer) is int else answer

    def outcome(self, written: Sequence[Any], rows: Sequence[Row]) -> T:
        """Return the rule's result, after filling in the rows that its writes returned."""
        if self._error is not None:
            raise self._error
        for (_, returned), reply in zip(self._writes, written, strict=True):
            if isinstance(returned, list):
                returned += [rows[index] for index in reply]
            elif returned is not None:
                returned |= rows[reply[0]] | {"corrections": list(reply[1])}
        return self._result

    def get(self, run_id: str) -> Row | None:
        if run_id in self._written:
            return self._written[run_id]
        question = ("run", run_id)
        row = self._predicted.get(run_id) or self._known_answers.get(
            question, self._runs.get(run_id)
        )
        return self._expect_version(question, row)

    def unfinished_with_key(self, task: str, key: str) -> Row | None:
        return self._expect_version(
            question := ("key", task, key), self._known_answers.get(question)
        )

    def has(self, count: int, what: Counted, name: str = "") -> bool:
        if what == "queued":
            return self.has_runs(count - self._queued[name], ["queued"], [f"task:{name}"])
        if what == "unfinished_in_group":
            return self.has_runs(count, UNFINISHED, [f"run_group:{name}"])
        return bool(self._ask((what, count, name), False))

    def has_runs(self, count: int, states: Sequence[State], dimensions: Sequence[str]) -> bool:
        indexes = [f"{state}:0:{dimension}" for state in states for dimension in dimensions]
        return bool(self._ask(("runs", count, *indexes), count <= 0))

    def is_rate_limited(self, task: str, rate: Rate) -> bool:
        return bool(self._ask(("started", task, rate.starts - 1, self.now - rate.span), False))

    def insert(self, row: Row) -> Row:
        fields = {name: value for name, value in row.items() if value is not None}
        if "slot" in fields:
            fields["slot"] = str(fields["slot"])  # Lua's JSON keeps only 14 digits.
        self._queued[row["task"]] += row["state"] == "queued"
        self._written[row["id"]] = row
        self._write("insert", row, run=_stored(fields))
        return row

    def update(self, row: Row, changes: Row, *, quietly: bool = False) -> Row:
        if (run_id := row["id"]) not in self._written:
            expected = self._asked.setdefault(("run", run_id), {})
            expected |= {field: row[field] for field in (*_VERSION_FIELDS, *changes)}
            expected.pop("arguments", None)  # Long arguments are not in the record.
        self._written[run_id] = changed = row | changes
        # While a run is running its arguments cannot change, so the answer need not have them.
        lean = row["state"] == "running" and "state" not in changes and bool(row["arguments"])
        self._write(
            "update", changed, id=run_id, changes=_stored(changes), quietly=quietly, lean=lean
        )
        return changed

    def count_step(self, row: Row, changes: Row, *, quietly: bool = False) -> None:
        self.update(row, changes, quietly=quietly or row["state"] != "running")

    def amend(self, **changes: Any) -> None:
        """Add fields to the most recent update."""
        write, changed = next(w for w in reversed(self._writes) if w[0]["kind"] == "update")
        write["changes"] |= changes
        changed |= changes

    def update_all(
        self, states: Sequence[State], match: Row, changes: Row, *, delayed: bool = False
    ) -> list[Row]:
        rows: list[Row] = []
        self._write(
            "update_all", rows, states=states, match=match, changes=changes, delayed=delayed
        )
        return rows

    def update_related(
        self, rows: list[Row], tie: Relation, states: Sequence[State], changes: Row
    ) -> None:
        fields = {"tie": tie, "states": dict.fromkeys(states, True), "changes": changes}
        for index, (_, returned) in enumerate([*self._writes], 1):
            if returned is rows:  # `rows` is empty until Redis answers, so refer to the write.
                self._write("update_tied", None, after=index, **fields)
        for row in rows:
            self._write("update_tied", None, id=row["id"], **fields)

    def add_step(self, row: Row, step: StoredStep, position: int) -> None:
        name, text = step.list, json.dumps(step._replace(at=self.now))
        self._write("step", None, id=row["id"], list=name, position=position, text=text)

    def note_start(self, task: str, rate: Rate) -> None:
        self._write("start", None, task=task, at=str(self.now), keep=rate.starts)

    def forget_start(self, task: str, at: int) -> None:
        self._write("unstart", None, task=task, at=str(at))

    def append(self, row: Row, record: Record) -> None:
        log = [json.dumps([to_ms(at), text]) for at, text in record.log]
        self._write("append", None, id=row["id"], log=log, sections=record.sections)

    def add_correction(self, row: Row, text: str) -> None:
        self._write("correct", None, id=row["id"], text=text)

    def read_schedules(self, ids: Sequence[str]) -> list[tuple[Schedule | None, bool]]:
        return [
            (
                schedule_of(self._ask(("schedule", name), self._schedules.get(name, False))),
                self.has_runs(1, UNFINISHED, [f"schedule:{name}"]),
            )
            for name in ids
        ]

    def put_schedule(self, schedule_id: str, schedule: Schedule | None) -> None:
        text = schedule is not None and json.dumps(schedule_row(schedule))
        self._write("put_schedule", None, id=schedule_id, text=text)

    def _ask(self, question: Question, guess: Any) -> Any:
        return self._asked.setdefault(question, self._known_answers.get(question, guess))

    def _expect_version(self, question: Question, row: Row | None) -> Row | None:
        self._asked.setdefault(
            question, {field: row[field] for field in _VERSION_FIELDS} if row else False
        )
        return row or None

    def _write(self, kind: str, returned: Row | list[Row] | None, **fields: Any) -> None:
        self._writes.append(({"kind": kind, **fields}, returned))
