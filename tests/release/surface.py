"""What a program may rely on, as one fact a line. `surface.py FOLDER` records it for a release.

Objects are reached as a user reaches them, so no fact names an internal module.
"""

import asyncio
import dataclasses
import inspect
import json
import os
import re
import sys
import tempfile
from contextlib import chdir
from importlib import import_module
from pathlib import Path

import click
from google.protobuf import descriptor_pb2

sys.path.insert(0, str(Path(__file__).parents[1]))
import quietwork
from quietwork_proto import control_pb2
from quietwork_proto.v1 import agent_pb2
from quietwork_sidecar import Page, workspace_tools
from quietwork_workspace.config.user import UserConfig
from quietwork_workspace.config.workspace import WorkspaceConfig
from support.folders import write
from support.processes import Command, cli, serving
from support.redis_servers import redis_server
from support.runtimes import open_workspace

MODULES = ("quietwork", "quietwork.testing", "quietwork_sidecar", "quietwork_proto")
# Public by their names, and described in no page of the manual: the runner's side of a clock, and
# the constructors of what a user is only ever handed.
INTERNAL = re.compile(
    r"ManualClock\.(awake|call_later|call_at|track)\b|(RunContext|AgentContext|Page)\(\)"
)


def parameters(name, function):
    """A fact that starts with `+` may be lost, and may not be gained."""
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.name == "self":
            continue
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"{name}() takes {each.kind.description}"
            continue
        if each.kind is not each.KEYWORD_ONLY:
            yield f"{name}() takes {each.name} in place {place}"
        if each.kind is not each.POSITIONAL_ONLY:
            yield f"{name}() takes {each.name}="
        if each.default is each.empty:
            yield f"+{name}() needs {each.name}"
        else:
            yield f"{name}() has the default {each.name}={each.default!r}"


def described(name, value):
    yield f"{name} exists"
    if inspect.isfunction(value) or inspect.ismethod(value):
        yield f"{name}() is {'async' if inspect.iscoroutinefunction(value) else 'plain'}"
        yield from parameters(name, value)
    elif inspect.isclass(value):
        yield from (f"{name} derives from {base.__name__}" for base in value.__mro__[1:-1])
        if inspect.isfunction(value.__init__):
            yield from parameters(name, value)
        if dataclasses.is_dataclass(value):
            yield from (f"{name}.{field.name} exists" for field in dataclasses.fields(value))
        yield from members(name, value)


def members(name, value):
    for member in dir(value):
        dunder = member in ("__aenter__", "__aexit__")
        if dunder or not (member.startswith("_") or hasattr(BaseException, member)):
            found = getattr(value, member)
            if inspect.isfunction(found) or inspect.ismethod(found):
                yield from described(f"{name}.{member}", found)
            else:
                yield f"{name}.{member} exists"


async def handed_out(root):
    """What has no public name, by how it is come by."""
    found = {}

    async def body(run):
        found["run_context"] = run
        run.log("a line")
        run.progress(1)
        raise ValueError

    def app(workspace):
        found["workspace"], found["task"] = workspace, workspace.runner.task("task")(body)
        found["event_task"] = workspace.runner.on_events("events")(print)

    async with open_workspace(root, brief=True, app=app) as runtime:
        runner = runtime.runner
        run = await runner.runs.wait((await found["task"].submit()).id)
        write(root, {"quietwork.toml": "ignore = 1"})
        await runtime.run_once(["structural_maintenance"], embeddings=False)
        why = await runner.why("task")
        found |= {"runs": runner.runs, "schedules": runner.schedules, "why": why}
        found |= {"why.slot": why.slots[0], "warning": runner.health().warnings[0]}
        found |= {"run.failure": run.failures[0], "run.progress": run.progress}
        found["runner"], found["run.log_entry"] = runner, (await runner.runs.log(run.id))[0]
    return found | {"page": Page(agent_pb2.Page())}


def python(root):
    facts = [
        fact
        for module in map(import_module, MODULES)
        for name in module.__all__
        for fact in described(f"{module.__name__}.{name}", getattr(module, name))
    ]
    with quietwork.TaskRunner().in_thread() as portal:
        for name, value in (asyncio.run(handed_out(root)) | {"portal": portal}).items():
            facts += members(name, value)
    return [fact for fact in facts if not INTERNAL.search(fact)]


def commands(_, command=cli, name="quietwork"):
    yield f"{name}() exists"
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    for place, each in enumerate(arguments):
        yield f"{name}() takes {'arguments from' if each.nargs < 0 else 'an argument in'} {place}"
        yield from [f"+{name}() needs argument {place}"] * each.required
    for each in command.params:
        for flag in each.opts + each.secondary_opts if each not in arguments else ():
            yield f"{name}() takes {flag}{'' if each.is_flag else ' VALUE'}"
            yield from [f"{name}() takes {flag} again"] * each.multiple
            yield from [f"+{name}() needs {flag}"] * each.required
            for choice in getattr(each.type, "choices", ()):
                yield f"{name}() takes {flag} {choice}"
    for word, below in getattr(command, "commands", {}).items():
        yield from commands(_, below, f"{name} {word}")


def control(_):
    kinds, file = descriptor_pb2.FieldDescriptorProto.Type, control_pb2.DESCRIPTOR
    for service in file.services_by_name.values():
        for rpc in service.methods:
            ask = "stream " * rpc.client_streaming + rpc.input_type.name
            answer = "stream " * rpc.server_streaming + rpc.output_type.name
            yield f"rpc {rpc.full_name}({ask}) returns ({answer})"
    pending = list(file.message_types_by_name.values())
    for message in pending:
        pending += message.nested_types
        yield f"message {message.full_name}"
        for field in message.fields:
            kind = field.message_type.name if field.message_type else kinds.Name(field.type)
            label = "repeated " if field.is_repeated else "optional " * field.has_presence
            oneof = f" in {field.containing_oneof.name}" if field.containing_oneof else ""
            yield f"{message.full_name}: {label}{kind} {field.name} = {field.number}{oneof}"


