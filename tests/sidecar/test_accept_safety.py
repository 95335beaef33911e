"""Accepting the real graphs' candidates damages no page, and can be undone."""

import json
import random
from collections import Counter

import pytest

from quietwork.errors import QuietworkError
from quietwork_markdown.prose import Prose
from support.chaos import SHARE, repeats, scaled
from support.folders import REPOSITORY, copy_vault, snapshot, write
from support.runtimes import found, logged, offered, open_workspace

CASES = json.loads((REPOSITORY / "tests/workspace/notes/cases/damage.json").read_text("utf-8"))
NOTHING_PROPOSED = """drift_changes_version retire_above_toml cjk_numeral_slip mention_in_math
    mention_in_other_front_matter mention_in_dataview_field mention_in_excalidraw
    mention_in_mkdocs_syntax excalidraw_false_anchor false_links_in_math_and_templater
    no_break_space_in_link"""
AFTER_ACCEPTING = {
    "repair_splits_table": {
        "a.md": "[[Amber Keep\\|Old Fort]] | 3",
        "b.md": "| [[Amber Keep\\|Old Fort]] | 3 |",
    },
    "revalidation_edits_addresses": {
        "Guide.md": "scans/Edda Marsh.pdf or www.example.org/4200/x today."
        " It has 4350 people. ^4200"
    },
    "derived_from_ignored": dict.fromkeys(("a.md", "b.md", "c.md", "d.md"), "4350 people"),
    "aliases_not_read": {"index.md": "[[A1|First Name]] [[A2|乙名]]"},
}
LINKED = "We walked with Orla Venn to the sea.\n"


async def run_categories(runtime):
    await runtime.run_once([], embeddings=False)
    return await offered(runtime)


async def broken_links(runtime):
    query = """SELECT path, status, target, fragment FROM links JOIN files ON files.id = source
        WHERE status != 'ok'"""
    return Counter(await runtime.database.read(lambda db: db.execute(query).fetchall()))


async def accept_until_none_left(runtime):
    """Return the ids of the accepted candidates, and the number of rounds that it took."""
    accepted, rounds = [], 0
    while candidates := await run_categories(runtime):
        rounds += 1
        assert rounds <= 30
        for candidate in candidates:
            try:
                accepted.append((await runtime.review.accept(candidate.id)).id)
            except QuietworkError as error:
                assert "is stale" in str(error)
    return accepted, rounds


async def assert_accepting_is_safe(runtime):
    def structures():
        query = "SELECT path, text FROM files JOIN texts ON file = id"
        return runtime.database.read(lambda db: dict(db.execute(query)))

    await runtime.indexing.refresh()
    before, broken, texts = snapshot(runtime.root), await broken_links(runtime), await structures()
    accepted, rounds = await accept_until_none_left(runtime)
    assert not await broken_links(runtime) - broken
    dialect = runtime.index.layout.dialect
    for path, text in (await structures()).items():
        if texts.get(path, text) != text and dialect != "logseq":  # Its fields are in its body.
            assert Prose(text, dialect).blocks == Prose(texts[path], dialect).blocks, path
    for candidate_id in reversed(accepted):
        await runtime.review.undo(candidate_id)
    assert snapshot(runtime.root) == before
    return accepted, rounds


@pytest.mark.parametrize("case", [*NOTHING_PROPOSED.split(), *AFTER_ACCEPTING])
async def test_each_labelled_case_gives_its_expected_result(root, case):
    async with open_workspace(write(root, CASES[case]["files"]), brief=True) as runtime:
        if "then" in CASES[case]:
            await runtime.indexing.refresh()
            write(root, CASES[case]["then"])
        accepted, _ = await accept_until_none_left(runtime)
        assert bool(accepted) == (case in AFTER_ACCEPTING)
        assert bool(await broken_links(runtime)) == (case == "cjk_numeral_slip")
        assert await logged(runtime, kind="refused") == []  # The graphs proposed nothing damaging.
    for page, words in AFTER_ACCEPTING.get(case, {}).items():
        assert words in (root / page).read_text("utf-8")


