"""Links follow what the author did to a heading, a section, a page or a folder."""

import json

import pytest

from quietwork import QuietworkError
from quietwork_markdown.sections import sections_of
from quietwork_sidecar.graphs.links.heading_guessing import nearest_heading
from quietwork_workspace.notes import key_values
from quietwork_workspace.notes.review.amending import Amendment
from support.folders import snapshot, write
from support.runtimes import Gate, found, logged, offered, open_workspace, run_once


def prose(seed):
    return "".join(f"The {seed}{n} rows {n}{seed} over {seed}x{n} daily.\n" for n in range(4))


async def save(app, root, files):
    """None deletes a file."""
    for path in (path for path, text in files.items() if text is None):
        (root / path).unlink()
    write(root, {path: text for path, text in files.items() if text is not None})
    await app.index.sync()


async def accept_all(app):
    await run_once(app)
    for candidate in (candidates := await offered(app)):
        await app.review.accept(candidate.id)
    assert await logged(app, kind="refused") == []
    return candidates


async def rows(app, query):
    return await app.database.read(lambda db: sorted(db.execute(query)))


async def assert_equals_checking_afresh(app):
    def forget(db):
        db.execute("DELETE FROM checks")
        db.execute("DELETE FROM candidates WHERE state = 'pending'")
        db.execute("UPDATE categories SET done_mark = NULL")
        key_values.bump(db, "revision")

    query = "SELECT key, parts, diff FROM candidates WHERE state IN ('held', 'pending', 'stale')"
    await run_once(app)
    later = await rows(app, query)
    await app.database.write(forget)
    await run_once(app)
    assert later == await rows(app, query)


LINKS = [
    ("[[Port#Tolls]]", "[[Port#Dues and fees]]"),
    ("[[Port#Tolls|what we pay]]", "[[Port#Dues and fees|what we pay]]"),
    ("[it](Port.md#Tolls)", "[it](Port.md#Dues%20and%20fees)"),
    ("[[Port#Short]]", "[[Port#Brief]]"),
    ("![[Port#Pilots]]", "![[Crew#Pilots]]"),
    ("[[Port#Buoys|buoys]]", "[[Buoys|buoys]]"),
    ("[[Port#Tides]]", "[[Port#Tides]]"),
    ("[[Port#Twice]]", "[[Port#Twice]]"),
    ("[[Quay]]", "[[Town#Waterfront|Quay]]"),
    ("[[Quay#Cranes]]", "[[Town#Cranes|Quay]]"),
    ("[[Inn|the inn]]", "[[Tavern|the inn]]"),
    ("[[Ann]]", "[[Ann]]"),
]


async def test_links_follow_text_to_another_heading_or_page(root, monkeypatch):
    port = {name: prose(name) for name in ("Tolls", "Pilots", "Buoys", "Tides", "Tides table")}
    port |= {"Twice": prose("twice"), "Short": "None.\n"}

    def page(*names, **renamed):
        return "".join(f"## {renamed.get(name, name)}\n\n{port[name]}\n" for name in names)

    quay = f"{prose('quay')}\n### Cranes\n\n{prose('crane')}"
    write(root, {".obsidian/app.json": "{}", "index.md": "\n".join(old for old, _ in LINKS)})
    write(root, {"Port.md": page(*port), "Quay.md": quay, "Inn.md": prose("inn"), "Crew.md": ""})
    write(root, {"Town.md": prose("town"), "x.md": "", "y.md": "", "other.md": ""})
    write(root, {f"people/{name}.md": prose("form") + name for name in ("Ann", "Bo", "Cy")})
    async with open_workspace(root, brief=True) as app:
        await run_once(app)
        await save(app, root, {"Port.md": page(*port, Tolls="Du", Short="Brief")})
        await save(app, root, {"Quay.md": None, "Inn.md": None, "Tavern.md": prose("inn") + "Ale."})
        await save(app, root, {"people/Ann.md": None, "people/Di.md": prose("form") + "Di"})
        await save(app, root, {"Buoys.md": f"# Buoys\n\n{port['Buoys']}"})  # Pasted, then cut.
        await run_once(app)
        kept = page("Tolls", "Tides table", "Short", Tolls="Dues and fees", Short="Brief")
        await save(app, root, {"Port.md": kept, "x.md": page("Twice"), "y.md": page("Twice") + "!"})
        await run_once(app)
        await save(app, root, {"Crew.md": page("Pilots")})  # Cut, then pasted.
        await save(app, root, {"Town.md": f"{prose('town')}\n## Waterfront\n\n{quay}"})
        await assert_equals_checking_afresh(app)

        reads = Gate(monkeypatch, "ReadPages", hold=0, only=lambda request: request.text)
        await save(app, root, {"other.md": "Rain.\n"})
        await run_once(app)
        assert reads.requests == []

        for candidate in reversed(await accept_all(app)):
            await app.review.undo(candidate.id)
        await accept_all(app)
        assert (root / "index.md").read_text().split("\n") == [new for _, new in LINKS]
        assert await rows(app, "SELECT key FROM moved_text") == [("ann",), ("tides",), ("twice",)]


