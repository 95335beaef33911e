"""Each built-in category from end to end, without a model."""

import pytest

from quietwork_workspace.agent import sources
from quietwork_workspace.notes.review import findings
from support.folders import snapshot, write
from support.http_servers import atom
from support.runtimes import (
    CANONICAL,
    IMPORTS,
    MAINTENANCE,
    PROPOSALS,
    REVALIDATION,
    found,
    logged,
    offered,
    open_workspace,
    run_once,
)

STORY = (
    "The ferry leaves when the bell has rung twice, and never waits for anyone who is late.\n"
    "Its master counts the carts, then the beasts, and last of all the people on foot.\n"
    "In a west wind the crossing takes an hour, and in an east wind it is not tried.\n"
)


async def accept_all(runtime, category=None):
    for candidate in await offered(runtime, category):
        await runtime.review.accept(candidate.id)


def test_every_category_has_candidates_in_the_demo_and_none_returns_once_accepted(
    tmp_path, quietwork
):
    quietwork.root = tmp_path
    printed = quietwork("demo", world := tmp_path / "demo").stdout
    quietwork.root, before = world, snapshot(world)
    listed = quietwork.json("candidates", "list")
    assert {c["category"] for c in listed} == {
        MAINTENANCE,
        REVALIDATION,
        PROPOSALS,
        CANONICAL,
        IMPORTS,
    }
    assert all(candidate["summary"] in printed for candidate in listed)
    assert "+population: 650" in quietwork("candidates", "show", 4).stdout

    quietwork("candidates", "accept", *(candidate["id"] for candidate in listed))
    for page, words in {
        "Places/Gullhaven.md": "[[Tidewatch Keep|the keep]]",
        "Places/Cinder Point.md": "[[Tidewatch Keep|The Watch]] at dusk",
        "Places/Eel Market.md": "[[Brannoch Hale]] was born",
        "Lore/Traveller's Guide.md": "4350 souls sleep dry. Ask Edda Moss for a berth",
        "Lore/Old Tide Tables.md": '---\nsuperseded_by: "[[Tide Calendar]]"\n---\n# Old',
        "Drafts/Flood notes.md": 'superseded_by: "[[The Long Flood]]"',
        "Lantern Guild.md": "> The Lantern Guild keeps a light on each.",
        "Imports/Harbour notice.md": 'source: "inbox/Harbour notice.txt"',
    }.items():
        assert words in (world / page).read_text("utf-8")
    assert (
        quietwork.json("log", "--kind", "accepted", "--source-ref", IMPORTS)[0]["origin"]
        == "imported"
    )
    quietwork("once")
    assert not {c["summary"] for c in quietwork.json("candidates", "list")} & {
        c["summary"] for c in listed
    }

    quietwork("candidates", "undo", *(candidate["id"] for candidate in reversed(listed)))
    assert snapshot(world) == before


async def test_links_are_repaired_in_their_own_style_and_the_best_twenty_come_first(root):
    links = "[[Old Keep#Roof|it]] ![[map.png]] [a](<Old Keep.md>) [b](Old%20Keep.md#roof) [c]\n"
    links += "\n[c]: Old%20Keep.md\n"
    unsure = "[[Chapter 12]] [[Moats]] [[Cart]] [[Tidewall]] [last](events/2019)"
    others = dict.fromkeys(
        ["Chapter 13.md", "Moat.md", "Card.md", "Tidewell.md", "Tidewalk.md", "x/2019.md"], ""
    )
    write(root, {"a.md": links, "b.md": unsure, "Old Keep.md": "# Roof", "map.png": "x", **others})
    write(
        root,
        {f"s{n}.md": f"[[Lantren {n}]]" for n in range(30)}
        | {f"Lantern {n}.md": "" for n in range(30)},
    )
    async with open_workspace(root, brief=True) as runtime:
        await runtime.index.sync()
        (root / "north").mkdir()
        (root / "Old Keep.md").rename(root / "north/New Keep.md")
        (root / "map.png").rename(root / "chart.png")
        assert (await run_once(runtime)).result["candidates"] == 20
        assert sum("a.md" in candidate.pages for candidate in await offered(runtime)) == 2
        assert (await run_once(runtime)).result["candidates"] == 12
        assert (await run_once(runtime)).state == "skipped"

        write(root, {"s0.md": "Put right by hand."})
        await runtime.index.sync()
        await accept_all(runtime)
        assert (root / "a.md").read_text("utf-8") == (
            "[[New Keep#Roof|it]] ![[chart.png]] [a](<north/New Keep.md>)"
            " [b](north/New%20Keep.md#roof) [c]\n\n[c]: north/New%20Keep.md\n"
        )
        await run_once(runtime)
        assert {finding.page for finding in await found(runtime, kind="broken_link")} == {"b.md"}
        assert await offered(runtime) == await offered(runtime, state="stale") == []


