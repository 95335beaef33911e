"""A changed value is proposed in the pages that repeat it, without `derived_from`."""

import json

import pytest

from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.graphs.revalidation_processing.fact_matching import Occurrence, ValueChange
from quietwork_sidecar.graphs.revalidation_processing.fact_propagation import _edit_for
from quietwork_sidecar.indexed_pages import IndexedPage
from support.folders import snapshot, write
from support.runtimes import REVALIDATION, answer, found, offered, open_workspace, run_once

PLANS = """# Plans

A shared vault holds up to 10 users.

| Limit | Value |
| --- | --- |
| Largest attachment | 200 MB |
| Trial | 30 days |
"""
TOWN = "---\npopulation: 4200\nupdated: 2026-01-01\n---\nIts harbourmaster is Edda Marsh.\n"
PAGES = {
    "Plans.md": PLANS,
    "Sharing.md": "Invite up to 10 users to a shared vault. It takes 10 minutes.\n",
    "Teams.md": "See [[Plans]]: there is room for 10 users.\n\n`--limit 10 users`\n",
    "Uploads.md": "The largest attachment is 200MB. The app itself takes 200 MB of memory.\n",
    "Compare.md": "| What | Ours |\n| --- | --- |\n| Largest attachment | 200 MB |\n",
    "Changelog.md": "A shared vault now holds up to 10 users.\n",
    "2025-03-01.md": "A shared vault holds up to 10 users.\n",
    "Gullhaven.md": TOWN,
    "Saltings.md": "---\npopulation: 4200\n---\nA town of its own.\n",
    "Census.md": "---\ngullhaven_population: 4200\n---\n[[Gullhaven]] has a population of 4,200.\n",
    "Ferry.md": "Ask [Edda Marsh](https://example.org/) for a boat, not Mary Edda Marsh.\n",
    "城.md": "这座城有4300人。\n",
    "指南.md": "[[城]]里有4300人，很热闹。\n",
}


async def candidates_after(runtime, pages):
    write(runtime.root, pages)
    await run_once(runtime, REVALIDATION)
    return await offered(runtime)


async def test_one_change_makes_one_candidate_across_the_pages_that_state_the_fact(root):
    before = snapshot(write(root, PAGES))
    async with open_workspace(root, brief=True) as runtime:
        await runtime.index.sync()
        saved = {
            "Plans.md": PLANS.replace("10 users", "20 users").replace("200 MB", "1 GB"),
            "Gullhaven.md": TOWN.replace("4200", "4350")
            .replace("Marsh", "Moss")
            .replace("-01\n", "-09\n"),
            "城.md": "这座城有4400人。\n",
        }
        candidates = await candidates_after(runtime, saved)
        assert {c.summary: sorted(c.pages) for c in candidates} == {
            '2 pages: change "10 users" to "20 users"': ["Sharing.md", "Teams.md"],
            '2 pages: change "200 MB" to "1 GB"': ["Compare.md", "Uploads.md"],
            'Census: change "4200" to "4350"': ["Census.md"],
            'Ferry: change "Edda Marsh" to "Edda Moss"': ["Ferry.md"],
            '指南: change "4300人" to "4400人"': ["指南.md"],
        }
        (users,) = [c for c in candidates if "Teams.md" in c.pages]
        assert (
            "-A shared vault holds up to 10 users.\n+A shared vault holds up to 20" in users.reason
        )

        for candidate in candidates:
            await runtime.review.accept(candidate.id)
        assert await candidates_after(runtime, {}) == []
        changed = {path: (root / path).read_text("utf-8") for c in candidates for path in c.pages}
        assert changed == {
            "Sharing.md": "Invite up to 20 users to a shared vault. It takes 10 minutes.\n",
            "Teams.md": "See [[Plans]]: there is room for 20 users.\n\n`--limit 10 users`\n",
            "Uploads.md": "The largest attachment is 1GB. The app itself takes 200 MB of memory.\n",
            "Compare.md": PAGES["Compare.md"].replace("200 MB", "1 GB"),
            "Census.md": PAGES["Census.md"].replace("4200", "4350").replace("4,200", "4,350"),
            "Ferry.md": PAGES["Ferry.md"].replace("[Edda Marsh", "[Edda Moss"),
            "指南.md": "[[城]]里有4400人，很热闹。\n",
        }

        for candidate in candidates:
            await runtime.review.undo(candidate.id)
        assert [c.id for c in await candidates_after(runtime, {})] == [c.id for c in candidates]
    assert snapshot(root).keys() == before.keys()
    assert {p for p, data in snapshot(root).items() if data != before[p]} == set(saved)


