"""The manual names everything that is public, and nothing that is not there."""

import ast
import asyncio
import os
import re
from contextlib import nullcontext
from importlib import import_module
from typing import get_args

import click
import pytest
from pydantic import BaseModel

import quietwork
from quietwork_workspace.cli import cli
from quietwork_workspace.config.loading import parse
from quietwork_workspace.config.user import UserConfig
from quietwork_workspace.config.workspace import WorkspaceConfig
from support.folders import EXAMPLES, REPOSITORY
from support.manual import MANUAL, PAGES, blocks, page
from support.processes import serving


def commands(group=cli, prefix=""):
    for name, command in group.commands.items():
        if isinstance(command, click.Group):
            yield from commands(command, f"{name} ")
        else:
            yield f"{prefix}{name}", command


def settings(model):
    for name, field in model.model_fields.items():
        yield name
        pending = [field.annotation]
        while pending:
            pending += get_args(kind := pending.pop())
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                yield from settings(kind)


def test_every_command_and_option_is_documented():
    text = page("cli.md")
    for name, command in commands():
        assert re.search(rf"`{name}[ `]", text), name
        flags = [flag for option in command.params for flag in option.opts + option.secondary_opts]
        assert [flag for flag in flags if flag.startswith("--") and f"`{flag}`" not in text] == []


@pytest.mark.parametrize("model", [WorkspaceConfig, UserConfig])
def test_every_setting_is_documented(model):
    assert [
        s for s in settings(model) if not re.search(rf"[`.]{s}[`.]", page("configuration.md"))
    ] == []


@pytest.mark.parametrize(
    "name", ["quietwork", "quietwork.testing", "quietwork_sidecar", "quietwork_proto"]
)
def test_every_public_name_exists_and_is_documented(name):
    for public in (module := import_module(name)).__all__:
        assert getattr(module, public)
        assert re.search(rf"\b{public}\b", MANUAL), public


def test_every_test_that_is_cited_exists():
    source = "".join(path.read_text("utf-8") for path in REPOSITORY.glob("tests/**/test_*.py"))
    assert [
        name for name in re.findall(r"`(test_\w+)`", MANUAL) if f"def {name}(" not in source
    ] == []


def test_every_link_leads_somewhere():
    for path, text in PAGES.items():
        prose = re.sub(r"(?s)```.*?```", "", text)
        for target, fragment in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", prose):
            reached = path.parent / target if target else path
            assert reached.exists(), target
            headings = re.findall(r"(?m)^#+ (.*)", reached.read_text("utf-8")) if fragment else [""]
            assert fragment in [
                re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
            ]


def test_every_page_has_an_example_before_its_tables():
    late = [
        path.name
        for path, text in PAGES.items()
        if path.parent.name == "docs" and re.search(r"(?m)^(```|\|)", text)[0] == "|"
    ]
    assert late == []


def test_every_config_is_valid():
    for text in blocks("toml"):
        parse(text, "the manual", UserConfig if "[models." in text else WorkspaceConfig)


async def execute(code, scope):
    pending = eval(compile(code, "the manual", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT), scope)
    await (pending or asyncio.sleep(0))


@pytest.mark.parametrize(
    ("name", "folder"), [("tutorial.md", "jotter"), ("electron.md", "jotter-electron")]
)
def test_a_tutorial_shows_its_example_whole(name, folder):
    files = [p for p in (EXAMPLES / folder).iterdir() if p.is_file() and p.name != "ruff.toml"]
    shown = blocks("(?:python|js|html)", page(name))
    assert sorted(shown) == sorted(path.read_text("utf-8") for path in files)


# The tutorial's files need each other, and run in test_tutorial.py.
SNIPPETS = [code for code in blocks("python") if code not in page("tutorial.md")]


@pytest.mark.parametrize("code", SNIPPETS, ids=lambda code: code[:40])
async def test_every_snippet_runs(code, root, monkeypatch):
    """With the imports, the runner and the tasks that the text around it has given."""
    monkeypatch.chdir(root.parent)
    monkeypatch.setenv("REDIS_URL", "redis://127.0.0.1/0")  # It is never opened.
    runner = quietwork.TaskRunner()
    scope = {name: getattr(quietwork, name) for name in quietwork.__all__}
    scope |= {"os": os, "runner": runner, "__name__": __name__}
    for name in ("tidy", "export", "backup"):
        if f'task("{name}"' not in code:
            schedule = None if name == "export" else quietwork.Every("1h")
            scope[name] = runner.task(name, schedule=schedule)(lambda run, page="": None)
    if code.startswith("workspace."):
        assert code in (EXAMPLES / "todo_app.py").read_text("utf-8")  # Which has a test of its own.
    elif "in_thread" in code or "asyncio.run(" in code:
        await asyncio.to_thread(exec, code, scope)
    else:
        with serving("serve", root) if "find_endpoint" in code else nullcontext():
            async with runner:
                await execute(code, scope)
    for name in re.findall(r"def (test_\w+)", code):
        await scope[name]()
