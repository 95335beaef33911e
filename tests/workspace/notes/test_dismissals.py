"""A dismissed finding stays dismissed, and no other is dismissed with it."""

from quietwork_workspace.notes.review import findings
from quietwork_workspace.notes.review.findings import Finding

# A kind, a page, a target and a message: when it is dismissed, and at the next traversal.
THE_SAME = {
    ("orphan", "", "", "999 of 1,200 pages have no link."): (
        *("orphan", "", "", "1,001 of 1,203 pages have no link."),
    ),
    ("todo", "a.md", "", "1 task is open."): ("todo", "a.md", "", "2 tasks are open."),
    ("duplicate", "a.md", "b.md", 'It has 91% of "b.md".'): (
        *("duplicate", "b.md", "a.md", 'It has 93% of "a.md".'),
    ),
    ("orphan", "old.md", "", "No link."): ("orphan", "new.md", "", "No link."),
}
ANOTHER = {
    ("broken_anchor", "a.md", "b", 'No "Step 1".'): ("broken_anchor", "a.md", "b", 'No "Step 2".'),
    ("todo", "b.md", "", "Buy 3 eggs"): ("todo", "b.md", "", "Buy 4 eggs"),
}
BESIDE = ("todo", "b.md", "", "Buy 4 eggs")


async def test_a_dismissal_survives_a_changed_count_and_a_rename(notes):
    def traverse(db, number, reported):
        given = {"category": "tests", "found_at": notes.clock.now()}
        some = [Finding(kind=k, page=p, target=t, message=m, **given) for k, p, t, m in reported]
        findings.report(db, some, number)
        findings.delete_outdated(db, "tests", number)
        return {(f.kind, f.page, f.target, f.message): f.id for f in findings.find(db)}

    cases = THE_SAME | ANOTHER
    await notes.save({"old.md": "Text."})
    shown = await notes.database.write(lambda db: traverse(db, 1, [*cases, BESIDE]))
    await notes.database.write(lambda db: [findings.dismiss(db, shown[case]) for case in cases])
    (notes.root / "old.md").rename(notes.root / "new.md")
    await notes.index.sync()
    shown = await notes.database.write(lambda db: traverse(db, 2, cases.values()))
    assert shown.keys() == set(ANOTHER.values())