async def test_no_more_than_a_hundred_candidates_are_pending(root):
    write(
        root,
        {f"s{n}.md": f"[[Lantren {n}]]" for n in range(110)}
        | {f"Lantern {n}.md": "" for n in range(110)},
    )
    async with open_workspace(root, brief=True) as runtime:
        states = [(await run_once(runtime)).state for _ in range(6)]
        pending = await offered(runtime)
        assert (states[-2:], len(pending)) == (
            ["completed", "skipped"],
            100,
        )
        await runtime.review.reject(pending[0].id)
        assert (await run_once(runtime)).result["candidates"] == 1


async def test_a_source_that_changes_no_repeated_fact_gives_a_finding_to_dismiss(root):
    derived = '---\nderived_from: "[[Town]]"\n---\n'
    derived += "It has 3 gates, 3 inns and `3 May 1142`. Built 3 May 1142.\n"
    write(root, {"Town.md": "It has 3 gates. Built 3 May 1142.\n", "Guide.md": derived})
    async with open_workspace(root, brief=True) as runtime:
        assert (await run_once(runtime, REVALIDATION)).state == "skipped"
        assert runtime.supervisor.sidecar.starts == 0
        write(root, {"Town.md": "It has 4 gates. Built 3 June 1142.\n"})
        await run_once(runtime, REVALIDATION)
        await accept_all(runtime)
        assert (
            (root / "Guide.md")
            .read_text("utf-8")
            .endswith("4 gates, 3 inns and `3 May 1142`. Built 3 June 1142.\n")
        )
        assert (await run_once(runtime, REVALIDATION)).state == "skipped"

        write(root, {"Town.md": "It has 4 gates. Built 3 June 1142.\nIt burned down.\n"})
        await run_once(runtime, REVALIDATION)
        (finding,) = await found(runtime)
        assert (finding.kind, finding.page, finding.target) == ("stale", "Guide.md", "Town.md")
        assert "+It burned down." in finding.detail
        await runtime.database.write(lambda db: findings.dismiss(db, finding.id))
        assert (await run_once(runtime, REVALIDATION)).state == "skipped"
        assert await found(runtime) == await offered(runtime) == []


async def test_mentions_are_linked_only_in_prose_and_templates_make_no_duplicates(root):
    not_prose = "# Orla Venn rules\n\n`Orla Venn is` [Orla Venn is here](https://example.org)"
    not_prose += " %% Orla Venn is out %%\n"
    form = "---\nday: {0}\n---\n" + STORY.replace("ferry", "barge").replace("the ", "a ")
    write(
        root,
        {
            "Orla Venn.md": "A warden.",
            "Water.md": "It is wet.",
            "code.md": f"{not_prose}\n    Orla Venn is in code\n\nWater is as water does.",
            "prose.md": f"{not_prose}\nWe met Orla Venn at dusk, and Orla Venn left.\n",
            "Ferry.md": f"{STORY}\nThe tolls go to the keep, which mends the road with them.",
            "Guide.md": f"See [[Ferry]] and take a coat, whatever the sky says.\n\n{STORY[:170]}",
            "Monday.md": form.format("Monday"),
            "Tuesday.md": form.format("Tuesday"),
        },
    )
    async with open_workspace(root, brief=True) as runtime:
        for category in (PROPOSALS, CANONICAL):
            await run_once(runtime, category)
        assert [candidate.summary for candidate in await offered(runtime)] == [
            'prose: link "Orla Venn"',
            "Guide: declare that it is derived from Ferry",
        ]
        await accept_all(runtime)
        assert (
            (root / "prose.md")
            .read_text("utf-8")
            .endswith("met [[Orla Venn]] at dusk, and Orla Venn left.\n")
        )


