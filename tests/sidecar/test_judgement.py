"""What the categories must leave alone, beside what they must not miss."""

import pytest

from quietwork_markdown.language.sentences import sentence_around
from quietwork_markdown.values.changes import changed_facts, find_old_value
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


@pytest.mark.parametrize(
    ("sentence", "old", "new", "follows", "does_not"),
    [
        ("It is run by {} alone.", "Ann Lee", "Bob Lee", "Ask Dr Ann Lee.", "Mary Ann Lee ran."),
        ("It opens on {}.", "March 3, 2025", "March 9, 2025", "By March 3, 2025.", "March 3, 2024"),
        ("It opens on {}.", "March 3, 2025", "May 9, 2026", "By March 3, 2025.", "In May 2025."),
        ("Standup is on {}.", "Monday", "Tuesday", "Monday has the standup.", "Bins go on Monday."),
        ("The discount is {}% now.", "15", "20", "Members get 15% off.", "There are 15 members."),
        ("We ship {} today.", "v2.1", "v2.2", "Get v2.1 here.", "Get v2.10 here."),
        ("It weighs {} in all.", "2.5kg", "3.5kg", "All 2.5kg of it.", "All 12.5kg of it."),
    ],
)
def test_a_changed_fact_is_followed_only_where_it_is_the_same(
    sentence, old, new, follows, does_not
):
    (fact,) = changed_facts(sentence.format(old), sentence.format(new))
    assert [(follows[a:b], fact.new) for a, b in find_old_value(fact, follows)] == [(old, new)]
    assert list(find_old_value(fact, does_not)) == []


async def test_an_accept_settles_one_source_and_only_what_it_covers(root):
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


async def test_a_page_corrected_by_hand_is_left_although_a_value_has_moved(root):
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


async def test_a_missing_sibling_is_no_slip(root):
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
            {"Deploy": "", "Deploy 2": "## Rollback\n\n" + "- Stop it\n" * 9},
            ["Retire Deploy in favour of Deploy 2"],
        ),
        (
            {"202401011200 Bees": "", "202403051130 Beekeeping": ""},
            ["Retire 202403051130 Beekeeping in favour of 202401011200 Bees"],
        ),
    ],
)
async def test_siblings_are_no_duplicates_and_the_fuller_page_is_kept(root, pages, proposed):
    write(root, {f"{name}.md": f"{TERMS}\n{own}\n" for name, own in pages.items()})
    async with open_workspace(root, brief=True) as runtime:
        await run_once(runtime, CANONICAL)
        assert [candidate.summary for candidate in await offered(runtime)] == proposed


async def test_links_to_a_retired_page_are_led_to_the_last_of_its_successors(root):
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


def test_a_quotation_is_not_cut_inside_a_link():
    assert (
        sentence_around("Go. From [[A]] to [[St. Ives]] by sea. Stay.", 10)
        == "From [[A]] to [[St. Ives]] by sea."
    )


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
