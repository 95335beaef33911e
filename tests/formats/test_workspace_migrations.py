"""The migrations of `workspace.db`: the schema that they end in, and the data that they rewrite."""

import re
import shutil
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

import pytest
import sqlite_utils

from quietwork_workspace.config.user import DEFAULT_MODEL
from quietwork_workspace.notes.review import candidates, lessons
from quietwork_workspace.notes.search import vectors
from support.notes import open_notes
from support.runtimes import PROPOSALS

HERE = Path(__file__).parent


@asynccontextmanager
async def migrated(sample, tmp_path, clock, prepare=lambda db: None):
    """Open a copy of a sample, after `prepare` has changed it in its own format."""
    root = shutil.copytree(HERE / sample / "notes", tmp_path / "sample")
    path = Path(shutil.copy(HERE / sample / "workspace.db", tmp_path))
    with sqlite_utils.Database(path) as db:
        prepare(db)
    async with open_notes(root, clock, path) as notes:
        yield notes


def schema_of(path):
    """The format number, and each table and index as SQL without comments, spaces or quotes."""
    with sqlite_utils.Database(path) as db:
        statements = {
            row["name"]: re.sub(r'--.*|\s|"', "", row["sql"] or "")
            for row in db.query("SELECT name, sql FROM sqlite_master")
        }
        return db.execute("PRAGMA user_version").fetchone(), statements


@pytest.mark.parametrize("sample", sorted(path.name for path in HERE.glob("format-*")))
async def test_a_migrated_schema_equals_a_fresh_one(sample, tmp_path, root, clock):
    async with migrated(sample, tmp_path, clock), open_notes(root, clock, tmp_path / "fresh.db"):
        pass
    assert schema_of(tmp_path / "workspace.db") == schema_of(tmp_path / "fresh.db")


@pytest.mark.parametrize("sample", ["format-1", "format-2"])
async def test_a_decision_on_a_mention_holds_for_its_page_and_can_be_undone(
    sample, tmp_path, clock
):
    def store_mentions(db):
        mention = {"category": PROPOSALS, "key": "mention b.md Old Keep.md"}
        accepted = db.table("candidates").update(1, mention).get(1)
        for number in range(10, 14):  # Enough rejections for a lesson, if they counted.
            db.table("candidates").insert(accepted | {"id": number, "state": "rejected"})

    async with migrated(sample, tmp_path, clock, store_mentions) as notes:
        for key, pages in (("name Keep|Old Keep.md", {"b.md"}), ("name Keep|Keep.md", set())):
            decided = partial(lessons.decided_pages, category=PROPOSALS, key=key)
            assert await notes.database.read(decided) == pages
        assert await notes.database.read(lessons.learned) == []
        candidate = await notes.database.read(partial(candidates.get, candidate_id=1))
        assert candidate.kind == "Missing links"
        await notes.review.undo(1)
        assert (notes.root / "b.md").read_text() == "See [[Keep Tower]].\n"


@pytest.mark.parametrize(
    ("model", "pooled", "kept"),
    [(DEFAULT_MODEL, False, True), ("other/model", True, True), ("other/model", False, False)],
)
async def test_only_vectors_that_may_have_the_wrong_pooling_are_made_again(
    model, pooled, kept, tmp_path, clock
):
    def store_vector(db):
        values = {"embedding_model": model} | ({"embedding_pooled": 1} if pooled else {})
        db.table("facts").insert_all({"name": k, "value": v} for k, v in values.items())
        db.table("vectors").insert({"file": 1, "hash": "chunk", "vector": b"\0\0"})
        db.table("unembedded").delete_where()

    async with migrated("format-2", tmp_path, clock, store_vector) as notes:
        await notes.database.write(partial(vectors.switch_model, model=model))
        assert await notes.database.read(vectors.stored_model) == (model if kept else None)
        assert await notes.database.read(vectors.backlog) == (0 if kept else 4)
