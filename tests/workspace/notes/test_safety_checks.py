"""The safety checks, when a change is submitted and again when it is accepted."""

import pytest

from quietwork.errors import InvalidInput, QuietworkError
from quietwork_workspace.notes.review.safety_checks import HarmfulEdit
from quietwork_workspace.notes.review.submission import Edit

PAGE = """---
title: The road to Keep
status: draft
up: "[[Town]]"
---
# Road

See [[Town]], [the keep](Keep.md) and www.example.org/4200 for 4200 people.

Place | Days
--- | ---
Keep | 3

$$
x = cost

y = 2
$$

## Gate

TODO: paint it. Ask `who`.

days:: 12
"""
PAGES = {"Road.md": PAGE, "Town.md": "[[Road#Gate]] [[Keep]]", "Places/Keep.md": "", "Moat.md": ""}
HARMS = [
    ("Keep | 3", "[[Keep|it]] | 3", "structure"),
    ("3\n", "3 | 4\n", "structure"),
    ("road to", "way to", 'value of "title"'),
    ("draft", "draft: yes", "front matter"),
    ("[[Town]],", "[[Twon]],", "broken link"),
    ("Town]],", "Moat]],", "another page"),
    ("Gate", "Door", 'break the link to "Road#Gate" in Town.md'),
    ("cost", "[[Moat]]", "where it is no link"),
    ("who", "[who](Moat.md)", "where it is no link"),
    ("Keep | 3\n", "[[Keep|it]] | 3\nMoat | 4\n", "splits a table"),
]
ONLY_A_HOST_MAY = [
    ("TODO: ", "- [ ] "),
    ("# Road\n", "# Road\n\n## Way\n\n[[Someday]]\n"),
    ("status: draft", "status: done"),
    ("[[Town]],", "[[Moat]],"),
    ("org/4200", "org/4350"),
    ("`who`", "`whom`"),
    ("12", "13"),
    ("x = cost", "x = price"),
]


@pytest.mark.parametrize("built_in", [False, True])
@pytest.mark.parametrize(("old", "new", "why"), HARMS)
async def test_an_edit_that_would_do_harm_is_refused_whoever_makes_it(
    notes, built_in, old, new, why
):
    await notes.save(PAGES)
    with pytest.raises(HarmfulEdit, match=why if not built_in else "Road.md: it would"):
        await notes.submit(await notes.replacing("Road.md", old, new), built_in=built_in)


@pytest.mark.parametrize(("old", "new"), ONLY_A_HOST_MAY)
async def test_a_host_may_replace_text_outside_prose_and_a_draft_may_not(notes, old, new):
    await notes.save(PAGES)
    edit = await notes.replacing("Road.md", old, new)
    with pytest.raises(HarmfulEdit):
        await notes.submit(edit, built_in=True, drafted=True)
    await notes.review.accept(await notes.propose(edit))
    assert (notes.root / "Road.md").read_text("utf-8") == PAGE.replace(old, new, 1)


@pytest.mark.parametrize(
    ("old", "new", "allowed"),
    [
        ("4200 people.", "4350 people.\n\nMore have come since.", True),
        ("Keep | 3\n", "Keep | 3\nMoat | 4\n", True),
        ("Keep | 3\n", "Keep\n\n3\n", False),
        ("4200 people.", "4350 people.\n```", False),
    ],
)
async def test_a_draft_may_add_sentences_and_rows(notes, old, new, allowed):
    await notes.save(PAGES)
    submitting = notes.submit(
        await notes.replacing("Road.md", old, new), built_in=True, drafted=True
    )
    if allowed:
        assert await submitting == "new"
    else:
        with pytest.raises(HarmfulEdit, match="structure"):
            await submitting


async def test_a_new_page_cannot_capture_a_link_and_front_matter_is_never_doubled(notes):
    await notes.save(PAGES | {"t.md": '+++\ntitle = "T"\n+++\nText.\n'})
    with pytest.raises(HarmfulEdit, match="take over the link"):
        await notes.submit(Edit("create_page", "Keep.md", text="Mine now."))
    with pytest.raises(InvalidInput, match="its front matter is TOML"):
        await notes.submit(await notes.setting("t.md", "status", "draft"))
    with pytest.raises(HarmfulEdit, match="second front matter"):
        await notes.submit(await notes.replacing("t.md", "", "---\na: b\n---\n"))


@pytest.mark.parametrize(
    ("saved", "why"),
    [
        ({"a.md": "x | y\n--|--\nTo Keep now | 1\n"}, "structure"),
        ({"a.md": "$$\n\nTo Keep now\n\n$$\n"}, "no link"),
    ],
)
async def test_accept_repeats_the_safety_checks(notes, saved, why):
    await notes.save({"a.md": "To Keep now\n", "Keep.md": ""})
    candidate = await notes.propose(await notes.replacing("a.md", "Keep", "[[Keep|the keep]]"))
    await notes.save(saved)
    with pytest.raises(QuietworkError, match=f"is stale.*{why}"):
        await notes.review.accept(candidate)
    assert (notes.root / "a.md").read_text("utf-8") == saved["a.md"]


async def test_accept_sees_a_new_page_that_was_not_yet_indexed(notes):
    await notes.save({"a.md": "[[Orla]]"})
    candidate = await notes.propose(Edit("create_page", "Orla.md", text="New."))
    (notes.root / "People").mkdir()
    (notes.root / "People/Orla.md").write_text("Mine.")
    with pytest.raises(QuietworkError, match="take over"):
        await notes.review.accept(candidate)
