"""The manual names everything that is public, and nothing that is not there."""

import ast
import re
import shlex
from importlib import import_module
from typing import get_args

import click
import pytest
from pydantic import BaseModel

from quietwork.cli import cli
from quietwork.config.loading import parse
from quietwork.config.user import UserConfig
from quietwork.config.workspace import WorkspaceConfig
from support.folders import REPOSITORY

PAGES = {
    path: path.read_text() for path in [REPOSITORY / "README.md", *REPOSITORY.glob("docs/*.md")]
}
MANUAL = "\n".join(PAGES.values())


def page(name):
    return PAGES[REPOSITORY / "docs" / name]


def blocks(language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", MANUAL)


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
    source = "".join(path.read_text() for path in REPOSITORY.glob("tests/**/test_*.py"))
    assert [
        name for name in re.findall(r"`(test_\w+)`", MANUAL) if f"def {name}(" not in source
    ] == []


def test_every_link_leads_somewhere():
    for path, text in PAGES.items():
        for target, fragment in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text):
            reached = path.parent / target if target else path
            assert reached.exists(), target
            headings = re.findall(r"(?m)^#+ (.*)", reached.read_text()) if fragment else [""]
            assert fragment in [
                re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
            ]


def test_every_snippet_is_valid():
    for code in blocks("python"):
        compile(code, "the manual", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
    for text in blocks("toml"):
        parse(text, "the manual", UserConfig if "[models." in text else WorkspaceConfig)
    known, lines = dict(commands()), "".join(blocks("sh")).replace("\\\n", "").splitlines()
    for words in [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("quietwork")
    ]:
        length = 1 if words[0] in known else 2
        known[" ".join(words[:length])].make_context("quietwork", words[length:])
