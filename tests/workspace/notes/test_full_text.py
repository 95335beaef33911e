"""Search by words, across spellings."""

from functools import partial

import pytest

from quietwork_workspace.notes.search import full_text, ranking
from support.notes import open_notes

PAGES = {
    "ru.md": "Там стоит зелёная ёлка. Мы читали книги.",
    "de.md": "Oben.\nDie Fußgänger warten vor der Haustür auf Herrn Müller.",
    "ch.md": "Frau Schroeder wohnt an der Strasse.",
    "ar.md": "ذَهَبَ الوَلَدُ إلى المدرسة",
    "pl.md": "Miasto Łódź jest duże.",
    "el.md": "Η θάλασσα είναι ήσυχη.",
    "en.md": "A pot, a cart and the documentation, among many other things that are here.",
    "Cartography.md": "Cartography.",
}
QUERIES = {
    "ru": ["елка", "книг", "ЁЛКА"],
    "de": ["Fussgänger", "Mueller", "muller", "Tür", "Fußg"],
    "ch": ["Schröder", "Straße"],
    "ar": ["الولد", "الى"],
    "pl": ["lodz"],
    "el": ["θαλασσα"],
    "en": ["docum", "documentat"],
}


@pytest.fixture
async def notes(root, clock):
    async with open_notes(root, clock) as notes:
        await notes.save(PAGES)
        yield notes


async def search(notes, query):
    await full_text.catch_up(notes.database)
    return await notes.database.read(partial(ranking.search, query=query, vector=None, limit=5))


async def test_a_word_is_found_by_another_spelling_and_by_a_part(notes):
    for page, queries in QUERIES.items():
        for query in queries:
            (hit,) = await search(notes, query)
            assert hit.page == f"{page}.md", query
            assert PAGES[hit.page].splitlines()[-1].endswith(hit.snippet.lstrip("…")), query
    assert await search(notes, "poet") == []


async def test_the_whole_word_comes_before_a_longer_one(notes):
    assert [hit.page for hit in await search(notes, "cart")] == ["en.md", "Cartography.md"]


async def test_a_word_that_is_taken_out_leaves_no_spelling_behind(notes):
    assert await search(notes, "Mueller")
    await notes.save({"de.md": "Niemand."})
    assert await search(notes, "Mueller") == await search(notes, "Fussgänger") == []
