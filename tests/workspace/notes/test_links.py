import json
import random
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from quietwork_markdown.dialects import Layout
from quietwork_markdown.parsing import parse_canvas, parse_page
from support.folders import copy_vault

CASES = json.loads((Path(__file__).parent / "cases/notes.json").read_text("utf-8"))["cases"]
DIALECTS = ("obsidian", "foam", "dendron", "logseq", "mkdocs", "plain")
BLOCK = "((60ab6d72-9ad0-429f-8673-d13e81a93f23))"


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
async def test_each_labelled_case_gives_its_expected_result(notes, case):
    await notes.save(case["files"])
    pages = await notes.pages()
    assert await notes.broken() == {tuple(pair) for pair in case["broken"]}
    assert all(pages[path].orphan for path in case.get("orphans", []))
    assert not any(pages[path].orphan for path in case.get("linked", []))
    kinds = {page.problem_kind for page in pages.values()} | {k[4] for k in await notes.links()}
    assert kinds >= set(case.get("kinds", []))
    assert not kinds & set(case.get("not_kinds", []))


async def test_a_label_in_brackets_is_no_wikilink(notes):
    await notes.save(
        {"a.md": "[[1]](b.md#top) [[2]](https://example.org) [[Gone]](sic)", "b.md": ""}
    )
    assert await notes.broken() == {("a.md", "Gone")}
    assert not (await notes.pages())["b.md"].orphan


async def test_a_logseq_block_may_be_in_an_org_page(notes):
    await notes.save({"logseq/config.edn": "{}", "pages/a.md": f"- {BLOCK}"})
    assert await notes.broken() == {("pages/a.md", BLOCK)}
    await notes.save({"pages/b.org": "* a block"})
    assert await notes.broken() == set()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252", "mac_roman"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
async def test_a_page_as_people_save_it_reads_like_a_clean_one(notes, encoding, newline):
    text = '---\nseat: "[[Café]]"\n---\n# Über\n\nSee [[Émile]] and [[#Über]].\n'
    await notes.save({"a.MD": text.replace("\n", newline).encode(encoding), "Cafe\u0301.md": ""})
    assert await notes.links() == {
        ("a.MD", "Café", "", 2, "ok", "Cafe\u0301.md"),
        ("a.MD", "Émile", "", 6, "broken_link", None),
        ("a.MD", "", "Über", 6, "ok", "a.MD"),
    }


PIECES = [
    *"[]()#|!^`\\<>$%\n\r-:'\"*&{}",
    "[[",
    "]]",
    "---\n",
    "a: ",
    "é",
    "\0",
    "((",
    "```",
    "    ",
]


@settings(max_examples=300)
@given(
    st.lists(st.sampled_from(PIECES) | st.text(max_size=3)).map("".join), st.sampled_from(DIALECTS)
)
def test_the_parser_never_raises_and_its_spans_are_in_the_text(text, dialect):
    for parse in (parse_page, parse_canvas):
        for link in parse("a.md", text, Layout(dialect)).links:
            assert 0 <= link.start <= link.end <= len(text)


@pytest.mark.parametrize("vault", ["kepano", "foam-docs", "mkdocs-docs", "dendron-site"])
async def test_fifty_links_broken_at_random_in_a_real_vault_are_all_found(notes, vault):
    copy_vault(vault, notes.root)
    await notes.index.sync()
    rows = await notes.rows(
        """SELECT path, start, end, target FROM links JOIN files ON files.id = source
        WHERE status = 'ok' AND reaches != source AND NOT soft AND end > 0 ORDER BY path, start"""
    )
    texts = {path: (notes.root / path).read_bytes().decode() for path in {row[0] for row in rows}}
    places = [
        (path, at, target)
        for path, start, end, target in rows
        if (at := texts[path].rfind(target.rpartition("/")[2] or "\0", start, end)) >= 0
        and texts[path].count(target.rpartition("/")[2], start, end) == 1
    ]
    chosen = random.Random(vault).sample(places, 50)
    for path, at, _ in sorted(chosen, reverse=True):
        texts[path] = f"{texts[path][:at]}zz{texts[path][at:]}"
    await notes.save(texts)
    expected = {(path, "{}{}zz{}".format(*target.rpartition("/"))) for path, _, target in chosen}
    assert await notes.broken() >= expected
