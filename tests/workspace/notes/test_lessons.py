"""What rejections teach, and what a candidate's kind is."""

from functools import partial

import pytest

from quietwork.errors import NotFound
from quietwork_workspace.notes.review import lessons
from quietwork_workspace.notes.review.candidate_kinds import kind_of
from support.notes import open_notes
from support.runtimes import CANONICAL, IMPORTS, MAINTENANCE, PROPOSALS, REVALIDATION


@pytest.fixture
async def notes(root, clock):
    async with open_notes(root, clock) as notes:
        await notes.save({f"p{n}.md": "Old words." for n in range(12)})
        yield notes


async def decide(notes, verbs, word="name", category=PROPOSALS, first=0, **details):
    ids = []
    for n in range(first, first + len(verbs)):
        edit = await notes.replacing(f"p{n}.md", "Old", "New")
        ids.append(await notes.propose(edit, category=category, key=f"{word} {n}", **details))
    for number, verb in zip(ids, verbs, strict=True):
        await (notes.review.accept if verb == "a" else notes.review.reject)(number)
    return ids


async def verdict(notes, key, category=PROPOSALS, **details):
    edit = await notes.replacing("p11.md", "Old", "New")
    return await notes.submit(edit, category=category, key=key, **details)


@pytest.mark.parametrize(
    ("verbs", "stops"), [("rr", False), ("rrr", True), ("arrr", False), ("rrrra", True)]
)
async def test_a_kind_is_no_longer_offered_once_it_is_nearly_always_rejected(notes, verbs, stops):
    await decide(notes, verbs)
    assert await verdict(notes, "name other") == ("decided" if stops else "new")
    assert await verdict(notes, "derived other") == "new"


async def test_undoing_a_rejection_or_forgetting_removes_a_lesson(notes):
    first, _, last = await decide(notes, "rrr")
    await notes.review.undo(last)
    assert await notes.database.read(lessons.learned) == []
    await notes.review.reject(last)
    (lesson,) = await notes.database.read(lessons.learned)
    assert "links for names" in lesson.text

    assert await notes.database.write(partial(lessons.forget, lesson_id=first)) == lesson
    with pytest.raises(NotFound, match="no lesson"):
        await notes.database.write(partial(lessons.forget, lesson_id=first))
    await decide(notes, "rr", first=3)
    assert [await verdict(notes, key) for key in ("name 0", "name other")] == ["decided", "new"]


async def test_rejected_guesses_do_not_stop_the_repair_of_a_rename(notes):
    await decide(notes, "rrr", "link", MAINTENANCE, score=60)
    assert await verdict(notes, "link slip", MAINTENANCE, score=60) == "decided"
    assert await verdict(notes, "link renamed", MAINTENANCE, score=100) == "new"


@pytest.mark.parametrize("category", [IMPORTS, "todos"])
async def test_imports_and_a_hosts_candidates_are_offered_despite_rejections(notes, category):
    await decide(notes, "rrrr", category=category)
    assert await verdict(notes, "name other", category) == "new"


@pytest.mark.parametrize(
    ("category", "key", "title"),
    [
        (MAINTENANCE, "link kepe Keep.md", "Broken links"),
        (MAINTENANCE, "0f3a", "Fields"),
        (REVALIDATION, "page 3", "Out of date"),
        (PROPOSALS, "name |Keep.md", "Missing links"),
        (PROPOSALS, "name Keep|Keep.md", "Missing links"),
        (PROPOSALS, "page keep", "New pages"),
        (CANONICAL, "retire a.md for b.md", "Duplicates"),
        (IMPORTS, "item 1", "Imports"),
        ("todos", "link it", "todos"),
    ],
)
def test_a_candidates_kind_has_a_readable_title(category, key, title):
    assert kind_of(category, key, 0).title == title