async def test_a_repair_skips_the_page_it_would_damage_and_fixes_the_others(root):
    pages = {"a.md": "[[Gullhavne]]", "b.md": "[[Gullhavne#Gone]]", "Gullhaven.md": "# Town\n"}
    async with open_workspace(write(root, pages), brief=True) as runtime:
        assert [candidate.pages for candidate in await run_categories(runtime)] == [["a.md"]]
        (refusal,) = await logged(runtime, kind="refused")
        assert 'b.md: it would leave a broken link to "Gullhaven#Gone"' in refusal.message


async def test_a_new_page_has_the_headings_that_are_linked_to_and_quotes_as_text(root):
    pages = {"a.md": "Ask [[Alder#Youth]] about %%this <b>.", "b.md": "We met [[Alder]] there."}
    async with open_workspace(write(root, pages), brief=True) as runtime:
        await accept_until_none_left(runtime)
        assert not await broken_links(runtime)
    assert r"%\%this \<b>" in (root / "Alder.md").read_text("utf-8")


async def test_a_value_that_enters_or_leaves_a_list_keeps_its_spelling(root):
    page = "---\ntype: release\nfor: {}\non: {}\n---\n".format
    pages = {f"r{n}.md": page("[1.1]", "2026-01-05") for n in range(4)}
    write(root, pages | {"odd.md": page("1.10", "\n  - 2026-02-03")})
    async with open_workspace(root, brief=True) as runtime:
        await accept_until_none_left(runtime)
        assert await found(runtime, kind="type_drift") == []
    assert (root / "odd.md").read_text("utf-8") == page("[1.10]", "2026-02-03")


SNIPPETS = [
    *("We walked with Orla Venn to the sea", "[[Old Fort]]", "[[Amber Kepe#Gate]]", "[[Alder]]"),
    *("[x](Amber%20Kepe.md)", "a | b\n--|--\n", " | ", "\n", "\n\n", "- ", "> ", "\t", "# ", " "),
    *("$$", "```\n", "%%", "<%", "%>", "!!! note\n\n    ", "k:: ", "`", "<b>", "---\n", "[", "]"),
]


# 23 has an aliased link in a short row of a table, where a bare pipe would make a cell.
@pytest.mark.parametrize("seed", scaled((0, 1, 23), range(repeats(3, 40))))
async def test_accepting_everything_breaks_nothing_and_can_be_undone(root, seed):
    pick = random.Random(seed)
    pages = {f"p{n}.md": "".join(pick.choices(SNIPPETS, k=14)) for n in range(60)}
    pages |= {"Amber Keep.md": "---\naliases: [Old Fort]\n---\n# Gate\n", "Orla Venn.md": "Hi."}
    write(root, pages | {"plain.md": LINKED})
    async with open_workspace(root, brief=True) as runtime:
        accepted, rounds = await assert_accepting_is_safe(runtime)
    assert accepted
    assert rounds <= 4


@pytest.mark.parametrize(
    "vault", ["dendron-site", "foam-docs", "kepano", "logseq-docs", "mkdocs-docs"]
)
async def test_accepting_everything_in_a_real_vault_breaks_nothing(root, vault):
    if vault in ("dendron-site", "logseq-docs") and not SHARE:
        pytest.skip("it is slow, so `make chaos` runs it")
    async with open_workspace(copy_vault(vault, root), brief=True) as runtime:
        accepted, rounds = await assert_accepting_is_safe(runtime)
    # A run shows 20 of a category at a time.
    assert rounds <= 3 + len(accepted) // 20


async def test_a_held_candidate_is_checked_before_it_is_shown(root):
    pages = {f"p{n}.md": f"[[Harbuor {n}]]" for n in range(25)}
    pages |= {f"Harbour {n}.md": "" for n in range(26)} | {"z.md": "[[Harbuor 25#Gone]]"}
    async with open_workspace(write(root, pages), brief=True) as runtime:
        accepted, _ = await accept_until_none_left(runtime)
        assert len(accepted) == 25
        assert "z.md" in (await logged(runtime, kind="refused"))[0].message