@pytest.mark.parametrize("sections", [("When", "Tolls"), ("Leaving", "Packing")])
async def test_pages_with_the_same_sections_are_not_derived_from_each_other(root, sections):
    def page(first, second, own, length):
        said = " ".join(f"{own}{n}" for n in range(length))
        return f"## {first}\n\n{STORY}\n## {second}\n\n{said}.\n"

    pages = {"Ferry.md": page("When", "Tolls", "toll", 60)}
    pages["Guide/README.md"] = page(*sections, "coat", 20)
    async with open_workspace(write(root, pages), brief=True) as runtime:
        await run_once(runtime, PROPOSALS)
        expected = ["Guide/README: declare that it is derived from Ferry"] * (
            "When" not in sections
        )
        assert [candidate.summary for candidate in await offered(runtime)] == expected


async def test_each_feed_item_is_proposed_once_ever_and_a_bad_source_fails_alone(
    root, feeds, monkeypatch
):
    monkeypatch.setattr(sources, "TIME_LIMIT", 2)
    feeds.files = {
        "/good": atom("../../.git/hooks/x", "Same", "Same"),
        "/huge": b" " * 10_000_001,
        "/junk": b"<html><body>Hello",
        "/slow": lambda: feeds.ended.wait() and (500, {}, b""),
        "/moved": lambda: (302, {"location": "http://localhost/elsewhere"}, b""),
    }
    named = ", ".join(f'{{ feed = "{feeds.url}{path}" }}' for path in ["/down", *feeds.files])
    write(
        root, {"a.md": "A page.\n", "quietwork.toml": f"categories.{IMPORTS}.sources = [{named}]"}
    )
    async with open_workspace(root, brief=True) as runtime:
        await runtime.set_grant(IMPORTS, "granted")
        assert (await run_once(runtime, IMPORTS)).result["outcome"] == "completed"
        problems = {f.target.rpartition("/")[2]: f.message for f in await found(runtime)}
        for name, words in {
            "down": "status 404",
            "huge": "limit of 10 MB",
            "junk": "not a valid RSS or Atom feed",
            "slow": "within 2 s",
            "moved": "which was not approved",
        }.items():
            assert words in problems[name]
        assert len(await logged(runtime, kind="source_failed")) == 5
        first, second, third = await offered(runtime)
        assert (first.pages, second.pages) == (["Imports/git hooks x.md"], ["Imports/Same.md"])
        assert third.pages[0].startswith("Imports/Same ")
        await runtime.review.accept(second.id)
        await runtime.review.reject(first.id)
        text = (root / "Imports/Same.md").read_text("utf-8")
        assert text == '---\nsource: "https://example.org/1"\n---\n# Same\n\nNews **1**\n'

        write(
            root,
            {"quietwork.toml": f'categories.{IMPORTS}.sources = [{{ feed = "{feeds.url}/good" }}]'},
        )
        await runtime.load_config()
        await runtime.set_grant(IMPORTS, "granted")
        await run_once(runtime, IMPORTS)
        assert (feeds.statuses[-1], await found(runtime)) == (304, [])
        (root / "Imports/Same.md").unlink()
        feeds.files["/good"] = atom("Retitled", "Same", "Same", "New")
        await run_once(runtime, IMPORTS)
        assert [candidate.summary for candidate in await offered(runtime)] == [
            "Import Same",
            "Import New",
        ]


async def test_a_fact_added_and_changed_between_two_traversals_is_still_caught(root):
    write(root, {"Town.md": "A town.\n", "Guide.md": '---\nderived_from: "[[Town]]"\n---\n'})
    async with open_workspace(root, brief=True) as runtime:
        for page, text in [("Town", ""), ("Town", "Of 4200 souls."), ("Guide", "All 4200 sleep.")]:
            with (root / f"{page}.md").open("a") as file:
                file.write(text)
            await runtime.index.sync()
        write(root, {"Town.md": "A town.\nOf 4350 souls."})
        await run_once(runtime, REVALIDATION)
        assert [c.summary for c in await offered(runtime)] == ['Guide: change "4200" to "4350"']