def canvas(path):
    node = f'{{"id":"a", "type":"file","file":"{path}", "x":1.0}}'
    return f'{{\r\n\t"nodes":[{node},{{"id":"b","text":"caf\\u00e9 guides/pay.md"}}]}}'


README = (
    "[all]({0}/) [start](./{0}/README.md) [pay](/{0}/pay.md#rates) [ref]\n\n"
    "<a href=\"{0}/pay.md#rates\"><img src='{0}/img/a%20b.png?raw=true'></a>\n\n"
    "[ref]: {0}/leave.md 'Leave'\n"
).format
PAY = "## Rates\n\n[up]({0}README.md#lost) ![logo]({0}logo.png) [hr]({0}hr) [it](leave.md)\n".format
LEAVE = (prose("leave") + "\n[Ask]({0}hr/ask.md). {1}\n").format


async def test_moving_a_folder_is_one_candidate_that_can_be_rejected_and_undone(root):
    def files(folder):
        up = "../" * (folder.count("/") + 1)
        pages = {"README.md": README(folder), "Map.canvas": canvas(f"{folder}/pay.md")}
        return pages | {f"{folder}/pay.md": PAY(up), f"{folder}/leave.md": LEAVE(up, "Edited.")}

    write(root, files("all/guides") | {"all/guides/leave.md": LEAVE("../../", "")})
    write(root, {"all/guides/README.md": "Hi", "all/guides/img/a b.png": "a", "logo.png": "logo"})
    write(root, {"hr/ask.md": "Ask.", "hr/README.md": "HR", "late.md": ""})
    async with open_workspace(root, brief=True) as app:
        await app.indexing.refresh()
        (root / "all/guides").rename(root / "staff")
        await save(app, root, {"staff/leave.md": LEAVE("../../", "Edited.")})
        await run_once(app)
        await save(app, root, {"late.md": "[pay](all/guides/pay.md)"})
        await assert_equals_checking_afresh(app)
        before, (move,) = snapshot(root), await offered(app)
        assert move.summary == '5 pages: follow the move of "all/guides/" to staff/'

        proposed = await app.review.read_page(move.id, "Map.canvas")
        edited = proposed._replace(text=proposed.text.replace("1.0", "2"))
        with pytest.raises(QuietworkError, match="more than the file"):
            await app.review.accept_amended(move.id, Amendment(edited=[edited]))
        await app.review.accept(move.id)
        assert {path: (root / path).read_bytes().decode() for path in files("staff")} == files(
            "staff"
        )
        assert await found(app, kind="broken_link") == []
        await app.review.undo(move.id)
        assert {p: it for p, it in snapshot(root).items() if p[0] != "."} == {
            p: it for p, it in before.items() if p[0] != "."
        }

        # As an earlier release stored the rejection of one link's repair.
        rejected = "UPDATE candidates SET state = 'rejected', parts = NULL, key = ?"
        await app.database.write(lambda db: db.execute(rejected, ("link pay staff/pay.md",)))
        await run_once(app)
        (rest,) = await offered(app)
        assert rest.pages == ["README.md", "staff/leave.md", "staff/pay.md"]
        await app.review.reject(rest.id)
        await save(app, root, {"late.md": "[leave](all/guides/leave.md)"})
        await run_once(app)
        assert await offered(app) == []

        slips = '[a](staff/pay.md#2-rates) <a href="staff/pay.md#ratse">b</a> [c] [d](#rules)\n\n'
        slips += "[c]: <staff/pay.md#the-rates>\n\n## Rules (new)\n"
        await save(app, root, {"late.md": slips, "a.canvas": canvas("hr/ask.md")})
        await save(app, root, {"hr/ask.md": None, "hr/é & co.md": "Ask."})
        await accept_all(app)
        assert (root / "late.md").read_text() == (
            '[a](staff/pay.md#rates) <a href="staff/pay.md#rates">b</a> [c] [d](#rules-new)\n\n'
            "[c]: <staff/pay.md#rates>\n\n## Rules (new)\n"
        )
        assert json.loads((root / "a.canvas").read_bytes())["nodes"][0]["file"] == "hr/é & co.md"


