"""Coverage-guided fuzzing of the parsers that are our own. `make fuzz` runs it."""

import sys
from contextlib import suppress

import atheris

with atheris.instrument_imports(include=["quietwork"]):
    from quietwork.cadences import parse_cadence
    from quietwork.durations import MILLISECOND, format_duration, parse_duration
    from quietwork.errors import InvalidInput
    from quietwork_markdown.dialects import Layout
    from quietwork_markdown.parsing import parse_page
    from quietwork_markdown.spans import Span, apply_spans, rebase_spans
    from quietwork_server.decoding import NotText, decode
    from quietwork_workspace.notes.index.link_rules import link_query
    from quietwork_workspace.notes.review.edits import EditConflict, field_spans, fields_of

DIALECTS = ("obsidian", "foam", "dendron", "logseq", "mkdocs", "plain")


def links(text, number):
    dialect = DIALECTS[number % len(DIALECTS)]
    for link in parse_page("a/b.md", text, Layout(dialect)).links:
        assert 0 <= link.start <= link.end <= len(text)
        f"{link.target}{link.fragment}".encode()
        link_query("a", link.target, link.style, dialect)


def durations(text, number):
    with suppress(InvalidInput):
        duration = parse_duration(text) // MILLISECOND * MILLISECOND
        assert abs(parse_duration(format_duration(duration)) - duration) < MILLISECOND
    with suppress(InvalidInput):
        parse_cadence(text)


def front_matter(text, number):
    page, value = f"---\n{text}\n---\nBody.\n", [text[:9], 3, True, ["[[A]]"]][number % 4]
    parse_page("a.md", page, Layout("plain")).title.encode()
    with suppress(EditConflict):
        edited, reverse = apply_spans(page, field_spans(page, {"a": value}))
        assert fields_of(edited)["a"] == value
        assert apply_spans(edited, reverse)[0] == page


def relocation(text, number):
    base, _, current = text.partition("|")
    span = Span(min(number % 8, len(base)), min(number % 8 + number // 8 % 4, len(base)), "")
    for start, end, _ in rebase_spans([span], base, current) or ():
        assert current[start:end] == base[span.start : span.end]


def one_input(data):
    with suppress(NotText):
        if len(data) > 2:
            (links, durations, front_matter, relocation)[data[0] % 4](
                decode(data[2:]).text, data[1]
            )


if __name__ == "__main__":
    atheris.Setup(sys.argv, one_input)
    atheris.Fuzz()
