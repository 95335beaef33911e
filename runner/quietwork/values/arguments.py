"""A run's arguments as stored text. Its second line, if any, has the patches of each argument."""

import json
from contextlib import suppress
from typing import Any

from quietwork.checks import to_json
from quietwork.errors import InvalidInput
from quietwork.values.codec import plain_value, tagged, untagged
from quietwork.values.differences import is_plain

# In place of patches, from a process that did not know the task's annotations.
_ORIGINALS = "*"


class StoredArguments(dict[str, Any]):
    """Plain JSON values, which remember their text so that storing them again loses nothing."""

    text: str


def read_arguments(text: str) -> dict[str, Any]:
    plain: dict[str, Any] = {} if text == "{}" else plain_value(text)
    if "\n" not in text:
        return plain
    arguments = StoredArguments(plain)
    arguments.text = text
    return arguments


def arguments_text(arguments: object) -> str:
    """With no patches, unless they were stored with some."""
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
    """For a process that does not know the task. The one that runs it works out the patches."""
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
