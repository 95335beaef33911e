from hypothesis import given
from hypothesis import strategies as st

from quietwork_markdown.values.changes import changed_facts
from quietwork_markdown.values.number_words import in_digits, in_words


@given(st.integers(2, 10**12 - 1) | st.integers(2, 120))
def test_a_number_in_words_reads_back_as_itself(number):
    assert in_digits(in_words(str(number))) == str(number)


def test_a_number_of_several_words_changes_as_a_whole():
    said = "The hall seats {} guests."
    (fact,) = changed_facts(said.format("one hundred and ten"), said.format("two hundred and ten"))
    assert fact[:2] == ("one hundred and ten", "two hundred and ten")
    assert not changed_facts(said.format("sixty-two"), said.format("62"))
