"""The `lessons` command group."""

from collections.abc import Callable

import click

from quietwork_server.cli.options import ID, command, limit_option


@click.group()
def lessons() -> None:
    """See and undo what the agent has learned from your rejections."""


@command("list", lessons)
@limit_option()
def list_(limit: Callable[[], int | None]) -> None:
    """List the kinds of change that are no longer offered."""
    from quietwork_server.cli.client import connect, pb
    from quietwork_server.cli.printing import output
    from quietwork_workspace.cli.printing import agent_views

    with connect() as control:
        found = control.ListLessons(pb.ListLessonsRequest()).lessons
    output.emit(found[: limit()], agent_views.show_lessons)


@command("forget", lessons)
@click.argument("lesson_id", metavar="ID", type=ID)
def forget(lesson_id: int) -> None:
    """Have that kind of change offered again, from its category's next run."""
    from quietwork_server.cli.client import connect, pb
    from quietwork_server.cli.printing import output

    with connect() as control:
        lesson = control.ForgetLesson(pb.ForgetLessonRequest(id=lesson_id))
    words = f"Forgot lesson {lesson.id}. {lesson.category} offers that again from its next run."
    output.emit(lesson, lambda _: output.say(words))


COMMANDS = (lessons,)
