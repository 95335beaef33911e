"""The `once` command."""

import sys

import click

from quietwork_server.cli.options import FAILED, command, path_argument, wants_json

FINDINGS_SHOWN = 20


@command("once")
@path_argument
@click.option("--only", multiple=True, metavar="CATEGORY", help="Run only this one. May repeat.")
@click.option("--no-embeddings", is_flag=True, help="Embed nothing, and fetch no model.")
def once(only: tuple[str, ...], no_embeddings: bool) -> None:
    """Index, run each category that has work, report and exit."""
    from quietwork_server.cli.client import connect, pb
    from quietwork_server.cli.printing import health_views, output
    from quietwork_server.cli.printing.progress import showing_progress
    from quietwork_workspace.cli.printing import agent_views, note_views

    with connect() as control:
        with showing_progress(control):
            health = control.RunOnce(pb.RunOnceRequest(only=only, no_embeddings=no_embeddings))
        output.emit(health, health_views.show_health)
        if not wants_json():
            found = control.ListFindings(pb.ListFindingsRequest(page_size=FINDINGS_SHOWN))
            output.say()
            note_views.show_first_findings(found.findings, found.counts)
            offered = control.ListCandidates(pb.ListCandidatesRequest(page_size=FINDINGS_SHOWN))
            output.say()
            agent_views.show_first_candidates(offered)
            if questions := control.ListQuestions(pb.ListQuestionsRequest()).questions:
                output.say()
                agent_views.show_questions(questions)
    sys.exit(0 if health.healthy else FAILED)


COMMANDS = (once,)
