"""Finding the names of pages in prose, in scripts with and without spaces."""

import pytest

from quietwork_markdown.language.mentions import NameFinder, first_mentions


@pytest.mark.parametrize(
    ("name", "meant", "not_meant"),
    [
        ("京都", "昨日は京都へ行きました。", "昨日は東京都へ行きました。"),
        ("タワー", "あのタワーへ行きました。", "あのタワーマンションへ行きました。"),
        ("서울", "어제 서울에서는 비가 왔습니다.", "어제 서울대학교에 갔습니다."),
        ("人工", "这个湖是人工挖出来的。", "我正在学习人工智能的课程。"),
        ("Java", "我们都用Java写代码。", "我们都用JavaScript写代码。"),
        ("Москва", "Это наша Москва, наш город.", "Это наша Москварека, наш путь."),
    ],
)
def test_a_name_is_not_found_inside_a_longer_word(name, meant, not_meant):
    for text in (meant, not_meant):
        names = NameFinder([name, "人工智能"]).names_in(text)
        assert (name in [found.name for found in first_mentions(text, names)]) == (text == meant)
