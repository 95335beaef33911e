"""A model's reply that fits its schema but is useless or ungrounded is not used."""

import pytest

from support.folders import write
from support.http_servers import atom
from support.runtimes import (
    CANONICAL,
    IMPORTS,
    MAINTENANCE,
    PROPOSALS,
    REVALIDATION,
    answer,
    offered,
    open_workspace,
    run_once,
    trigger,
)


def revision(*pairs):
    return {"replacements": [{"old": old, "new": new} for old, new in pairs], "summary": "mend"}


@pytest.mark.parametrize(
    ("category", "reply", "why", "plain"),
    [
        (REVALIDATION, revision(("4200", "4200")), "change nothing", "4350 souls"),
        (REVALIDATION, revision(("Nowhere", "x")), "does not quote", "4350 souls"),
        (CANONICAL, {"body": "Merged."}, "loses much", "[[The Long Flood]]"),
        (PROPOSALS, {"body": " "}, "is empty", "+# Lantern Guild"),
        (IMPORTS, {"summary": ""}, "is empty", "+# News"),
        (IMPORTS, {"summary": "More is needed. " * 9}, "longer than the item", "+# News"),
        (MAINTENANCE, {"page": "Nowhere.md", "reason": ""}, "chose none", "[[Tidewatch Keep|"),
        (REVALIDATION, revision(("4200", "4530")), 'adds "4530", which none', "4350 souls"),
        (CANONICAL, {"body": "It rose on 2 May 1066."}, 'adds "2 May 1066"', "[[The Long Flood]]"),
        (PROPOSALS, {"body": "It is led by Zebedee."}, 'adds "Zebedee"', "+# Lantern Guild"),
        (IMPORTS, {"summary": "It has seven parts."}, 'adds "seven"', "+# News"),
    ],
)
async def test_the_undrafted_candidate_stays_and_the_log_says_why(
    world, model, feeds, category, reply, why, plain
):
    model.script, feeds.files["/feed"] = lambda _: reply, atom("News")
    config = f'categories.{category}.model = "local"\n'
    config += f'categories.{IMPORTS}.sources = [{{ feed = "{feeds.url}/feed" }}]'
    pages = {"a.md": "Drink at [[Tidewall]].", "Tidewell.md": "", "Tidewalk.md": ""}
    write(world, {"quietwork.toml": config, **pages})
    async with open_workspace(world, brief=True) as runtime:
        await runtime.index.sync()
        source = world / "Places/Gullhaven.md"
        source.write_text(source.read_text().replace("4200", "4350"))
        await run_once(runtime, category)
        run = await answer(runtime)
        assert any(plain in candidate.diff for candidate in await offered(runtime, category))
        assert any(why in entry.text for entry in await runtime.runner.runs.log(run.id))
        await trigger(runtime, category)
        assert len(model.requests) == 1
