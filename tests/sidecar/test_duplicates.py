"""A duplicate page is retired. A similar page on another subject is not."""

import os
import random

from support.folders import write
from support.runtimes import CANONICAL, answer, found, offered, open_workspace, run_once


def prose(seed):
    """Eight sentences that are unique to the seed."""
    pick = random.Random(seed)
    words = ["".join(pick.choices("bdgklmnprst", k=3)) + "a" for _ in range(96)]
    return "".join(f"The {' '.join(words[at : at + 12])}.\n" for at in range(0, 96, 12))


def pair(first, second, ours="", theirs=""):
    return {f"{first}.md": f"{ours}\n{prose(first)}", f"{second}.md": f"{theirs}\n{prose(first)}"}


MORE = "And this is a thing that only one of them has to say about it all."
DUPLICATES = {
    **pair("Harbour", "Harbour copy", *["See [[Harbour#Tolls]].\n# Tolls"] * 2),
    **pair("Budget", "Budget (draft)", "---\nstatus: final\n---\nIt is 900.", "It is 500."),
    **pair("The Siege", "Drafts/Wall notes", MORE),
    **pair("Lore/Comet", "Comet", MORE),
    **pair("Smithy", "Import 7", "# Smithy", "# Smithy"),
    **pair("Ode", "Ode draft", MORE),
}
SECOND_DRAFT = {"Ode draft 2.md": f"{prose('Ode')}It ends otherwise."}
SIBLINGS = {
    **pair("Norvane", "Sudria", "It is ruled from Karth.", "It is ruled from Velm."),
    **pair("Fighter", "Second Wind", "It has [[Second Wind]]."),
    **pair("Lamp", "Torch"),
    **pair("Talks/index", "Essays/index"),
    **pair("Small boat", "Dinghy", "It carries 12 people.", "It carries 4 people."),
    **pair("Rules", "Archive/Rules", MORE),
    **pair("v1/Install", "v2/Install"),
    **pair("Chapter 1", "Drafts/Chapter 2"),
    "Shop.md": "[[Lamp]] [[Torch]] [[Budget]] [[Budget (draft)]]",
}
UNCERTAIN = pair("Gardens", "Gardens slides", f"# On gardens\n{MORE}", "# On gardens")


def copies(*names):
    """Pages with the same text, apart from one sentence each."""
    return {
        f"{name}.md": f"{prose(names[0])}It ends {'so ' * n}at last, as they all do."
        for n, name in enumerate(names)
    }


FIXED = "Run it as the owner of the folder, and never as anyone else."
WHICH_TO_KEEP = {
    **pair("ops/restore", "wiki/restore", FIXED, f"{MORE}\n{MORE.replace('thing', 'word')}"),
    **pair("new/Tides", "misc/Tides", "", MORE),
    **pair(
        "b/Wells",
        "a/Wells",
        *(f"---\nupdated: 202{n}-01-01\n---\n{MORE * (6 - n)}" for n in (6, 5)),
    ),
    **copies("Ferry", "river/Ferry", "river/boats/Ferry"),
    **copies("Loom", *(f"{folder}/Loom" for folder in "cdefg")),
    **copies("Oak", "Elm", "Fir", "Yew", "Ash"),
    "Links.md": "[[ops/restore]] [[Ferry]] [[Loom]]",
}


async def test_the_linked_or_newer_copy_is_kept_and_the_lost_text_is_shown(root):
    write(root, WHICH_TO_KEEP)
    for older in ("ops/restore.md", "misc/Tides.md", "b/Wells.md"):
        os.utime(root / older, (1e9, 1e9))
    async with open_workspace(root, brief=True) as app:
        await run_once(app, CANONICAL)
        retired = {candidate.pages[0]: candidate for candidate in await offered(app)}
        assert (
            {finding.page for finding in await found(app)}
            == retired.keys()
            == {
                *("wiki/restore.md", "misc/Tides.md", "a/Wells.md"),
                *("river/Ferry.md", "river/boats/Ferry.md", *(f"{f}/Loom.md" for f in "cdefg")),
            }
        )
    candidate = retired["wiki/restore.md"]
    assert candidate.summary == "Retire wiki/restore.md in favour of ops/restore.md"
    assert f'"ops/restore.md" will not get:\n- {MORE}\n' in candidate.reason


async def test_only_a_duplicate_on_the_same_subject_is_retired(root):
    write(root, DUPLICATES | SECOND_DRAFT | SIBLINGS | UNCERTAIN)
    async with open_workspace(root, brief=True) as app:
        await run_once(app, CANONICAL)
        retired = {candidate.pages[0] for candidate in await offered(app)}
        assert retired == {*list(DUPLICATES)[1::2], *SECOND_DRAFT}
        assert {finding.page for finding in await found(app)} == retired | {"Gardens slides.md"}


async def test_links_follow_a_page_that_is_superseded(root):
    write(root, {"New.md": '---\nsupersedes: "[[Old]]"\n---\n', "Old.md": "", "Map.md": "[[Old]]"})
    async with open_workspace(root, brief=True) as app:
        await run_once(app, CANONICAL)
        (candidate,) = await offered(app)
        assert candidate.pages == ["Old.md", "Map.md"]
        assert "+[[New" in candidate.diff


async def test_links_follow_a_page_that_a_model_merges(root, model):
    model.script = lambda _: {"body": f"{prose('Ode')}{MORE}"}
    write(root, pair("Ode", "Ode copy", theirs=MORE) | {"Map.md": "[[Ode copy]]"})
    write(root, {"quietwork.toml": f'categories.{CANONICAL}.model = "local"'})
    async with open_workspace(root, brief=True) as app:
        await run_once(app, CANONICAL)
        await answer(app)
        (candidate,) = await offered(app)
        assert candidate.summary == "Merge Ode copy into Ode"
        assert candidate.pages == ["Ode copy.md", "Ode.md", "Map.md"]
