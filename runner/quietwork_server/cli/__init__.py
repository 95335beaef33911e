"""The `quietwork` command. Each subcommand is a gRPC client, and imports only what it needs."""

import gc
import os
import sys

import click

from quietwork.extension import VERSION
from quietwork_server.cli.commands import background, health, runs, schedules, serve
from quietwork_server.cli.options import Group, check_store_option, store_option, workspace_option


@click.group(cls=Group, context_settings={"help_option_names": ["-h", "--help"]})
@workspace_option(hidden=False)
@store_option(hidden=False)
@click.version_option(VERSION, message="%(version)s")
def cli() -> None:
    """Keep a folder of Markdown notes indexed, and run background work on it."""
    check_store_option(click.get_current_context())


for module in (serve, health, runs, schedules, background):
    for command in module.COMMANDS:
        cli.add_command(command)


def main() -> None:
    # gRPC's C core would write to stderr, and would restart its threads in forked children.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    # For a pipe or a file, Windows would use its ANSI code page, which lacks most letters.
    encoding = "utf-8" if sys.platform == "win32" and not os.getenv("PYTHONIOENCODING") else None
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(encoding=encoding, errors="backslashreplace")
    # Imports and parsing create many objects but almost no cycles, so collect garbage rarely.
    gc.set_threshold(50_000)
    # On Windows, click would expand `*`, `~` and `$NAME` even inside quoted JSON and cron
    # expressions.
    cli(prog_name="quietwork", windows_expand_args=False)
