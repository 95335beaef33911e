"""An index and its review, with no runner and no sidecar."""

from contextlib import asynccontextmanager
from functools import partial

from quietwork.stores.database import Database
from quietwork_workspace.notes.index import pages
from quietwork_workspace.notes.index.sync import Index
from quietwork_workspace.notes.review import candidates, submission
from quietwork_workspace.notes.review.decisions import Review
from quietwork_workspace.notes.review.submission import Edit, Proposal, Submitter
from quietwork_workspace.notes.schema import SCHEMA
from quietwork_workspace.runtime import INDEX_HOOKS
from support.folders import write

EVERY_CAPABILITY = ("edit_page", "create_page", "retire_page")


class Notes:
    def __init__(self, root, database, clock):
        self.root, self.database, self.clock = root, database, clock
        self.index = Index(root, database, clock, INDEX_HOOKS)
        self.review = Review(self.index, database, clock)

    async def save(self, files):
        write(self.root, files)
        return await self.index.sync()

    async def rows(self, query):
        return await self.database.read(lambda db: db.execute(query).fetchall())

    async def pages(self):
        found = await self.database.read(partial(pages.after, path="", limit=10**6))
        return {page.path: page for page in found}

    async def orphans(self):
        return set(await self.database.read(pages.orphans))

    async def links(self):
        return set(
            await self.rows(
                """SELECT origin.path, target, fragment, line, status, reached.path FROM links
                JOIN files AS origin ON origin.id = source
                LEFT JOIN files AS reached ON reached.id = reaches"""
            )
        )

    async def broken(self, status="broken_link"):
        return {link[:2] for link in await self.links() if link[4] == status}

    async def replacing(self, path, old, new):
        page = (await self.pages())[path]
        text = await self.database.read(partial(pages.text_of, file_id=page.id))
        start = text.index(old)
        return Edit("replace_span", path, page.hash, start, start + len(old), new)

    async def setting(self, path, name, value):
        return Edit("set_field", path, (await self.pages())[path].hash, name=name, value=value)

    async def submit(
        self, *edits, may=EVERY_CAPABILITY, category="tests", built_in=False, **details
    ):
        by = Submitter(
            category=category,
            capabilities=may,
            traversal=1,
            ignored=self.index.ignored,
            built_in=built_in,
        )
        proposal = Proposal(summary="A change", edits=edits, **details)
        return await self.database.write(
            lambda db: submission.submit(db, by, proposal, self.clock.now())
        )

    async def propose(self, *edits, **details):
        """The id of a candidate that is pending."""
        assert await self.submit(*edits, **details) == "new"
        await self.database.write(
            partial(candidates.promote, category=details.get("category", "tests"))
        )
        return (await self.rows("SELECT max(id) FROM candidates"))[0][0]

    async def state(self, candidate_id):
        return (await self.database.read(partial(candidates.get, candidate_id=candidate_id))).state


@asynccontextmanager
async def open_notes(root, clock, path=None):
    await (database := Database(path, SCHEMA, clock)).open()
    try:
        yield Notes(root, database, clock)
    finally:
        await database.close()