async def test_a_candidate_tracks_its_source_through_autosaves_reverts_and_a_rejection(root):
    def plans(users):
        return {"Plans.md": PLANS.replace("10", users)}

    write(root, {name: PAGES[name] for name in ("Plans.md", "Sharing.md")})
    async with open_workspace(root, brief=True) as runtime:
        await runtime.index.sync()
        write(root, plans(""))
        assert (await run_once(runtime, REVALIDATION)).state == "skipped"
        for users, summaries in (
            ("20", ['"10 users" to "20 users"']),
            ("25", ['"10 users" to "25 users"']),
            ("10", []),
        ):
            offers = await candidates_after(runtime, plans(users))
            assert [c.summary.partition("change ")[2] for c in offers] == summaries
        (candidate,) = await candidates_after(runtime, plans("50"))
        await runtime.review.reject(candidate.id)
        assert (
            await candidates_after(runtime, {"Sharing.md": PAGES["Sharing.md"] + "More.\n"}) == []
        )
        write(root, {"Plans.md": PLANS.replace("10", "50") + "\nIt is a good plan.\n"})
        assert (await run_once(runtime, REVALIDATION)).state == "skipped"


@pytest.mark.parametrize("agrees", [None, True])
async def test_an_uncertain_match_is_a_finding_unless_a_model_confirms_it(root, request, agrees):
    write(root, {"Plans.md": PLANS, "Tour.md": "It is made for 10 users.\n"})
    if agrees:
        request.getfixturevalue("model").script = lambda _: json.dumps({"same": [1]})
        write(root, {"quietwork.toml": f'categories.{REVALIDATION}.model = "local"\n'})
    async with open_workspace(root, brief=True) as runtime:
        await runtime.index.sync()
        offers = await candidates_after(runtime, {"Plans.md": PLANS.replace("10", "20")})
        if agrees:
            await answer(runtime)
            assert [c.summary for c in await offered(runtime)] == [
                'Tour: change "10 users" to "20 users"'
            ]
            return
        (finding,) = await found(runtime)
        assert (offers, finding.kind, finding.page, finding.line) == ([], "stale", "Tour.md", 1)
        assert finding.message == 'It says "10 users", which "Plans.md" has changed to "20 users".'
        await candidates_after(runtime, {"Tour.md": "It is made for 20 users.\n"})
        assert await found(runtime) == []


async def test_pages_with_the_same_file_name_are_counted_separately(root):
    pages = {f"{folder}/README.md": PAGES["Sharing.md"] for folder in "ab"} | {"Plans.md": PLANS}
    async with open_workspace(write(root, pages), brief=True) as runtime:
        await runtime.index.sync()
        (candidate,) = await candidates_after(
            runtime, {"Plans.md": PLANS.replace("10 users", "20 users")}
        )
        assert candidate.summary == '2 pages: change "10 users" to "20 users"'