@pytest.mark.parametrize(
    ("fragment", "headings", "slug"),
    [
        ("31-sick-leave", ["4.2 Sick leave", "Leave"], "42-sick-leave"),
        ("expneses", ["Expenses", "Travel"], "expenses"),
        ("whats-next", ["What's next for us?"], "whats-next-for-us"),
        ("old-setup", ["Old setups {#install}"], "install"),
        ("leave", ["Leave early", "Leave late"], None),
        ("setup", ["1. Setup", "2. Setup"], None),
        ("step-1", ["Step 2"], None),
        ("appendix-a", ["Appendix B"], None),
        ("billable-work", ["Non-billable work"], None),
        ("holiday-pay", ["Pay"], None),
    ],
)
def test_a_slip_needs_one_clear_nearest_heading(fragment, headings, slug):
    sections = sections_of("".join(f"## {heading}\n" for heading in headings), "plain")
    assert getattr(nearest_heading(fragment, sections), "slug", None) == slug


def test_a_fragment_is_no_slip_for_the_title_that_it_repeats():
    assert nearest_heading("boat-repair-forms", sections_of("# Boat repairs\n", "plain")) is None


async def test_a_page_is_not_made_to_link_to_itself_by_its_alias(root):
    mill = "---\naliases: [Wheelhouse]\n---\nThe [[Wheelhouse]] has {}.\n\n## Sluice\n".format
    write(root, {"Mill.md": mill("a [[Wheelhouse#Sluice|gate]]"), "a.md": "[[Wheelhouse]]"})
    async with open_workspace(root, brief=True) as app:
        await accept_all(app)
    assert (root / "Mill.md").read_text("utf-8") == mill("a [[Mill#Sluice|gate]]")
    assert (root / "a.md").read_text("utf-8") == "[[Mill|Wheelhouse]]"


async def test_a_path_from_the_root_is_not_said_to_have_moved_to_where_it_is(root):
    write(root, {"farm/a.md": "[barn](farm/barn.md)", "farm/barn.md": ""})
    async with open_workspace(root, brief=True) as app:
        (candidate,) = await accept_all(app)
    assert candidate.summary == 'a: make "farm/barn.md" relative'
    assert "is a path from the root" in candidate.reason
    assert (root / "farm/a.md").read_text("utf-8") == "[barn](barn.md)"


async def test_a_books_table_of_contents_is_not_an_orphan(root):
    write(root, {"SUMMARY.md": "* [Barn](barn.md)", "barn.md": "", "talk/Summary.md": ""})
    async with open_workspace(root, brief=True) as app:
        await run_once(app)
        assert [finding.page for finding in await found(app, kind="orphan")] == ["talk/Summary.md"]


@pytest.mark.parametrize(
    ("old", "moved_to", "new"),
    [
        ("port/", "crew.md", "crew.md"),
        ("port", "crew.md", "crew.md"),
        ("port/", "crew/README.md", "crew/"),
        ("port", "crew/README.md", "crew"),
        ("/port/", "crew.md", "/crew/"),
    ],
)
async def test_a_link_to_a_folder_follows_a_moved_section_by_an_address_that_exists(
    root, old, moved_to, new
):
    port, pilots = f"# Port\n\n{prose('quay')}\n", f"## Pilots\n\n{prose('pilot')}"
    crew = f"# Crew\n\n{prose('mate')}\n"
    write(root, {"port/README.md": port + pilots, moved_to: crew, "a.md": f"[x]({old}#pilots)"})
    async with open_workspace(root, brief=True) as app:
        await app.index.sync()
        await save(app, root, {"port/README.md": port, moved_to: crew + pilots})
        await accept_all(app)
    assert (root / "a.md").read_text("utf-8") == f"[x]({new}#pilots)"
