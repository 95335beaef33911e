"""The manual's Python examples run, print what it shows, and call every function they define."""

import ast
import asyncio
import subprocess
import sys
from contextlib import AsyncExitStack
from typing import TypedDict

import pytest

import quietwork
from support.commands import serving
from support.folders import write
from support.manual import PAGES, files, page, snippets, transcripts

WITH_SNIPPETS = [path for path, text in PAGES.items() if snippets(text)]
WITH_SCRIPTS = ["processes.md", "quickstart.md"]


class Examples:
    """Runs one page's examples, and tracks which of their functions have not been called."""

    def __init__(self, runner):
        self.uncalled = set()
        self.scope = self._new_scope() | {"runner": runner}
        self.scope |= {name: getattr(quietwork, name) for name in quietwork.__all__}

    async def run(self, source):
        code = self._compile(source)
        # One that makes its own runner must be complete, and gets nothing from the page.
        scope = self._new_scope() if "runner = TaskRunner(" in source else self.scope
        if "asyncio.run(" in source or "in_thread()" in source:
            await asyncio.to_thread(exec, code, scope)
        elif pending := eval(code, scope):
            await pending
        for name in [name for name in scope if name.startswith("test_")]:
            await scope.pop(name)()

    def _new_scope(self):
        return {"__name__": "__main__", "_called": self.uncalled.discard}

    def _compile(self, source):
        tree = ast.parse(source)
        for node in ast.walk(tree):
            is_function = isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)
            if is_function and ast.unparse(node.body[-1]) != "...":
                self.uncalled.add(node.name)
                after_docstring = ast.get_docstring(node) is not None
                node.body.insert(after_docstring, ast.parse(f"_called({node.name!r})").body[0])
        return compile(tree, "the manual", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)


async def deny_the_question(scope):
    from langgraph.checkpoint.memory import InMemorySaver
    from langgraph.graph import START, StateGraph
    from langgraph.types import Command

    class State(TypedDict, total=False):
        tidied: bool

    graph = StateGraph(State).add_node(scope["tidy_up"]).add_edge(START, "tidy_up")
    graph, config = graph.compile(InMemorySaver()), {"configurable": {"thread_id": "1"}}
    assert "__interrupt__" in await graph.ainvoke({}, config)
    assert await graph.ainvoke(Command(resume="deny"), config) == {"tidied": False}


async def call_the_tool(scope):
    assert scope["render_map"].invoke({"region": "coast"}) == "maps/coast.png"


async def move_a_paused_schedule(scope):
    old, new = quietwork.TaskRunner(), quietwork.TaskRunner()
    for runner in (old, new):
        runner.task("tidy")(lambda run: None)
    async with old, new:
        await old.schedules.create("tidy", quietwork.Cron("@yearly"), id="yearly")
        await old.schedules.pause("yearly")
        await scope["move_schedules"](old, new)
        assert (await new.schedules.get("yearly")).paused


# For the functions that a page leaves to its reader, or to a framework, to call.
CALLERS = {
    "graphs.md": deny_the_question,
    "redis.md": move_a_paused_schedule,
    "tasks.md": call_the_tool,
}


@pytest.mark.parametrize("path", WITH_SNIPPETS, ids=lambda path: path.name)
async def test_a_pages_examples_print_what_it_shows(path, root, monkeypatch, capsys):
    monkeypatch.chdir(root.parent)
    async with AsyncExitStack() as stack:
        examples = Examples(await stack.enter_async_context(quietwork.TaskRunner()))
        for source, shown in snippets(PAGES[path]):
            if "find_endpoint" in source:
                stack.enter_context(serving("serve", "--no-notes", root))
            await examples.run(source)
            assert capsys.readouterr().out == shown, source
        if caller := CALLERS.get(path.name):
            await caller(examples.scope)
    assert examples.uncalled == set()


@pytest.mark.parametrize("name", WITH_SCRIPTS)
def test_a_pages_scripts_print_what_it_shows(name, root):
    write(root, files(page(name)))
    for command, shown in transcripts(page(name)):
        _, *words = command.split()
        done = subprocess.run([sys.executable, *words], cwd=root, capture_output=True, text=True)
        assert (done.stdout, done.stderr) == (shown, "")
        assert done.returncode == ("--crash" in words)


def test_no_page_has_python_files_but_those_that_are_run():
    assert {path.name for path, text in PAGES.items() if files(text)} == {
        *WITH_SCRIPTS,
        "graphs.md",  # They are in docs/examples, which the agent's tests serve.
        "redis.md",  # In test_commands.py.
        "tutorial.md",  # In test_tutorial.py.
    }
