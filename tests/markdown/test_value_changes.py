"""Finding the names, numbers and dates that changed between two versions of a text."""

import pytest

from quietwork_markdown.values.changes import (
    changed_facts,
    find_old_value,
    is_stated,
    value_replacements,
)


@pytest.mark.parametrize(
    ("sentence", "old", "new", "follows", "does_not"),
    [
        ("It is run by {} alone.", "Ann Lee", "Bob Lee", "Ask Dr Ann Lee.", "Mary Ann Lee ran."),
        ("It opens on {}.", "March 3, 2025", "March 9, 2025", "By March 3, 2025.", "March 3, 2024"),
        ("It opens on {}.", "March 3, 2025", "May 9, 2026", "By March 3, 2025.", "In May 2025."),
        ("Standup is on {}.", "Monday", "Tuesday", "Monday has the standup.", "Bins go on Monday."),
        ("The discount is {}% now.", "15", "20", "Members get 15% off.", "There are 15 members."),
        ("We ship {} today.", "v2.1", "v2.2", "Get v2.1 here.", "Get v2.10 here."),
        ("It weighs {} in all.", "2.5kg", "3.5kg", "All 2.5kg of it.", "All 12.5kg of it."),
    ],
)
def test_an_old_value_is_found_only_where_it_states_the_same_fact(
    sentence, old, new, follows, does_not
):
    (fact,) = changed_facts(sentence.format(old), sentence.format(new))
    assert [(follows[a:b], fact.new) for a, b in find_old_value(fact, follows)] == [(old, new)]
    assert list(find_old_value(fact, does_not)) == []


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("Tal’Doran", "Mor’Ketha"),
        ("O'Brien", "O'Neill"),
        ("Orla van Marsh", "Edda van Holt"),
        ("Orla van Marsh", "Edda de Vries"),
        ("Marsh & Venn", "Holt & Reed"),
        ("AT&T", "BT&S"),
        ("Rene\u0301e", "Zoe\u0308"),
    ],
)
def test_a_name_of_several_parts_changes_as_one_value(old, new):
    said = "We sold the mill to {}'s heirs last year.".format
    assert [fact[:2] for fact in value_replacements(said(old), said(new))] == [(old, new)]


def test_a_part_of_a_name_is_not_that_name():
    assert not is_stated("Doran", "at Tal'Doran") and not is_stated("Tal", "at Tal'Doran")
    assert is_stated("Arles", "près d'Arles") and is_stated("Tal'Doran", "Tal’Doran’s wall")


@pytest.mark.parametrize(
    ("old", "respelled", "changed"),
    [
        ("30", "thirty", "forty"),
        ("4200", "4,200", "4,300"),
        ("3 May 1142", "1142-05-03", "1142-05-04"),
        ("Jan 5, 2024", "January 5, 2024", "January 6, 2024"),
    ],
)
def test_a_value_that_is_only_spelled_another_way_has_not_changed(old, respelled, changed):
    said = "The toll of the old bridge was set at {} by the council.".format
    assert list(value_replacements(said(old), said(respelled))) == []
    assert [fact[:2] for fact in value_replacements(said(old), said(changed))] == [(old, changed)]


def test_a_long_repetitive_change_does_not_take_cubic_time():
    """Cubic time would be many minutes, and so would hit the test's timeout."""
    before = "It has 10 users. " * 1000
    assert [fact[:2] for fact in value_replacements(before, before.replace("10", "20"))] == [
        ("10", "20")
    ] * 1000
