"""Notes in the encodings that people save them in."""

import pytest

from quietwork.errors import QuietworkError
from quietwork_server.decoding import NotText, decode

SAVED = [
    ("cp1250", "Spotkanie w środę.\n"),
    ("iso8859_2", "Książę pojechał do Gdańska, żeby zobaczyć żuraw.\n"),
    ("cp1254", "Yarın toplantı var.\n"),
    ("gb18030", "磨坊在河边。\n"),
    ("big5", "磨坊在河邊，每天磨麥子。\n"),
    ("cp932", "水車小屋は川のそばにある。\n"),
    ("koi8_r", "Мельница стоит у реки.\n"),
    ("cp1252", "It costs £5.\n"),
    ("utf-16-be", "\ufeffThe mill is in Łódź.\r\n"),
    ("utf-32-le", "\ufeffThe mill is in Łódź.\r\n"),
    ("utf-8", '%PDF-1.4 is a format, and \x1b[31m <meta charset="koi8-r"> is réd.\n'),
]


async def test_a_short_note_reads_right_and_an_accept_keeps_its_other_bytes(notes):
    await notes.save({f"{name}.md": f"{text}[[Kepe]]".encode(name) for name, text in SAVED})
    for name, text in SAVED:
        page = notes.root / f"{name}.md"
        assert decode(page.read_bytes()).text == f"{text}[[Kepe]]".removeprefix("\ufeff")
        edit = await notes.replacing(page.name, "[[Kepe]]", "[[Keep]]")
        await notes.review.accept(await notes.propose(edit))
        assert page.read_bytes() == f"{text}[[Keep]]".encode(name)


async def test_utf8_with_a_stray_byte_is_read_and_never_written(notes):
    await notes.save({"a.md": (data := "Zażółć gęślą [[Jaźń]] x".encode() + b"\xff")})
    assert await notes.broken() == {("a.md", "Jaźń")}
    with pytest.raises(QuietworkError, match="cannot be saved in its encoding"):
        await notes.review.accept(await notes.propose(await notes.replacing("a.md", "x", "y")))
    assert (notes.root / "a.md").read_bytes() == data


@pytest.mark.parametrize("data", [b"\x89PNG\r\n\x1a\n\0\0\0", bytes(100), b"\xff\xfe\0\xd8a\0"])
def test_a_file_that_is_not_text_is_refused(data):
    with pytest.raises(NotText):
        decode(data)
