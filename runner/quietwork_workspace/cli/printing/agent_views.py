"""Prints candidates, lessons, categories and questions."""

from collections.abc import Sequence

from quietwork.extension import pluralize
from quietwork_proto.v1 import control_pb2 as pb
from quietwork_server.cli.printing.output import details, relative, say, state, table, text

_DIFF_STYLES = {"+++": "bold", "---": "bold", "@@": "cyan", "+": "green", "-": "red"}


def show_candidates(candidates: Sequence[pb.Candidate]) -> None:
    if not candidates:
        say("No candidates.")
        return
    mixed = any(candidate.state != "pending" for candidate in candidates)
    table(
        ["Id", "Category", "State", "Candidate"],
        [(c.id, c.category, state(c.state) if mixed else "", c.summary) for c in candidates],
    )


def show_first_candidates(listing: pb.ListCandidatesResponse) -> None:
    show_candidates(listing.candidates)
    if listing.pending:
        say(
            f"{pluralize(listing.pending, 'candidate')}. No note has changed:"
            " `quietwork candidates show ID` gives the diff, and `accept ID` writes it."
        )


def show_candidate(candidate: pb.Candidate) -> None:
    details(
        [
            (f"Candidate {candidate.id}", candidate.summary),
            ("Category", candidate.category),
            ("State", state(candidate.state)),
            ("Reason", candidate.reason),
        ]
    )
    say()
    for line in candidate.diff.splitlines():
        say(line, style=next((s for mark, s in _DIFF_STYLES.items() if line.startswith(mark)), ""))


def show_lessons(lessons: Sequence[pb.Lesson]) -> None:
    for lesson in lessons:
        say(text(f"Lesson {lesson.id}", "bold"), f" ({lesson.category}) {lesson.text}")
    say("`quietwork lessons forget ID` undoes one." if lessons else "No lessons.")


def show_categories(categories: Sequence[pb.Category]) -> None:
    table(
        ["Category", "Grant", "Cadence", "Model", "Tokens today", "Pending", "Note"],
        [
            (
                c.name,
                state(c.grant),
                c.cadence,
                c.model,
                c.tokens_today or "",
                c.pending or "",
                c.note,
            )
            for c in categories
        ],
    )


def show_category(category: pb.Category) -> None:
    details(
        [
            ("Category", category.name),
            ("Grant", state(category.grant)),
            ("When", category.description),
            ("Scope", category.scope_summary),
            ("Sources", "\n".join(category.sources)),
            ("Model", category.model),
            ("Note", category.note),
        ]
    )


def show_questions(questions: Sequence[pb.Question]) -> None:
    for question in questions:
        say(text(f"Question {question.id}", "bold"), f" (lapses {relative(question.lapses_ms)})")
        say(question.text)
    say(
        "Answer with `quietwork questions answer ID once|always|deny`."
        if questions
        else "No questions."
    )
