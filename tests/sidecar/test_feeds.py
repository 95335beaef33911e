"""Feeds as their formats and HTTP describe them."""

import gzip
import json
import zlib

import pytest

from quietwork_sidecar.graphs.external_imports.html_to_markdown import as_markdown
from support.folders import REPOSITORY, write
from support.runtimes import IMPORTS, found, offered, open_workspace

CASES = json.loads((REPOSITORY / "tests/workspace/notes/cases/damage.json").read_text("utf-8"))
NAMESPACES = (
    'xmlns:media="http://search.yahoo.com/mrss/" xmlns:content="http://purl.org/rss/1.0/modules/'
    'content/" xmlns:itunes="http://www.itunes.com/dtds/podcast-1.0.dtd"'
)


def rss(*items):
    inside = "".join(f"<item>{item}</item>" for item in items)
    return f'<rss version="2.0" {NAMESPACES}><channel>{inside}</channel></rss>'.encode()


async def imported(root, feeds, files, then=None):
    """Serve and import them. Returns each page's text by its name, and the findings."""
    feeds.files |= files
    sources = ", ".join(f'{{ feed = "{feeds.url}{path}" }}' for path in files)
    write(root, {"quietwork.toml": f"categories.{IMPORTS}.sources = [{sources}]"})
    async with open_workspace(root, brief=True) as runtime:
        await runtime.set_grant(IMPORTS, "granted")
        for more in (then or {}, {}):
            await runtime.run_once([IMPORTS], embeddings=False)
            for candidate in await offered(runtime):
                await runtime.review.accept(candidate.id)
            feeds.files |= more
        problems = [finding.message for finding in await found(runtime)]
    return {page.stem: page.read_text("utf-8") for page in root.glob("Imports/*")}, problems


async def test_each_labelled_case_gives_its_expected_result(root, feeds):
    cases = ("feed_text_becomes_markup", "feed_empty_page", "feed_small_things")
    files = {f"/{n}": t.encode() for case in cases for n, t in CASES[case]["files"].items()}
    pages, _ = await imported(root, feeds, files)
    assert r'write \<img src="/pic.png">. In R write x\[\[1\]\].' in pages["Tips"]
    assert "A cat on a ferry" in pages["Comic"]
    assert "<https://pod.example/1.mp3>" in pages["Podcast"]
    assert "# It’s fine" in pages["It’s fine"]
    assert 'published: "2026-03-03"' in pages["Late post"]
    assert "[next](https://blog.example/2026/post/part2.html)" in pages["Relative"]


async def test_an_entrys_main_content_is_imported_with_its_markup_escaped(root, feeds):
    story = "<description>The story.</description>"
    caption = (
        "<media:content><media:description>A long caption.</media:description></media:content>"
    )
    html = "Wow!<a href='https://e.org/a (1).png'>it</a><pre>```\n[[x]]</pre><a href='obsidian://x'>y</a>"
    items = [
        f"<title>A</title>{story}{caption}",
        f"<title>B</title>{caption}{story}",
        f"<title>C</title>{story}<itunes:summary>Short.</itunes:summary>",
        f"<title>D</title>{story}<content:encoded></content:encoded>",
        "<title>E</title><media:description type='plain'>The story.</media:description>",
        f"<title>[[F]] #1</title><description><![CDATA[{html}]]></description>",
    ]
    pages, _ = await imported(root, feeds, {"/feed": rss(*items)})
    assert all(pages[name].endswith(f"# {name}\n\nThe story.\n") for name in "ABCDE")
    assert pages["F 1"].endswith(
        "# \\[\\[F\\]\\] \\#1\n\nWow! [it](https://e.org/a%20%281%29.png)\n\n"
        "````\n```\n[[x]]\n````\n\ny\n"
    )


async def test_each_item_is_imported_once(root, feeds):
    shared = "<title>Both</title><guid>https://e.org/1</guid><link>https://e.org/1</link>"
    untitled = [f"<link>https://e.org/</link><description>{n}</description>" for n in ("x", "y")]
    files = {
        "/a": rss("<title>A</title><guid>1</guid>", shared, *untitled),
        "/b": rss("<title>B</title><guid>1</guid>", shared),
        "/d": rss(*(f"<title>D</title><guid>1</guid><description>{n}</description>" for n in "xy")),
        "/c?n=1": rss("<title>C</title><description>one</description>"),
        "/c?n=2": rss("<title>C</title><description>two</description>"),
    }
    retitled = {"/b": rss("<title>B, corrected</title><guid>1</guid>")}
    pages, _ = await imported(root, feeds, files, retitled)
    assert sorted(name.split()[0] for name in pages) == [
        "A",
        "B",
        "Both",
        "C",
        "C",
        *["D"] * 2,
        *["Untitled"] * 2,
    ]


async def test_a_long_feed_loses_nothing_and_its_newest_come_first(root, feeds):
    feeds.files["/feed"] = rss(
        *(f"<title>Y{n}</title><pubDate>1 Jan {n} 12:00 GMT</pubDate>" for n in range(1971, 2481))
    )
    write(
        root,
        {"quietwork.toml": f'categories.{IMPORTS}.sources = [{{ feed = "{feeds.url}/feed" }}]'},
    )
    async with open_workspace(root, brief=True) as runtime:
        await runtime.set_grant(IMPORTS, "granted")
        await runtime.run_once([IMPORTS], embeddings=False)
        assert (await offered(runtime))[0].summary == "Import Y2480"
        count = "SELECT count(*) FROM candidates"
        assert await runtime.database.read(lambda db: db.execute(count).fetchone()) == (510,)


async def test_redirects_and_content_encodings_follow_http(root, feeds):
    def packed(name, coding, pack):
        return lambda: (200, {"content-encoding": coding}, pack(rss(f"<title>{name}</title>")))

    link = "<title>Moved</title><description>&lt;a href='two'&gt;on&lt;/a&gt;</description>"
    feeds.files["/new/feed"] = rss(link)
    files = {
        "/old": lambda: (301, {"location": "/new/feed"}, b""),
        "/away": lambda: (301, {"location": "http://127.0.0.1:9/else/where?key=secret"}, b""),
        "/a": packed("A", "GZIP", gzip.compress),
        "/b": packed("B", "x-gzip", gzip.compress),
        "/c": packed("C", "deflate", zlib.compress),
    }
    pages, (problem,) = await imported(root, feeds, files)
    assert pages.keys() == {"Moved", "A", "B", "C"}
    assert f"[on]({feeds.url}/new/two)" in pages["Moved"]
    assert "moved to http://127.0.0.1:9/else/where, which" in problem


async def test_an_import_gets_a_name_that_no_page_has(root, feeds):
    write(root, {"People/Orla.md": "## Life\n", "index.md": "[[Orla#Life]] [[Wanted]]"})
    items = ("<title>Orla</title>", "<title>Wanted</title>")
    pages, _ = await imported(root, feeds, {"/feed": rss(*items)})
    assert len(pages) == 2
    assert not pages.keys() & {"Orla", "Wanted"}


@pytest.mark.parametrize(
    ("html", "markdown"),
    [
        ("<code>$= dv.pages()</code>", r"\$= dv.pages()"),
        ("key:<span>: v</span>", r"key:\: v"),
        ("<p>2024. A year</p>", r"2024\. A year"),
        ("10<sup>6</sup>", "10<sup>6</sup>"),
        ("<video src='https://e.org/a.mp4'></video>", "<https://e.org/a.mp4>"),
    ],
)
def test_html_keeps_its_meaning(html, markdown):
    assert as_markdown(html).strip() == markdown
