"""The manual's shell examples, run as they are written."""

import json
import os
import re
import shlex
import sys
from pathlib import Path

from quietwork_proto import control_pb2 as pb
from quietwork_proto.paths import state_dir
from support.commands import Command, serving
from support.folders import REPOSITORY, write
from support.http_servers import atom
from support.manual import MANUAL, PAGES, blocks, files, page
from support.redis_servers import redis_server
from support.research import follow_the_phases, make_lab
from support.runtimes import NO_AGENT
from support.skips import windows_lacks


def examples(name):
    """The words of each command in a page's shell blocks, block by block."""
    text = PAGES[REPOSITORY / name].replace("\\\n", "")
    typed = [block.splitlines() for block in blocks("sh", text)]
    prompted = [re.findall(r"(?m)^\$ (.*)", block) for block in blocks("console", text)]
    return [[shlex.split(line, comments=True) for line in block] for block in typed + prompted]


def shown(name):
    """What a page's one transcript shows as printed."""
    (block,) = blocks("console", PAGES[REPOSITORY / name])
    return re.sub(r"(?m)^\$ .*\n", "", block)


def test_no_page_has_shell_examples_but_those_tested_here():
    names = [path.relative_to(REPOSITORY).as_posix() for path in PAGES]
    assert {name: len(examples(name)) for name in names if examples(name)} == {
        "README.md": 2,
        "docs/agent.md": 2,
        "docs/candidates.md": 1,
        "docs/cli.md": 1,
        "docs/electron.md": 5,  # Not run here: they need Electron or Node.
        "docs/guarantees.md": 1,  # This and the other two of `make`'s are for a checkout.
        "docs/hosting.md": 1,  # In test_hosting.py.
        "docs/notes.md": 2,
        "docs/performance.md": 1,
        "docs/platforms.md": 1,
        "docs/processes.md": 1,  # In test_snippets.py.
        "docs/quickstart.md": 4,  # The same, but for the install, which `make distributions` does.
        "docs/redis.md": 2,
        "docs/repair.md": 1,
        "docs/shipping.md": 2,  # `make distributions` builds and runs both.
        "docs/tasks.md": 2,
        "docs/tutorial.md": 3,  # `make distributions` installs and freezes as they say.
    }


def test_the_readme_and_the_pages_that_go_on_with_its_demo(tmp_path):
    quietwork = Command(world := tmp_path / "quietwork-demo")
    printed = quietwork("demo").stdout
    sample = blocks("text", PAGES[REPOSITORY / "README.md"])[0]
    for line in re.findall(r"(?m)^\d+ .*", sample):
        assert " ".join(line.split()) in " ".join(printed.split())

    commands = [*examples("README.md")[1], *(c for b in examples("docs/notes.md") for c in b)]
    commands += examples("docs/candidates.md")[0]
    commands += [*examples("docs/agent.md")[0], *examples("docs/cli.md")[0]]
    said = {" ".join(c[1:3]): quietwork(*c[1:]).stdout for c in commands if c[0] == "quietwork"}
    assert "Gullhaven" in said["search who runs the harbour"]
    assert "ran, on request" in said["why structural_maintenance"]
    assert [run["state"] for run in json.loads(said["runs list"])] == ["completed"]
    assert "[[Tidewatch Keep|the keep]]" in (world / "Places/Gullhaven.md").read_text()
    accepted = quietwork.json("candidates", "list", "--state", "accepted")
    assert sorted(candidate["id"] for candidate in accepted) == [2, 4]


def test_the_question_on_the_agents_page(root, quietwork, feeds, model):
    feeds.files["/atom.xml"], model.script = atom("Tides"), lambda request: {"summary": "High."}
    source = f'{{ feed = "{feeds.url}/atom.xml" }}'
    settings = f'[categories.external_imports]\nmodel = "local"\nsources = [{source}]\n'
    write(root, {"quietwork.toml": settings})
    quietwork("once", "--only", "external_imports")
    listing, answering = examples("docs/agent.md")[1]
    expected = shown("docs/agent.md").replace("llama3.2", "scripted")
    expected = expected.replace("https://example.org", feeds.url)
    expected = expected.replace("http://127.0.0.1:11434", f"{model.url}/v1")
    assert quietwork(*listing[1:]).stdout.startswith(expected)
    quietwork(*answering[1:])
    assert quietwork.json("questions", "list") == []


def test_the_repair(root, quietwork):
    quietwork("categories", "grant", "content_proposals")
    write(state_dir(root), {"workspace.db": "garbage" * 99})
    (((_, *words),),) = examples("docs/repair.md")
    pattern = re.sub(r"…|\d[\d :\\-]+\d", ".*", re.escape(shown("docs/repair.md")))
    assert re.fullmatch(pattern, quietwork(*words).stdout.replace(os.sep, "/"))


def test_every_make_target_exists():
    makefile = (REPOSITORY / "Makefile").read_text("utf-8")
    targets = set(re.findall(r"(?m)(?:^|`)make (?:-C \w+ )?([a-z]+)(?=`| +[A-Z#]|$)", MANUAL))
    assert "run" in targets
    assert [target for target in targets if f"\n{target}:" not in makefile] == []


@windows_lacks("process groups, so research is refused there")
def test_the_prompt_and_the_research_task(root, quietwork, model, tmp_path, monkeypatch):
    (prompt, reading), (research,) = examples("docs/tasks.md")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    with serving("serve", write(root, {"quietwork.toml": NO_AGENT})) as served:
        model.script = lambda request: "A quiet week."
        run = quietwork.json("schedules", "run-now", quietwork.json(*prompt[1:])["id"], "--wait")
        reading = [run["id"] if word == "RUN" else word for word in reading]
        assert quietwork(*reading[1:]).stdout == "A quiet week.\n"

        research = [make_lab(tmp_path / "lab") if word == "~/lab" else word for word in research]
        follow_the_phases(model, lambda: [("model.py", "LOSS = 3\n")])
        quietwork(*research[1:])
        served.health_when(lambda _, tasks: tasks["research"].last_run_ms)
        (run,) = quietwork.json("runs", "list", "--task", "research")
        served.control.WaitRun(pb.RunRequest(id=run["id"], until_waiting=True))
        quietwork("questions", "answer", 1, "once")
        result = quietwork.json("runs", "wait", run["id"])["result"]
    assert (result["verdict"], result["best"]) == ("kept", 3)


def test_redis_and_its_worker(tmp_path, root, quietwork, monkeypatch):
    (worker, workers), (server,) = examples("docs/redis.md")
    write(root, files(page("redis.md")))
    with redis_server(tmp_path, *(w.replace("…", "secret") for w in server[1:])) as redis:
        monkeypatch.setenv("REDIS_URL", redis.url.replace("//", "//:secret@"))
        with serving(*worker[1:], cwd=root) as served:
            assert str(served.endpoint.pid) in quietwork(*workers[1:]).stdout
            assert quietwork.json("health")["warnings"] == []
