"""Settings that are changed without opening a file."""

import tomllib

import pytest

from quietwork import InvalidInput, NotFound
from quietwork_workspace.config import editing
from quietwork_workspace.config.workspace import TEMPLATE, Source
from support.folders import write
from support.runtimes import IMPORTS, open_workspace, run_once
from support.skips import symlink

FEED = {"feed": "https://example.org/atom.xml"}
LOCAL = {"provider": "ollama", "model": "llama3.2", "base_url": "", "api_key_env": ""}


def comments(data):
    return {line.partition(b"#")[2] for line in data.splitlines() if b"#" in line}


@pytest.mark.parametrize(
    "text",
    [
        "",
        TEMPLATE,
        f'# mine\ncategories.{IMPORTS}.cadence = "2h" # often\n',
        f'[categories.{IMPORTS}]\nsources = [\n  # first\n  {{ folder = "a" }}, # mine\n]\n',
        f'[[categories.{IMPORTS}.sources]] # mine\nfolder = "a"\n\n[embedding]\nenabled = false\n',
        f'[categories]\n{IMPORTS} = {{ cadence = "2h" }} # mine\n',
    ],
)
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_adding_and_removing_a_model_and_a_source_keeps_the_comments(text, newline):
    before = text.replace("\n", newline).encode()
    after = editing.with_model(editing.with_source(before, IMPORTS, FEED), IMPORTS, "local")
    settings = tomllib.loads(after.decode())["categories"][IMPORTS]
    assert (settings["model"], settings["sources"][-1]) == ("local", FEED)
    assert editing.with_source(after, IMPORTS, FEED) == after
    back = editing.with_model(editing.without_source(after, IMPORTS, Source(**FEED)), IMPORTS, "")
    assert FEED not in tomllib.loads(back.decode())["categories"][IMPORTS].get("sources", [])
    assert comments(before) == comments(after) == comments(back)
    assert after.count(b"\r\n") == after.count(b"\n") * (b"\r" in before)


def test_adding_a_second_profile_keeps_the_first_as_default_with_its_settings():
    data = b'# mine\n[models.a]\nprovider = "openai" # paid\nmodel = "x"\ntimeout = "5m"\n'
    data = editing.with_profile(editing.with_profile(data, "b", LOCAL), "a", LOCAL)
    data = editing.with_budget(
        editing.with_budget(data, {"calls_per_day": 9}), {"calls_per_run": 2}
    )
    local = {"provider": "ollama", "model": "llama3.2"}
    assert tomllib.loads(data.decode()) == {
        "default_model": "a",
        "models": {"a": {**local, "timeout": "5m"}, "b": local},
        "budget": {"calls_per_day": 9, "calls_per_run": 2},
    }
    assert comments(data) == {b" mine", b" paid"}


@pytest.mark.parametrize(
    "edit",
    [
        lambda: editing.with_profile(b"", "a", LOCAL | {"api_key_env": "sk-hunter2"}),
        lambda: editing.with_profile(b"", "a", LOCAL | {"base_url": "https://me:hunter2@a.test"}),
        lambda: editing.with_source(b"", IMPORTS, {"feed": "https://me:hunter2@a.test/"}),
        lambda: editing.with_source(b"", IMPORTS, {"feed": "https://a.test/?api_key=hunter2"}),
    ],
)
def test_a_secret_is_refused_and_not_repeated(edit):
    with pytest.raises(InvalidInput) as refusal:
        edit()
    assert "hunter2" not in str(refusal.value)


async def test_a_new_source_and_a_new_model_are_still_asked_for(root, home, tmp_path, feeds):
    write(tmp_path, {"dotfiles/q.toml": (home / "config.toml").read_text(), "in/a.txt": "News"})
    (home / "config.toml").unlink()
    symlink(home / "config.toml", tmp_path / "dotfiles/q.toml")
    async with open_workspace(root, brief=True) as runtime:
        settings = runtime.settings
        await settings.add_source(IMPORTS, {"folder": str(tmp_path / "in")})
        await runtime.set_grant(IMPORTS, "granted")
        await settings.add_source(IMPORTS, {"feed": f"{feeds.url}/feed"})
        with pytest.raises(InvalidInput, match="local"):
            await settings.set_model(IMPORTS, "local")
        await settings.save_profile("local", LOCAL | {"base_url": feeds.url})
        await settings.set_model(IMPORTS, "local")
        assert (await run_once(runtime, IMPORTS)).state == "waiting"
        (question,) = await runtime.supervisor.questions.open()
        assert f"fetch {feeds.url}/feed" in question.text
        assert 'to "llama3.2"' in question.text
        assert feeds.statuses == []
        with pytest.raises(NotFound):
            await settings.remove_source(IMPORTS, 0, f"{feeds.url}/feed")
        await settings.remove_source(IMPORTS, 1, f"{feeds.url}/feed")
        assert [source.feed for source in runtime.config.category(IMPORTS).sources] == [None]
    assert (home / "config.toml").is_symlink()
    assert "[models.local]" in (tmp_path / "dotfiles/q.toml").read_text()