async def test_a_new_holder_of_a_role_renames_nobody(root):
    pages = {
        "Gullhaven.md": "Its harbourmaster is Edda Marsh.\n",
        "Edda Marsh.md": "Edda Marsh was born in a boat.\n",
        "Orla Venn.md": "Orla Venn rings the bell.\n",
        "Inn.md": "Edda Marsh drinks here.\n",
    }
    write(root, pages)
    async with open_workspace(root, brief=True) as runtime:
        await runtime.index.sync()
        assert (
            await candidates_after(runtime, {"Gullhaven.md": "Its harbourmaster is Orla Venn.\n"})
            == []
        )
        assert await found(runtime) == []


def test_a_word_that_a_page_has_already_is_not_doubled():
    page = IndexedPage(pb.Page(path="a.md", text="Ask the Harbour Chief Clerk."))
    edit = _edit_for(
        Occurrence(page, 16, 27, None), ValueChange("Chief Clerk", "Harbour Clerk", True)
    )
    assert edit._message.text == "Clerk"


async def pages_after_accepting(root, pages, old, new):
    """Replace a value in the first page, accept what is offered, and return the other pages."""
    source, *others = pages
    write(root, pages)
    async with open_workspace(root, brief=True) as runtime:
        await runtime.index.sync()
        for candidate in await candidates_after(runtime, {source: pages[source].replace(old, new)}):
            await runtime.review.accept(candidate.id)
    return {path: (root / path).read_text("utf-8") for path in others}


async def test_a_name_is_followed_into_labels_but_not_into_targets(root):
    follows = {
        "a.md": "She sailed on [[Ship|Petrel]] in spring.\n",
        "b.md": "| Berth | Who |\n| --- | --- |\n| North | [[Ship#Crew\\|the Petrel]] |\n",
        "c.md": "Board [the **Petrel** here](Ship.md) or [Petrel][s].\n\n[s]: Ship.md\n",
    }
    stays = {
        "d.md": "A sketch of [[Ship]]: ![[Petrel.png|Petrel]] `[[Ship|Petrel]]`\n",
        "e.md": "The cutter [[birds/storm-petrel|Petrel]] carries mail to the outer isles.\n",
        "birds/storm-petrel.md": "A small bird.\n",
    }
    source = {"Ship.md": "The cutter Petrel carries mail to the outer isles.\n\n## Crew\n"}
    after = await pages_after_accepting(root, source | follows | stays, "Petrel", "Fulmar")
    assert (
        after == {path: text.replace("Petrel", "Fulmar") for path, text in follows.items()} | stays
    )


@pytest.mark.parametrize(
    ("old", "other", "is_name"),
    [
        ("Oskarby", "The [[Port]] at Oskarby is shut.", True),
        ("Oskarby", "Oskarby is busy, says [[Port]].", True),
        ("Fishing", "Fishing is busy, says [[Port]]. They live by fishing.", False),
        ("Everything", "Everything is busy, says [[Port]].", False),
    ],
)
async def test_a_word_that_only_opens_sentences_may_be_a_name(root, old, other, is_name):
    pages = {"Port.md": f"{old} is busy all summer. {old} has a long season.\n", "a.md": other}
    after = await pages_after_accepting(root, pages, old, "Tarnvik")
    assert after["a.md"] == (other.replace(old, "Tarnvik") if is_name else other)


@pytest.mark.parametrize(("old", "new"), [("forty", "seventy-two"), ("40", "72")])
async def test_a_number_is_followed_in_each_pages_own_spelling(root, old, new):
    said = "{} oars drive the war [[Galley]].\n"
    spellings = {"Forty": "Seventy-two", "Its forty": "Its seventy-two", "Its 40": "Its 72"}
    spellings |= {same: same for same in ("Forty-one", "Two hundred and forty", "Forty thousand")}
    pages = {
        f"{place}.md": said.format(was) for place, was in zip("abcdef", spellings, strict=True)
    }
    source = {"Galley.md": f"In battle, {old} oars drive the war galley.\n"}
    after = await pages_after_accepting(root, source | pages, old, new)
    assert list(after.values()) == [said.format(now) for now in spellings.values()]
