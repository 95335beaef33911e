"""The `categories` and `questions` command groups."""

from collections.abc import Callable

import click

from quietwork_server.cli.commands.runs import report_run, wait_option
from quietwork_server.cli.options import ID, command, limit_option

category_name = click.argument("category")


@click.group()
def categories() -> None:
    """See and change what the agent may do, and how often."""


@click.group()
def questions() -> None:
    """Answer what the agent is waiting to be told."""


@command("list", categories)
@limit_option()
def list_categories(limit: Callable[[], int | None]) -> None:
    """List the categories, with their grants and cadences."""
    from quietwork_server.cli.client import connect, pb
    from quietwork_server.cli.printing import output
    from quietwork_workspace.cli.printing import agent_views

    with connect() as control:
        found = control.ListCategories(pb.ListCategoriesRequest()).categories
    output.emit(found[: limit()], agent_views.show_categories)


def _set_grant(category: str, grant: str) -> None:
    from quietwork_server.cli.client import connect, pb
    from quietwork_server.cli.printing import output
    from quietwork_workspace.cli.printing import agent_views

    with connect() as control:
        changed = control.SetGrant(pb.SetGrantRequest(category=category, grant=grant))
    output.emit(changed, agent_views.show_category)


@command("grant", categories)
@category_name
@click.option("--ask", is_flag=True, help="Have it ask before each run instead.")
def grant(category: str, ask: bool) -> None:
    """Let a category run, with the sources that it has now."""
    _set_grant(category, "ask" if ask else "granted")


@command("revoke", categories)
@category_name
def revoke(category: str) -> None:
    """Stop a category, and remove its task."""
    _set_grant(category, "revoked")


@command("cadence", categories)
@category_name
@click.argument("cadence")
def cadence(category: str, cadence: str) -> None:
    """Set a duration, a cron expression or words such as "daily at 9" in quietwork.toml."""
    from quietwork_server.cli.client import connect, pb
    from quietwork_server.cli.printing import output
    from quietwork_workspace.cli.printing import agent_views

    with connect() as control:
        changed = control.SetCadence(pb.SetCadenceRequest(category=category, cadence=cadence))
    output.emit(changed, agent_views.show_category)


@command("list", questions)
@limit_option()
def list_questions(limit: Callable[[], int | None]) -> None:
    """List the open questions."""
    from quietwork_server.cli.client import all_pages, connect, pb
    from quietwork_server.cli.printing import output
    from quietwork_workspace.cli.printing import agent_views

    with connect() as control:
        found = all_pages(control.ListQuestions, pb.ListQuestionsRequest(), "questions", limit())
    output.emit(found, agent_views.show_questions)


@command("answer", questions)
@click.argument("question_id", metavar="ID", type=ID)
@click.argument("answer", type=click.Choice(["once", "always", "deny"]))
@wait_option
def answer(question_id: int, answer: str, wait: bool) -> None:
    """Answer a question, and let its run go on."""
    from quietwork_server.cli.client import connect, pb

    with connect() as control:
        run = control.AnswerQuestion(pb.AnswerQuestionRequest(id=question_id, answer=answer))
        report_run(control, run, wait=wait)


COMMANDS = (categories, questions)
