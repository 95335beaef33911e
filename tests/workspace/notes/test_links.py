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
    assert (orphans := await notes.orphans()) >= set(case.get("orphans", []))
    assert orphans.isdisjoint(case.get("linked", []))
    kinds = {page.problem_kind for page in pages.values()} | {k[4] for k in await notes.links()}
    assert kinds >= set(case.get("kinds", []))
    assert not kinds & set(case.get("not_kinds", []))


async def test_a_label_in_brackets_is_no_wikilink(notes):
    await notes.save(
        {"a.md": "[[1]](b.md#top) [[2]](https://example.org) [[Gone]](sic)", "b.md": ""}
    )
    assert await notes.broken() == {("a.md", "Gone")}
    assert "b.md" not in await notes.orphans()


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
    for parse, path in (parse_page, "a.md"), (parse_canvas, "a.canvas"), (parse_canvas, "a.base"):
        for link in parse(path, text, Layout(dialect)).links:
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


def spans_in(parse, path, text):
    links = parse(path, text, Layout("plain")).links
    return [(k.style, k.target, k.line, text[k.start : k.end]) for k in links]


async def test_a_zettel_id_reaches_the_page_that_has_it(notes):
    index = "[[20240131093000]] [[202402010800#Soil]] [[20240303030303]] [[intro]]"
    leeks = "---\nid: 202402010800\n---\n# Soil\n"
    await notes.save({"a.md": index, "z/Beans 20240131093000.md": "", "z/Leeks.md": leeks})
    await notes.save({"b.md": "---\nid: intro\n---\n"})
    assert {link[1]: link[4:] for link in await notes.links()} == {
        "20240131093000": ("ok", "z/Beans 20240131093000.md"),
        "202402010800": ("ok", "z/Leeks.md"),
        "20240303030303": ("broken_link", None),
        "intro": ("broken_link", None),
    }
    await notes.save({"z/Leeks.md": "# Soil\n"})
    assert ("a.md", "202402010800") in await notes.broken()


async def test_the_links_of_a_base_count(notes):
    base = """filters:
  and:
    # link("Comment")
    - Crops.contains(link("Crops"))
    - "file.hasLink(\\"Gone\\")"
    - bed == "[[Beds]]"
    - link("Daily/" + day) && link("https://example.org")
"""
    assert spans_in(parse_canvas, "a.base", base) == [
        ("base", "Crops", 4, "Crops"),
        ("base", "Gone", 5, "Gone"),
        ("wiki", "Beds", 6, "[[Beds]]"),
    ]
    await notes.save({"v/a.base": base, "x/Crops.md": "", "Beds.md": "![[a.base#View]]"})
    assert await notes.broken() == {("v/a.base", "Gone")}
    assert not await notes.broken("broken_anchor")
    assert "x/Crops.md" not in await notes.orphans()


async def test_anchors_that_a_git_host_adds_are_not_broken(notes):
    added = ["readme", "top", "L3", "L3-L9", "L3-9", "L3C1-L4C8", "lines-3:9", "user-content-soil"]
    text = "".join(f"[a](b.md#{name})\n" for name in [*added, "readme-first", "user-content-no"])
    await notes.save({"a.md": text, "b.md": "# Soil\n"})
    broken = {link[2] for link in await notes.links() if link[4] != "ok"}
    assert broken == {"readme-first", "user-content-no"}


async def test_html_links_are_checked_and_span_their_address(notes):
    text = """# Café <img src=icon.png>

<p align="center">
  <IMG alt="a > src='no.png'" data-src="lazy.png"
       SRC='a&amp;b.png'>
  <!-- <a href="old.md"> -->
</p>

<a href="b%20c.md#soil">Soil</a>, <a href="/pricing">prices</a> and `<a href="code.md">`.
<img src="{{ site.url }}/logo.png">

<!-- ALL-CONTRIBUTORS-LIST:START -->
<a href="#ideas-ana">Ideas</a>
"""
    assert spans_in(parse_page, "a.md", text)[:3] == [
        ("html", "icon.png", 1, "icon.png"),
        ("html", "a&b.png", 5, "a&amp;b.png"),
        ("html", "b c.md", 9, "b%20c.md#soil"),
    ]
    await notes.save({"a.md": text, "b c.md": "", "a&b.png": ""})
    assert await notes.broken() == {("a.md", "icon.png")}
    assert await notes.broken("broken_anchor") == {("a.md", "b c.md")}


def test_a_canvas_link_spans_the_files_own_text():
    nodes = [{"text": '🌱 "file": \n[[Bé|x]]'}, {"file": "a/Café.md", "subpath": "#Soil"}]
    text = json.dumps({"edges": [{"file": "no.md"}], "nodes": nodes}, indent=1)
    assert spans_in(parse_canvas, "a.canvas", text) == [
        ("wiki", "Bé", 9, r"[[B\u00e9|x]]"),
        ("canvas", "a/Café.md", 12, r"a/Caf\u00e9.md"),
    ]
