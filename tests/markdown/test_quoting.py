"""Quoting a sentence of one page on another."""

import pytest

from quietwork_markdown.language.sentences import sentence_around
from quietwork_markdown.quoting import as_quotation


@pytest.mark.parametrize(
    ("text", "quoted"),
    [
        ('He said "Go." *The [[X]]* stood for $5. It fell.', "*The X* stood for $5."),
        ("# Top\nSo _it_ was `a*b` at [[X]].[^1] #tag ^id", r"So _it_ was `a*b` at X. \#tag"),
        ("> We came\n> to [[X]] late.\n", "We came to X late."),
        ("*It rained. We saw [[X]].* Then we slept.", "We saw X."),
        ("下雨了。我们到了[[X]]。然后睡了。", "我们到了X。"),
    ],
)
def test_a_quotation_is_a_whole_sentence_as_written(text, quoted):
    assert as_quotation(sentence_around(text, text.index("[[X"))) == quoted


def test_a_quotation_is_not_cut_inside_a_link():
    assert (
        sentence_around("Go. From [[A]] to [[St. Ives]] by sea. Stay.", 10)
        == "From [[A]] to [[St. Ives]] by sea."
    )
