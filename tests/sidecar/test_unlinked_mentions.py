"""Links are proposed for the names that the author usually links."""

import asyncio

from quietwork_proto.v1 import control_pb2 as pb
from quietwork_workspace.ipc.agent_control import WorkspaceControl
from support.folders import write
from support.runtimes import PROPOSALS, offered, open_workspace, run_once

SENTENCE = "We went with {} to the sea.\n".format


async def linked(runtime):
    await run_once(runtime, PROPOSALS)
    return {c.summary.split('"')[1]: c.pages for c in await offered(runtime)}


async def test_one_candidate_links_a_name_the_author_links_except_in_historical_text(root):
    pages = {
        "Orla Venn.md": "A warden.",
        "Budget 2026.md": SENTENCE("Orla Venn"),
        "Automaton.md": "---\naliases: [Android]\n---\nA made person.",
        "Salt Guild.md": "A guild.",
        "linked.md": SENTENCE("[[Orla Venn]]") + SENTENCE("[[Automaton]]"),
        **{f"p{n}.md": SENTENCE("Orla Venn") + SENTENCE("Android") for n in range(2)},
        **{f"q{n}.md": SENTENCE("Salt Guild") for n in range(6)},
        **dict.fromkeys(
            ("Revision log.md", "Archive/a.md", "2026-01-05.md"), SENTENCE("Orla Venn")
        ),
        **dict.fromkeys(("annual_report_2020.md", "Events/2019/a.md"), SENTENCE("Orla Venn")),
        "section.md": f"## Changelog\n\n### Spring\n\n{SENTENCE('Orla Venn')}",
        "item.md": f"- 2026-01-05: {SENTENCE('Orla Venn')}",
        **dict.fromkeys(("人工智能.md", "東京タワー.md", "서울.md", "Python.md"), "…"),
        "index.md": "[[人工智能]] [[東京タワー]] [[서울]] [[Python]]\n",
        "zh.md": "我最近正在学习人工智能，也用Python写了很多精确的代码。\n",
        "ja.md": "昨日は東京タワーへ行って、食べました。\n",
        "ko.md": "어제 서울에서 친구를 만났습니다.\n",
    }
    async with open_workspace(write(root, pages), brief=True) as runtime:
        assert await linked(runtime) == {
            "Orla Venn": ["Budget 2026.md", "p0.md", "p1.md"],
            "人工智能": ["zh.md"],
            "Python": ["zh.md"],
            "東京タワー": ["ja.md"],
            "서울": ["ko.md"],
        }
        for candidate in await offered(runtime):
            await runtime.review.accept(candidate.id)
        assert "学习[[人工智能]]，也用[[Python]]写了" in (root / "zh.md").read_text("utf-8")

        # A link that the author takes out again stays out.
        write(root, dict.fromkeys(("p0.md", "new.md"), SENTENCE("Orla Venn")))
        assert await linked(runtime) == {"Orla Venn": ["new.md"]}


async def test_repeated_rejections_stop_proposals_until_the_lesson_is_forgotten(root, quietwork):
    names = ["Ann Lee", "Bob Ray", "Cy Young", "Dee Moss"]
    write(root, {f"{name}.md": "" for name in names} | {"a.md": "".join(map(SENTENCE, names))})
    async with open_workspace(root, brief=True) as runtime:
        control = WorkspaceControl(runtime, runtime.server)
        assert list(await linked(runtime)) == names
        *three, last = await offered(runtime)
        for candidate in three:
            await runtime.review.reject(candidate.id)
        assert await linked(runtime) == {}

        (lesson,) = (await control.ListLessons(pb.ListLessonsRequest(), None)).lessons
        await control.ForgetLesson(pb.ForgetLessonRequest(id=lesson.id), None)
        assert await linked(runtime) == {"Dee Moss": ["a.md"]}

        # A stored rejection may be for a target under any name, on its own pages only.
        as_before = """UPDATE candidates SET state = 'rejected', key = 'name |Dee Moss.md',
            forgotten = 1 WHERE summary = ?"""
        await runtime.database.write(lambda db: db.execute(as_before, (last.summary,)).rowcount)
        write(root, {"b.md": "".join(map(SENTENCE, names))})
        assert await linked(runtime) == {"Dee Moss": ["b.md"]}

        # The same lesson again, for the command line.
        remember = "UPDATE candidates SET forgotten = 0 WHERE key != 'name |Dee Moss.md'"
        await runtime.database.write(lambda db: db.execute(remember).rowcount)
    printed = (await asyncio.to_thread(quietwork, "lessons", "list")).stdout
    assert f"Lesson {lesson.id} (content_proposals) No longer offered" in printed
    forgotten = await asyncio.to_thread(quietwork.json, "lessons", "forget", lesson.id)
    assert forgotten["text"] == lesson.text


async def test_a_name_is_not_linked_inside_a_title_or_in_a_section_that_has_the_same_name(root):
    pages = {
        "guides/Night Ferries.md": "How to write a timetable.",
        "linked.md": SENTENCE("[[Night Ferries]]"),
        "title.md": SENTENCE("*A Song of Night Ferries*"),
        "stress.md": SENTENCE("*Night Ferries*"),
        "caption.md": "*Orla waits for one of the Night Ferries*\n",
        "towns/a.md": SENTENCE("Night Ferries"),
        **dict.fromkeys(
            ("night-ferries/README.md", "night-ferries/a.md"), SENTENCE("Night Ferries")
        ),
    }
    async with open_workspace(write(root, pages), brief=True) as runtime:
        assert await linked(runtime) == {"Night Ferries": ["caption.md", "stress.md", "towns/a.md"]}
