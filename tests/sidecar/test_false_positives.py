"""Near misses that the categories must leave alone, beside cases that they must catch."""

import pytest

from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.graphs.external_imports.feeds import from_feed
from quietwork_sidecar.graphs.external_imports.items import Item, from_file
from support.folders import write
from support.runtimes import (
    CANONICAL,
    MAINTENANCE,
    PROPOSALS,
    REVALIDATION,
    found,
    offered,
    open_workspace,
    run_once,
)

TERMS = (
    "The supplier delivers the goods to the yard before noon, and stacks them where he is told.\n"
    "Whatever is broken on the way is his to replace, within a week of hearing about it.\n"
    "Either side may end this agreement with a letter, once the season's last load has come.\n"
)


async def test_accepting_clears_a_stale_source_only_if_it_covers_the_whole_change(root):
    head = '---\nderived_from:\n  - [[S]]\n  - "[[T]]"\n  - [[U]]\n---\n'
    sources = {"S.md": "It is 300 long. All may come.", "T.md": "It is 500 wide.", "U.md": "Dry."}
    write(root, {**sources, "D.md": f"{head}It is 300 by 500.\n"})
    async with open_workspace(root, brief=True) as runtime:
        await run_once(runtime, REVALIDATION)
        write(
            root,
            {
                "S.md": "It is 320 long. All may come, if asked.",
                "T.md": "It is 550 wide.",
                "U.md": "Dry at noon.",
            },
        )
        await run_once(runtime, REVALIDATION)
        for candidate in await offered(runtime):
            await runtime.review.accept(candidate.id)
        await run_once(runtime, REVALIDATION)
        assert (root / "D.md").read_text() == f"{head}It is 320 by 550.\n"
        assert sorted(f.target for f in await found(runtime) if f.kind == "stale") == [
            "S.md",
            "U.md",
        ]


async def test_a_corrected_page_is_left_alone_when_a_new_value_equals_an_old_one(root):
    head, prices = (
        "---\nderived_from: [[S]]\n---\n",
        "Basic costs {} dollars.\nPro costs {} dollars.\n",
    )
    write(root, {"S.md": prices.format(100, 200), "D.md": head + prices.format(100, 200)})
    async with open_workspace(root, brief=True) as runtime:
        await run_once(runtime, REVALIDATION)
        write(root, {"S.md": prices.format(200, 300)})
        await run_once(runtime, REVALIDATION)
        assert len(await offered(runtime)) == 1
        write(root, {"D.md": head + prices.format(200, 300)})
        await run_once(runtime, REVALIDATION)
        assert await offered(runtime) == await found(runtime) == []


async def test_a_missing_member_of_a_series_is_not_taken_for_a_typo(root):
    there = ["World War I", "Henry VIII", "Louis VI", "Appendix A", "Project Zeta", "Salt Marsh"]
    wanted = ["World War II", "Henry VII", "Louis IV", "Appendix B", "Project Beta", "Salt Mrash"]
    write(
        root, {f"{name}.md": "" for name in there} | {"a.md": " ".join(f"[[{w}]]" for w in wanted)}
    )
    async with open_workspace(root, brief=True) as runtime:
        await run_once(runtime, MAINTENANCE)
        assert [c.summary for c in await offered(runtime)] == [
            'a: point "Salt Mrash" at Salt Marsh.md'
        ]


@pytest.mark.parametrize(
    ("pages", "proposed"),
    [
        ({"Contract A": "For Acme, at 500.", "Contract B": "For Globex, at 900."}, []),
        ({"On Linux": "```\napt install\n```", "On Mac": "```\nbrew install\n```"}, []),
        (
            {"Deploy": "", "Deploy (2)": "## Rollback\n\n" + "- Stop it\n" * 9},
            ["Retire Deploy in favour of Deploy (2)"],
        ),
        (
            {"202401011200 Bees": "", "202403051130 Beekeeping": ""},
            ["Retire 202403051130 Beekeeping in favour of 202401011200 Bees"],
        ),
    ],
)
async def test_pages_from_one_template_are_not_duplicates_and_the_longer_copy_is_kept(
    root, pages, proposed
):
    write(root, {f"{name}.md": f"{TERMS}\n{own}\n" for name, own in pages.items()})
    async with open_workspace(root, brief=True) as runtime:
        await run_once(runtime, CANONICAL)
        assert [candidate.summary for candidate in await offered(runtime)] == proposed


async def test_links_to_a_retired_page_are_pointed_at_its_latest_successor(root):
    retired = '---\nsuperseded_by: "[[{}]]"\n---\n'
    chain = {"v1": "v2", "v2": "Ned's v3", "x": "y", "y": "x"}
    write(root, {f"{old}.md": retired.format(new) for old, new in chain.items()})
    write(root, {"Ned's v3.md": "", "a.md": '---\nsee: "[[v1]]"\n---\n[[v1]] [[x]]'})
    async with open_workspace(root, brief=True) as runtime:
        await run_once(runtime, CANONICAL)
        (candidate,) = await offered(runtime)
        await runtime.review.accept(candidate.id)
    assert (root / "a.md").read_text() == """---\nsee: "[[Ned's v3]]"\n---\n[[Ned's v3]] [[x]]"""


async def test_a_verb_a_quotation_and_what_would_be_an_embed_are_not_linked(root):
    texts = [
        "We gave it to Mark at last.",
        "Mark the date with a pen.",
        "> So said Mark to us.",
        "We all said wow!Mark was there.",
    ]
    write(root, {"Mark.md": ""} | {f"p{n}.md": text for n, text in enumerate(texts)})
    async with open_workspace(root, brief=True) as runtime:
        await run_once(runtime, PROPOSALS)
        assert [candidate.pages for candidate in await offered(runtime)] == [["p0.md"]]


@pytest.mark.parametrize("title", ["हिन्दी समाचार", "Resolving conflict at work", "other.page"])
def test_an_import_keeps_its_name(title):
    assert Item("key", title, "", "").paths()[0] == f"Imports/{title}.md"


def test_imports_keep_commented_front_matter_and_items_that_share_a_link():
    file = pb.SourceFile(name="a.md", text="---\n# Mine\ntags: a\n---\nText.")
    assert from_file(file, "in").text().startswith("---\n# Mine\ntags: a\nsource:")
    items = "".join(
        f"<item><title>{t}</title><link>https://example.org</link></item>" for t in "AB"
    )
    feed = pb.SourceContent(feed=f"<rss version='2.0'><channel>{items}</channel></rss>".encode())
    assert len({item.key for item in from_feed(feed)}) == 2
