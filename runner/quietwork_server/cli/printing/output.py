"""Prints tables, JSON, times and colours. Users' text is never read as markup or escape codes."""

import json
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, TypeVar

import click
from google.protobuf.message import Message
from rich.console import Console
from rich.table import Table
from rich.text import Text

from quietwork.extension import format_duration
from quietwork_server.cli.options import escape_controls, wants_json

T = TypeVar("T")

_COLOURS = {
    word: colour
    for words, colour in [
        ("completed ran caught_up ok accepted granted", "green"),
        ("running queued waiting pending", "cyan"),
        ("error failed timed_out problem refused revoked", "red"),
        ("paused over_budget stale ask", "yellow"),
        ("skipped cancelled no_work idle rejected", "dim"),
    ]
    for word in words.split()
}


def emit(value: T, for_people: Callable[[T], None]) -> None:
    """Print the value as JSON if `--json` was given, and otherwise with `for_people`."""
    if wants_json():
        click.echo(json.dumps(plain(value), indent=2))
    else:
        for_people(value)


def plain(value: Any) -> Any:
    """Convert protobuf messages to JSON values.

    Integers stay numbers, and unset fields are null.
    """
    if isinstance(value, Message):
        fields = {}
        for field in value.DESCRIPTOR.fields:
            unset = field.has_presence and not value.HasField(field.name)
            item = None if unset else plain(getattr(value, field.name))
            name = field.name.removesuffix("_json")
            fields[name] = item if name == field.name else json.loads(item or "null")
        return fields
    if hasattr(value, "items"):
        return {key: plain(item) for key, item in sorted(value.items())}
    if value is None or isinstance(value, str | int | float):
        return value
    return [plain(item) for item in value]


def console(*, stderr: bool = False) -> Console:
    # Do not wrap lines that go to a pipe: it has no width, and wrapping would defeat grep.
    piped = not (sys.stderr if stderr else sys.stdout).isatty()
    return Console(stderr=stderr, width=10_000 if piped else None, highlight=False, markup=False)


def text(value: object, style: str = "") -> Text:
    return value if isinstance(value, Text) else Text(escape_controls(str(value)), style=style)


def say(*parts: object, style: str = "") -> None:
    console().print(Text.assemble(*(text(part, style) for part in parts)), soft_wrap=True)


def state(word: str) -> Text:
    return text(word, _COLOURS.get(word, ""))


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table. Empty columns are left out, and only wide columns wrap."""
    cells = [[text(cell) for cell in row] for row in rows]
    used = [column for column in range(len(headings)) if any(row[column] for row in cells)]
    grid = Table(box=None, pad_edge=False, header_style="bold", show_header=any(headings))
    for column in used:
        short = max(row[column].cell_len for row in cells) <= 24
        grid.add_column(headings[column], no_wrap=short, overflow="fold")
    for row in cells:
        grid.add_row(*(row[column] for column in used))
    with (screen := console()).capture() as captured:
        screen.print(grid)
    lines = (line.rstrip() for line in captured.get().splitlines())
    # The legacy Windows console would print colour codes as text.
    click.echo("\n".join(lines), color=not screen.legacy_windows)


def details(pairs: Iterable[tuple[str, object]]) -> None:
    table(["", ""], [(text(name, "bold"), value) for name, value in pairs if value])


def moment(ms: int, *, seconds: bool = True) -> str:
    """Format a Unix time in milliseconds, in the user's time zone."""
    local = datetime.fromtimestamp(ms / 1000, UTC).astimezone()
    return f"{local:%Y-%m-%d %H:%M:%S}" if seconds else f"{local:%a %Y-%m-%d %H:%M}"


def relative(ms: int) -> str:
    """Format a Unix time in milliseconds as "in 5m" or "5m ago"."""
    if not ms:
        return ""
    away = ms / 1000 - time.time()
    if abs(away) < 1:
        return "now"
    return f"in {span(away * 1000)}" if away > 0 else f"{span(-away * 1000)} ago"


def span(ms: float) -> str:
    """Format a duration, rounded to its two largest units."""
    steps = ((86_400_000, 3_600_000), (3_600_000, 60_000), (1000, 1000), (0, 1))
    step = next(step for minimum, step in steps if ms >= minimum)
    return format_duration(timedelta(milliseconds=round(ms / step) * step))