def schema_facts(name, schema, whole):
    if "$ref" in schema:
        schema = whole["$defs"][schema["$ref"].rpartition("/")[2]]
    yield from (f"+{name}() needs {key}" for key in schema.get("required", ()))
    yield from (f"{name}() takes {choice!r}" for choice in schema.get("enum", ()))
    for key, inner in schema.get("properties", {}).items():
        yield f"{name}() takes {key}"
        yield from schema_facts(f"{name}.{key}", inner, whole)
    for inner in (
        *schema.get("anyOf", ()),
        schema.get("items"),
        schema.get("additionalProperties"),
    ):
        if isinstance(inner, dict):
            yield from schema_facts(name, inner, whole)


def tools_and_settings(root):
    from pydantic.json_schema import GenerateJsonSchema

    class Lenient(GenerateJsonSchema):
        def handle_invalid_for_json_schema(self, schema, error_info):
            return {}

        def emit_warning(self, kind, detail):
            pass

    models = {tool.name: tool.tool_call_schema for tool in workspace_tools(root)}
    for name, model in (models | {"config": UserConfig, "quietwork": WorkspaceConfig}).items():
        schema = model.model_json_schema(schema_generator=Lenient)
        yield f"{name}() exists"
        yield from schema_facts(name, schema, schema)


def keys(name, value):
    if value is None:
        yield f"{name} is there"
    elif isinstance(value, dict | list):
        yield from (f"{name} is there", f"{name} is {type(value).__name__}")
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from keys(f"{name}{'[]' if isinstance(key, int) else f'.{key}'}", inner)
    else:
        kind = "number" if type(value) in (int, float) else type(value).__name__
        yield from (f"{name} is there", f"{name} is {kind}")


# Each is a command, then any exit code but 0. No answer may depend on timing.
ON_NOTES = """
init
once --only structural_maintenance --no-embeddings
why structural_maintenance
doctor
findings
search tower
candidates list
candidates show 1
dismiss 1
candidates accept 1
candidates undo 1
candidates reject 1
log
categories list
categories cadence content_proposals 2h
categories revoke content_proposals
categories grant content_proposals
pause
resume
"""
WITH_A_SOURCE = """
trigger external_imports
questions list
questions answer 1 deny
"""
ON_A_WORKER = """
health
workers
runs submit export {"page":"a"} --id done --label by=me --group g --wait
runs submit export {"page":"a"} --id later --delay 1h --group g --parent done --dedupe-key k
runs submit break --id broken --wait : 1
runs list
runs get done
runs get done --section summary
runs log done
runs wait done
runs watch done
runs describe g
runs correct later louder
runs cancel later
runs retry broken --wait : 1
runs cancel --group g
schedules preview --cron @daily
schedules create export {"page":"a"} --id s --every 1h --initial-delay 1h
schedules update s --cron @yearly --zone UTC --max-runs 2
schedules list
schedules get s
schedules pause s
schedules resume s
schedules run-now s --wait
schedules delete s
"""
APP = """
import os
from quietwork import TaskRunner
runner = TaskRunner(os.environ["SURFACE_STORE"])
@runner.task("export")
async def export(run, page: str):
    run.log(page), run.section("summary", page), run.progress(1, 2, page)
runner.task("break")(lambda run: 1 / 0)
"""


def printed(root):
    def answers(script, folder=root):
        for line in script.strip().splitlines():
            words, _, status = line.partition(" : ")
            yield from keys(
                f"{words}: $", Command(folder).json(*words.split(), status=int(status or 0))
            )

    write(root, {"Keep-tower.md": "A tower.\n", "a.md": "[[Keep Tower]] [[Kepe]]\n"})
    yield from answers(ON_NOTES)
    write(root, {"quietwork.toml": "categories.external_imports.sources = [{folder = '.'}]"})
    yield from answers(WITH_A_SOURCE)
    with chdir(root.parent):
        yield from answers(f"adopt {root.name}", write(root.parent / "moved", {"app.py": APP}))
    with redis_server(root) as redis:
        os.environ["SURFACE_STORE"] = redis.url
        with serving("-w", root, "worker", "app:runner", cwd=root.parent / "moved") as served:
            yield from keys("the ready line: $", json.loads(served.endpoint.to_json()))
            yield from answers(ON_A_WORKER)
        del os.environ["SURFACE_STORE"]


PARTS = {
    "python": python,
    "commands": commands,
    "json": printed,
    "control": control,
    "tools-and-settings": tools_and_settings,
}


def broken(released, current):
    """The facts that are lost, and what an old call would now have to give."""
    old_callables = {fact.partition("()")[0].lstrip("+") for fact in released if "()" in fact}
    lost = [fact for fact in released - current if not fact.startswith("+")]
    gained = [fact for fact in current - released if fact.startswith("+")]
    return sorted(lost + [fact for fact in gained if fact[1:].partition("()")[0] in old_callables])


if __name__ == "__main__":
    for part, facts in PARTS.items():
        with tempfile.TemporaryDirectory() as scratch:
            home = write(Path(scratch, "home"), {"config.toml": "embedding.enabled = false"})
            os.environ["QUIETWORK_HOME"] = str(home)
            (root := Path(scratch, "notes")).mkdir()
            write(Path(sys.argv[1]), {f"{part}.txt": "\n".join(sorted({*facts(root)})) + "\n"})
