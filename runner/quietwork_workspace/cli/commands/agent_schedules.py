"""The `schedules prompt` and `schedules research` commands."""

import json
from typing import Any

import click

from quietwork_server.cli.commands.schedules import create_schedule, schedule_options, schedules
from quietwork_server.cli.options import command

model_option = click.option("--model", metavar="PROFILE", help="One from your config.")


@command("prompt", schedules)
@click.argument("prompt", metavar="TEXT")
@click.option("--continuation", is_flag=True, help="Keep its conversation from run to run.")
@click.option("--may-schedule", is_flag=True, help="Let it create prompt tasks of its own.")
@model_option
@schedule_options
def prompt(
    prompt: str, continuation: bool, may_schedule: bool, model: str | None, **options: Any
) -> None:
    """Schedule an agent that is given this prompt."""
    mode = "continuation" if continuation else "isolated"
    arguments = {"prompt": prompt, "mode": mode, "model": model, "may_schedule": may_schedule}
    create_schedule(task="prompt", arguments_json=json.dumps(arguments), **options)


@command("research", schedules)
@click.argument("repository", type=click.Path(resolve_path=True))
@click.option("--file", "files", multiple=True, required=True, help="It may be edited. May repeat.")
@click.option("--command", required=True, help="What prints the metric. No shell reads it.")
@click.option("--metric", required=True, help='Its name, as in "loss: 0.31".')
@click.option(
    "--direction", type=click.Choice(["lower", "higher"]), required=True, help="Which is better."
)
@click.option("--goal", default="", help="What the agent should know or try.")
@click.option("--timeout", default="10m", metavar="DURATION", help="For the command. Default: 10m.")
@model_option
@schedule_options
def research(**options: Any) -> None:
    """Schedule experiments that improve a metric in a git repository."""
    names = ("repository", "files", "command", "metric", "direction", "goal", "timeout", "model")
    arguments = {name: options.pop(name) for name in names}
    create_schedule(task="research", arguments_json=json.dumps(arguments), **options)


COMMANDS = ()  # `command` has added both to `schedules`.
