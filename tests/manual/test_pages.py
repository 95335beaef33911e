"""The manual names everything that is public, and nothing that is not there."""

import re
from importlib import import_module
from typing import get_args

import click
import pytest
from pydantic import BaseModel

from quietwork_server.config_loading import parse
from quietwork_workspace.cli import cli
from quietwork_workspace.config.user import UserConfig
from quietwork_workspace.config.workspace import WorkspaceConfig
from support.folders import EXAMPLES, REPOSITORY
from support.manual import MANUAL, PAGES, blocks, files, page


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
        prose = re.sub(r"(?s)```.*?```|`[^`\n]+`", "", text)
        for target, fragment in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", prose):
            reached = path.parent / target if target else path
            assert reached.exists(), target
            headings = re.findall(r"(?m)^#+ (.*)", reached.read_text("utf-8")) if fragment else [""]
            assert fragment in [
                re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
            ], (path.name, target)


def test_every_page_has_an_example_before_its_tables():
    late = [
        path.name
        for path, text in PAGES.items()
        if path.parent.name == "docs" and re.findall(r"(?m)^(```|!\[|\|)", text)[:1] == ["|"]
    ]
    assert late == ["glossary.md"]


def test_the_index_lists_every_page():
    names = [path.name for path in PAGES if path.parent.name == "docs"]
    assert [name for name in names if f"]({name})" not in page("README.md")] == ["README.md"]


def test_every_config_is_valid():
    for text in blocks("toml"):
        parse(text, "the manual", UserConfig if "[models." in text else WorkspaceConfig)


@pytest.mark.parametrize(
    ("name", "folder"), [("tutorial.md", "jotter"), ("electron.md", "jotter-electron")]
)
def test_a_tutorial_shows_its_example_whole(name, folder):
    paths = [p for p in (EXAMPLES / folder).iterdir() if p.is_file() and p.name != "ruff.toml"]
    paths += (EXAMPLES / folder).glob("update/*.*")
    shown = blocks("(?:python|js|html)", page(name))
    assert sorted(shown) == sorted(path.read_text("utf-8") for path in paths)


def test_the_page_on_graphs_shows_its_example_whole():
    for name, code in files(page("graphs.md")).items():
        assert code == f"# {name}\n" + (EXAMPLES / name).read_text("utf-8")
