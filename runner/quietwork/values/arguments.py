"""A run's arguments as stored text.

The first line is plain JSON. A second line, if any, has each argument's patches (see `codec`).
"""

import json
from contextlib import suppress
from typing import Any

from quietwork.checks import to_json
from quietwork.errors import InvalidInput
from quietwork.values.codec import plain_value, tagged, untagged
from quietwork.values.differences import is_plain

# The key used in place of patches by a process that does not know the task's annotations.
_ORIGINALS = "*"


class StoredArguments(dict[str, Any]):
    """Arguments as plain JSON values, with their stored text so that patches are not lost."""

    text: str


def read_arguments(text: str) -> dict[str, Any]:
    plain: dict[str, Any] = {} if text == "{}" else plain_value(text)
    if "\n" not in text:
        return plain
    arguments = StoredArguments(plain)
    arguments.text = text
    return arguments


def arguments_text(arguments: object) -> str:
    """Serialize arguments. Patches are included only if the arguments were read with some."""
    if not isinstance(arguments, dict):
        raise InvalidInput(f"arguments: expected a JSON object, got {type(arguments).__name__}")
    if isinstance(arguments, StoredArguments) and arguments == plain_value(arguments.text):
        return arguments.text
    try:
        return to_json(arguments, "arguments")
    except InvalidInput:
        for name, value in arguments.items():
            to_json(value, f"arguments.{name}")
        raise


def text_with_originals(arguments: Any) -> str:
    """Serialize arguments without knowing the task's annotations.

    Each value that is not plain JSON is also stored with its class. The process that executes the
    run computes the patches from that.
    """
    if "\n" in (text := arguments_text(arguments)):
        return text
    originals = {}
    for name, value in arguments.items():
        with suppress(ValueError):
            if not is_plain(value):
                originals[name] = tagged(value)
    return f"{text}\n{json.dumps({_ORIGINALS: originals})}" if originals else text


def originals_in(text: str) -> dict[str, Any] | None:
    """The arguments as they were given, if the text is from `text_with_originals`."""
    if _ORIGINALS not in (notes := json.loads(text.partition("\n")[2] or "{}")):
        return None
    arguments: dict[str, Any] = plain_value(text)
    for name, data in notes[_ORIGINALS].items():
        with suppress(ValueError):  # Its class may exist only in the script that submitted it.
            arguments[name] = untagged(data)
    return arguments
