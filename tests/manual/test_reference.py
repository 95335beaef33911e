"""The API reference has the code's own signatures, defaults and attributes."""

import dataclasses
import inspect
import re

import pytest

import quietwork
from quietwork import testing
from support.manual import page

REFERENCE = page("api.md")
RUNNER = quietwork.TaskRunner()
SECTIONS = dict(re.findall(r"(?ms)^## `?(.*?)`?\n(.*?)(?=^## |\Z)", REFERENCE))
OBJECTS = {
    "TaskRunner": RUNNER,
    "Tasks": RUNNER.task("task")(lambda run: None),
    "Background": quietwork.Background,
    "Handle": quietwork.Handle,
    "RunContext": quietwork.RunContext,
    "runner.runs": RUNNER.runs,
    "runner.schedules": RUNNER.schedules,
    "runner.conditions": RUNNER.conditions,
}
CALLABLES = [
    *(quietwork.TaskRunner, quietwork.Retry, quietwork.Retention, quietwork.RetryAfter),
    *(quietwork.Every, quietwork.Cron, quietwork.Once, quietwork.jitter_offset, quietwork.connect),
    *(testing.ManualClock, testing.check_replay, quietwork.Background),
]


def spelled(function):
    """Its signature as the page writes it, without annotations."""
    signature = inspect.signature(function)
    parameters = [
        each.replace(annotation=each.empty)
        for each in signature.parameters.values()
        if each.name != "self"
    ]
    text = str(signature.replace(parameters=parameters, return_annotation=signature.empty))
    text = text.replace(", /", "").replace("<class 'Exception'>", "Exception")
    return f"{function.__name__}{text}`"


@pytest.mark.parametrize("section", OBJECTS)
def test_every_method_has_its_signature(section):
    owner = OBJECTS[section]
    members = inspect.getmembers(owner if inspect.isclass(owner) else type(owner))
    methods = [it for name, it in members if inspect.isfunction(it) and name[0] != "_"]
    assert methods
    assert [spelled(it) for it in methods if spelled(it) not in SECTIONS[section]] == []


def test_every_constructor_and_function_has_its_signature():
    assert [spelled(it) for it in CALLABLES if spelled(it) not in REFERENCE] == []


def test_every_public_name_is_in_the_reference():
    names = [*quietwork.__all__, *testing.__all__]
    assert [name for name in names if not re.search(rf"[` ]{name}[`(]", REFERENCE)] == []


@pytest.mark.parametrize("name", ["Run", "Schedule", "Health", "TaskHealth", "BackgroundStatus"])
def test_every_attribute_is_described(name):
    text = SECTIONS.get(name) or page("health.md")
    fields = dataclasses.fields(getattr(quietwork, name))
    assert [field.name for field in fields if f"`{field.name}`" not in text] == []
