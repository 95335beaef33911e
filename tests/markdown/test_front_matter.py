"""A mistake in front matter is reported on the line that has it."""

import pytest

from quietwork_markdown.front_matter import read_front_matter


@pytest.mark.parametrize(
    "mistake", ['crop: "barley', "crop:barley", "crops: [barley, oats", "crop: barley: winter"]
)
def test_a_mistake_is_placed_on_its_own_line_even_if_the_parser_notices_it_later(mistake):
    text = f"---\nfield: north\n{mistake}\nsown: March\nreaped: August\n---\n"
    matter = read_front_matter(text)
    assert matter.problem and text.count("\n", 0, matter.problem_at) == 2
