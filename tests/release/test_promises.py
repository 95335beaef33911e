"""A program written against a release keeps working. Each release's folder here never changes."""

from pathlib import Path

import pytest

from release.surface import PARTS, broken, described


@pytest.mark.parametrize("part", PARTS)
def test_what_was_released_is_only_added_to(part, root):
    current, records = {*PARTS[part](root)}, list(Path(__file__).parent.glob(f"*/{part}.txt"))
    assert records
    for record in records:
        assert broken({*record.read_text("utf-8").splitlines()}, current) == [], record.parent.name


@pytest.mark.parametrize(
    ("later", "breaks"),
    [
        (lambda page, limit=1, *, wait=False: None, False),
        (lambda page=None, limit=1: None, False),
        (lambda path, limit=1: None, True),
        (lambda page, limit=2: None, True),
        (lambda page, *, limit=1: None, True),
        (lambda page, wait=False, limit=1: None, True),
        (lambda page, limit=1, *, wait: None, True),
    ],
)
def test_a_change_to_a_signature_is_a_break_only_if_an_old_call_would_notice(later, breaks):
    released = {*described("f", lambda page, limit=1: None)}
    assert bool(broken(released, {*described("f", later)})) == breaks
