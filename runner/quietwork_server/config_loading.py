"""Reads a TOML file into a pydantic model, and reports all mistakes at once with their lines."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from quietwork import InvalidInput
from quietwork.extension import unknown_name
from quietwork_server.decoding import NotText, decode

MAX_FILE_BYTES = 1_000_000
MAX_DEPTH = 50

M = TypeVar("M", bound=BaseModel)
Location = Sequence[str | int]

_BOOLEAN_WORDS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_KEY = r"""(?:[\w-]+|"[^"\n]*"|'[^'\n]*')"""
_DOTTED = rf"{_KEY}(?:\s*\.\s*{_KEY})*"
_LINE = re.compile(rf"\s*(?:(\[\[?)\s*({_DOTTED})\s*\]|({_DOTTED})\s*=)")


class ConfigError(InvalidInput):
    pass


class Section(BaseModel):
    # Validators are built on first use, so startup pays only for the config files that exist.
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _coerce_strings(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        kinds = {name: field.annotation for name, field in cls.model_fields.items()}
        return {name: _coerce(value, kinds.get(name)) for name, value in data.items()}


def _coerce(value: Any, kind: Any) -> Any:
    """Convert a string to the field's type where the meaning is clear, such as "yes" to True."""
    if not isinstance(value, str):
        return value
    word = value.strip().lower()
    if kind is bool:
        return _BOOLEAN_WORDS.get(word, value)
    if get_origin(kind) is Literal:
        return word
    if get_origin(kind) is list:
        return [value]
    is_count = kind is int or any(get_args(option)[:1] == (int,) for option in get_args(kind))
    return int(word) if is_count and re.fullmatch("[0-9]{1,18}", word) else value


def read_text(path: Path, label: str) -> str:
    """The file's text with normalized line endings, or an empty string if there is no file."""
    try:
        if not path.is_file():
            return ""
        if path.stat().st_size > MAX_FILE_BYTES:
            raise ConfigError(f"{label}: it is past the limit of 1 MB.")
        return re.sub(r"\r\n?", "\n", decode(path.read_bytes()).text)
    except OSError as error:
        raise ConfigError(f"{label}: it cannot be read: {error.strerror}.") from None
    except NotText as error:
        raise ConfigError(f"{label}: it is not text: {error}.") from None


def parse(text: str, label: str, model: type[M], context: Mapping[str, Any] | None = None) -> M:
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(_syntax_error(error, text, label)) from None
    except (RecursionError, ValueError):
        data = None
    if data is None or _too_deep(data):
        raise ConfigError(
            f"{label}: it is past the limit of {MAX_DEPTH} levels, or of a number's size."
        )
    try:
        return model.model_validate(data, context=context)
    except ValidationError as error:
        lines = _lines_of_keys(text)
        mistakes = sorted(
            (_line_of(problem["loc"], lines), _describe_problem(problem, model))
            for problem in error.errors(include_url=False)
        )
        text = "\n".join(f"{label}, line {line}: {mistake}" for line, mistake in mistakes[:20])
        raise ConfigError(text) from None


def validate_settings(values: Mapping[str, Any], model: type[M]) -> M:
    """Validate settings that are not in a file yet, so their errors have no line numbers."""
    try:
        return model.model_validate(dict(values))
    except ValidationError as error:
        problems = error.errors(include_url=False)
        raise InvalidInput(
            " ".join(_describe_problem(problem, model) for problem in problems)
        ) from None


def _too_deep(data: object) -> bool:
    level = [data]
    for _ in range(MAX_DEPTH + 1):
        groups = (
            v.values() if isinstance(v, dict) else v for v in level if isinstance(v, dict | list)
        )
        level = [value for group in groups for value in group]
    return bool(level)


def _syntax_error(error: Exception, text: str, label: str) -> str:
    problem, _, where = str(error).partition(" (at ")
    lines = text.rstrip("\n").split("\n")
    number = int(found[1]) if (found := re.match(r"line (\d+)", where)) else len(lines)
    line = lines[min(number, len(lines)) - 1]
    fix = ""
    if re.search("[“”‘’]", line):
        fix = ' Use straight quotes: "like this".'
    elif "\\" in line:
        fix = " Write a path with / or in 'single quotes'."
    elif re.search(r"=\s*(True|False|TRUE|FALSE|yes|no)\b", line):
        fix = " Write true or false."
    elif re.search(r"=\s*[^\s\"'\[{]", line):
        fix = ' Put text in quotes: "like this".'
    return f"{label}, line {number}: not valid TOML: {problem[0].lower()}{problem[1:]}.{fix}"


def _describe_problem(problem: Any, model: type[BaseModel]) -> str:
    location = [part for part in problem["loc"] if part != "[key]"]
    key = next((part for part in reversed(location) if isinstance(part, str)), "")
    if problem["type"] == "extra_forbidden":
        return unknown_name("setting", key, _settings_at(location[:-1], model))
    if problem["type"] == "value_error":
        message = str(problem["ctx"]["error"])
        return message if message.endswith((".", "?")) else f"{message}."
    if problem["type"] == "missing":
        return f"{key}: it is missing."
    if problem["type"] in ("model_type", "dict_type"):
        return f"{key}: expected a table of settings."
    expected = problem["msg"].replace("Input should be", "expected").replace("a valid", "a")
    expected = expected.replace("a integer", "a whole number").replace("a boolean", "true or false")
    return f"{key}: {expected[0].lower()}{expected[1:]}."


def _settings_at(location: Location, model: type[BaseModel]) -> list[str]:
    for part in location:
        if isinstance(part, str) and (field := model.model_fields.get(part)):
            pending = [field.annotation]
            while pending:
                kind = pending.pop()
                if isinstance(kind, type) and issubclass(kind, BaseModel):
                    model = kind
                pending += get_args(kind)
    return list(model.model_fields)


def _lines_of_keys(text: str) -> dict[tuple[str | int, ...], int]:
    lines: dict[tuple[str | int, ...], int] = {}
    table: tuple[str | int, ...] = ()
    repeats: dict[tuple[str | int, ...], int] = {}
    for number, line in enumerate(text.split("\n"), 1):
        if found := _LINE.match(line):
            path: tuple[str | int, ...]
            path = tuple(key.strip("\"'") for key in re.findall(_KEY, found[2] or found[3]))
            if found[1] == "[[":
                repeats[path] = repeats.get(path, -1) + 1
                path = (*path, repeats[path])
            table, path = (path, path) if found[1] else (table, table + path)
            for length in range(1, len(path) + 1):
                lines.setdefault(path[:length], number)
    return lines


def _line_of(location: Location, lines: Mapping[tuple[str | int, ...], int]) -> int:
    prefixes = (tuple(location[:length]) for length in range(len(location), 0, -1))
    return next((lines[prefix] for prefix in prefixes if prefix in lines), 1)
