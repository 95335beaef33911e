"""A second page on one subject is retired. A sibling that reads alike is not."""

import random

from support.folders import write
from support.runtimes import CANONICAL, answer, found, offered, open_workspace, run_once


def prose(seed):
    """Eight sentences that no other seed's share."""
    pick = random.Random(seed)
    words = ["".join(pick.choices("bdgklmnprst", k=3)) + "a" for _ in range(96)]
    return "".join(f"The {' '.join(words[at : at + 12])}.\n" for at in range(0, 96, 12))


def pair(first, second, ours="", theirs=""):
    return {f"{first}.md": f"{ours}\n{prose(first)}", f"{second}.md": f"{theirs}\n{prose(first)}"}


MORE = "And this is a thing that only one of them has to say about it all."
SECOND_PAGES = {
    **pair("Harbour", "Harbour copy", *["See [[Harbour#Tolls]].\n# Tolls"] * 2),
    **pair("Budget", "Budget (draft)", "---\nstatus: final\n---\nIt is 900.", "It is 500."),
    **pair("The Siege", "Drafts/Wall notes", MORE),
    **pair("Lore/Comet", "Comet", MORE),
    **pair("Smithy", "Import 7", "# Smithy", "# Smithy"),
    **pair("Ode", "Ode draft", MORE),
}
THIRD = {"Ode draft 2.md": f"{prose('Ode')}It ends otherwise."}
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
IN_DOUBT = pair("Gardens", "Gardens slides", f"# On gardens\n{MORE}", "# On gardens")


async def test_only_a_second_page_on_the_same_subject_is_retired(root):
    write(root, SECOND_PAGES | THIRD | SIBLINGS | IN_DOUBT)
    async with open_workspace(root, brief=True) as app:
        await run_once(app, CANONICAL)
        retired = {candidate.pages[0] for candidate in await offered(app)}
        assert retired == {*list(SECOND_PAGES)[1::2], *THIRD}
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
