"""Which of a draft's names, numbers and dates are missing from its sources."""

import pytest

from quietwork_markdown.values.grounding import ungrounded_facts

SOURCES = """Gullhaven has 4,200 souls and twelve piers. Its harbourmaster is Edda Marsh.
Orla Venn founded the [[Lantern Guild]] on 1142-05-03, with 25 lamps. It met on 9 June 1150.
Café Zoë runs v1.2.3: see https://example.org/zoe. 灯台は三百人が守る。ランタンは30個。"""


@pytest.mark.parametrize(
    "draft",
    [
        "The town of Gullhaven has 4200 souls, 12 piers and twenty-five lamps.",
        "Four thousand two hundred live there. One of them is Harbourmaster Edda Marsh.",
        "Founded on May 3rd, 1142, it met in June 1150. Usually, Gullhaven's guilds meet.",
        "## Overview\n\n1. **Key Details:** Cafe Zoe runs 1.2.3.\n2. See https://example.org/zoe.",
        "Ships come, as ships do. Piers hold them.",
        "ランタンは３０個、灯台は三百人。",
    ],
)
def test_the_same_facts_in_other_words_are_grounded(draft):
    assert ungrounded_facts(draft, SOURCES) == []


@pytest.mark.parametrize(
    ("draft", "new"),
    [
        ("It is led by Tom Reed.", ["Tom", "Reed"]),
        ("Alfred leads it. Sally helps.", ["Alfred", "Sally"]),
        ("It is led by Edda Venn.", ["Edda Venn"]),
        ("It sells the iPhone to NASA.", ["iPhone", "NASA"]),
        ("It has 420 souls and runs 1.2.", ["420", "1.2"]),
        ("It has forty piers, and is the eighth port.", ["forty", "eighth"]),
        ("It was founded on 9 May 1142.", ["9 May 1142"]),
        ("It met on 1150-05-03, and in June 1142.", ["1150-05-03", "June 1142"]),
        ("It meets on Friday, in October.", ["Friday", "October"]),
        ("See https://example.org/guild.", ["https://example.org/guild"]),
        ("灯台は五百人が守る。ロンドンに40個。", ["40", "五百", "ロンドン"]),
    ],
)
def test_a_name_number_or_date_that_no_source_has_is_ungrounded(draft, new):
    assert ungrounded_facts(draft, SOURCES) == new
