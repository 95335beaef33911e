"""Options that all commands share, and the mapping from errors to messages and exit codes."""

import re
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import click

from quietwork import AlreadyOpen, InvalidInput, NotFound, QuietworkError
from quietwork_server.cli.notes_plugin import load_notes_plugin

F = TypeVar("F", bound=Callable[..., Any])

FAILED, BAD_USAGE, OPEN_ELSEWHERE = 1, 2, 3
_TAKE_STORE_OPTION = ("runs", "schedules", "why", "pause", "resume")
ID = click.IntRange(1, 2**62)

# Terminal control characters, and the Unicode marks that reverse the direction of text.
_CONTROL_CHARACTERS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def escape_controls(text: str) -> str:
    """Escape the characters that a terminal would interpret instead of printing."""
    return _CONTROL_CHARACTERS.sub(lambda found: ascii(found[0])[1:-1], text.replace("\r\n", "\n"))


class Group(click.Group):
    """A group that prints errors as one line, and includes the notes plug-in's commands.

    It imports the plug-in only to list commands, or to look up one that it does not have.
    """

    def list_commands(self, ctx: click.Context) -> list[str]:
        load_notes_plugin()
        return super().list_commands(ctx)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.commands:
            load_notes_plugin()
        return super().get_command(ctx, cmd_name)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except Exception as error:
            if (failure := _message_and_exit_code(error)) is None:
                raise
            click.echo(f"quietwork: {escape_controls(failure[0])}", err=True)
            ctx.exit(failure[1])


def _message_and_exit_code(error: Exception) -> tuple[str, int] | None:
    if isinstance(error, AlreadyOpen):
        return str(error), OPEN_ELSEWHERE
    if isinstance(error, QuietworkError):
        return str(error), BAD_USAGE if isinstance(error, InvalidInput | NotFound) else FAILED
    if isinstance(error, UnicodeError):
        return "an argument is not valid UTF-8", BAD_USAGE
    if "grpc" in sys.modules and isinstance(error, sys.modules["grpc"].RpcError):
        code, details = error.code().name, error.details()
        if code in ("UNAVAILABLE", "CANCELLED"):
            return "the runtime stopped before it had answered", FAILED
        return details, BAD_USAGE if code in ("INVALID_ARGUMENT", "NOT_FOUND") else FAILED
    return None


def _save_in_context(ctx: click.Context, parameter: click.Parameter, value: Any) -> None:
    if value:
        ctx.meta[parameter.name if parameter.name in ("json", "store") else "workspace"] = value


def workspace_option(*, hidden: bool) -> Callable[[F], F]:
    return click.option(
        "-w",
        "--workspace",
        metavar="PATH",
        help="The folder of notes. Default: the current one.",
        hidden=hidden,
        expose_value=False,
        callback=_save_in_context,
    )


def store_option(*, hidden: bool) -> Callable[[F], F]:
    return click.option(
        "--store",
        metavar="FILE",
        help="An app's own store, in place of a workspace, for `runs`, `schedules`, `why`, `pause`"
        " and `resume`.",
        hidden=hidden,
        expose_value=False,
        callback=_save_in_context,
    )


def path_argument(function: F) -> F:
    return click.argument("path", required=False, expose_value=False, callback=_save_in_context)(
        function
    )


def command(
    name: str, group: click.Group | None = None, **settings: Any
) -> Callable[[F], click.Command]:
    """A command that takes `--json`, and `-w` and `--store` after its name as well as before."""
    as_json = click.option(
        "--json", is_flag=True, help="Print JSON.", expose_value=False, callback=_save_in_context
    )
    make = (click.command if group is None else group.command)(name, context_settings=settings)

    def decorate(function: Callable[..., Any]) -> click.Command:
        if (name if group is None else group.name) in _TAKE_STORE_OPTION:
            function = store_option(hidden=True)(function)
        return make(as_json(workspace_option(hidden=True)(function)))

    return decorate


def limit_option(default: int | None = None) -> Callable[[F], F]:
    """Add `--limit`. Without it, JSON output lists everything and a table stops at `default`.

    The command receives a function, because `--json` may be parsed after this option.
    """
    note = f" A table stops at {default} by default." if default else ""

    def choose(
        ctx: click.Context, _: click.Parameter, value: int | None
    ) -> Callable[[], int | None]:
        return lambda: value or (None if wants_json() else default)

    return click.option(
        "--limit",
        type=click.IntRange(min=1),
        metavar="N",
        help=f"List at most N.{note}",
        callback=choose,
    )


def workspace_path() -> str:
    return str(click.get_current_context().meta.get("workspace", "."))


def store_path() -> str | None:
    return click.get_current_context().meta.get("store")


def check_store_option(ctx: click.Context) -> None:
    if "store" in ctx.meta and ctx.invoked_subcommand not in _TAKE_STORE_OPTION:
        raise InvalidInput(
            "--store goes only with `runs`, `schedules`, `why`, `pause` and `resume`."
        )


def wants_json() -> bool:
    return bool(click.get_current_context().meta.get("json"))
