"""Messages for `run.receive`: their stored form, the check of their type, and sending one."""

import json
import pickle
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from quietwork.checks import to_json
from quietwork.errors import InvalidInput, LimitReached, NotStorable
from quietwork.runs.claims import StoredStep
from quietwork.runs.model import UNFINISHED
from quietwork.runs.rows import Row
from quietwork.runs.transitions import WOKEN, Transaction, existing
from quietwork.values.arguments import originals_in, text_with_originals
from quietwork.values.codec import codec_of, plain_value
from quietwork.values.schemas import mismatch

MAX_MESSAGES = 100_000


class MessageText(str):
    """A message as it is stored: `{"value": …}`, in the form of a run's arguments."""


def message_text(value: Any) -> MessageText:
    if isinstance(value, MessageText):
        return value
    to_json(value, "value")  # So that an error names the right parameter.
    return MessageText(text_with_originals({"value": value}))


@dataclass(frozen=True, slots=True)
class Expected:
    """What one `receive` waits for."""

    schema: str
    """A JSON Schema. A sender checks against it, as it may not have the app's classes."""
    timeout: timedelta | None
    kind: Any = Any
    """The Python type, where the runner's process knows it."""

    def result_text(self, message: str) -> str:
        """The message as the `receive` stores it. Raises `InvalidInput` if it does not fit."""
        plain = plain_value(message)["value"]
        if problem := mismatch(self.schema, plain):
            raise InvalidInput(problem)
        if self.kind is Any:
            return to_json(plain, "value")
        codec = codec_of(self.kind)
        with suppress(NotStorable):  # The sender's own value has classes and time zones.
            if (originals := originals_in(message)) is not None:
                return codec.dump(originals["value"], "value")[0]
        return codec.dump(plain, "value")[0]

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker's type may not be one that can be pickled, or loaded by the runner."""
        kind = b""
        with suppress(Exception):
            kind = pickle.dumps(self.kind)
        return _unpickled, (self.schema, self.timeout, kind)


def _unpickled(schema: str, timeout: timedelta | None, kind: bytes) -> Expected:
    with suppress(Exception):
        return Expected(schema, timeout, pickle.loads(kind))
    return Expected(schema, timeout)


def send(tx: Transaction, run_id: str, name: str, text: str) -> Row:
    """The transition that stores a message, and queues the run if it is waiting for that one."""
    row = existing(tx, run_id)
    if row["state"] not in UNFINISHED:
        state = row["state"].replace("_", " ")
        raise InvalidInput(f'the run "{run_id}" has finished ({state}), so it takes no message.')
    if (position := row["sent"] or 0) >= MAX_MESSAGES:
        raise LimitReached(f"a run takes at most {MAX_MESSAGES:,} messages")
    schemas = json.loads(row["expects"] or "{}").get(name, ())
    problems = [mismatch(schema, plain_value(text)["value"]) for schema in schemas]
    if problems and all(problems):
        raise InvalidInput(f'the run is waiting for another type of "{name}": {problems[0]}')
    tx.add_step(row, StoredStep("", "message", name, str(text)), position)
    wakes = schemas and row["state"] == "waiting"
    return tx.update(row, {"sent": position + 1} | (WOKEN if wakes else {}))
