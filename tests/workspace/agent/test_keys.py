"""API keys in a real keychain."""

import asyncio
import os
import signal
import subprocess
import sys

import pytest

from support.commands import QUIETWORK
from support.folders import write
from support.runtimes import PROPOSALS, answer, open_workspace, run_once, warnings_of

KEY = "sk-very-secret"
READ = """
from quietwork_process import keychain
keychain.BACKGROUND_TIMEOUT = {timeout}
try:
    print(keychain.read_key("TEST_KEY"))
except keychain.KeychainError as error:
    print(error)
"""


def run(*words, stdin="", status=0, program=QUIETWORK, **variables):
    done = subprocess.run(
        [*program, *words], input=stdin, capture_output=True, text=True, env=os.environ | variables
    )
    assert done.returncode == status, done.stderr
    assert KEY not in done.stdout + done.stderr
    return done.stdout + done.stderr


async def test_a_stored_key_reaches_the_model_and_no_file(keychain, root, home, model, monkeypatch):
    text = "We pass [[Alder]] on the way."
    config = f'categories.{PROPOSALS}.model = "local"'
    write(root, {"a.md": text, "b.md": text, "quietwork.toml": config})
    write(home, {"config.toml": model.profile('api_key_env = "TEST_KEY"')})
    model.script = lambda _: {"body": "Drafted."}
    monkeypatch.setenv("QUIETWORK_BACKGROUND", "1")
    async with open_workspace(root, brief=True) as runtime:
        await run_once(runtime, PROPOSALS)
        assert (await answer(runtime)).result["outcome"] == "failed"
        assert "model_key" in warnings_of(runtime.runner.health())

        # Storing it ends the pause that the missing key began.
        await asyncio.to_thread(run, "keys", "set", "TEST_KEY", stdin=f"{KEY}\n")
        await run_once(runtime, PROPOSALS)
        assert (model.keys, runtime.runner.health().healthy) == ([f"Bearer {KEY}"], True)
    files = [path for folder in (root, home, keychain.folder) for path in folder.rglob("*")]
    assert [path for path in files if path.is_file() and KEY.encode() in path.read_bytes()] == []


def test_a_locked_or_silent_keychain_does_not_hang_a_background_launch(keychain):
    def read(timeout):
        script = READ.format(timeout=timeout)
        return run("-c", script, program=[sys.executable], QUIETWORK_BACKGROUND="1")

    run("keys", "set", "TEST_KEY", stdin=KEY)
    keychain.lock()
    assert read(60) == "the keychain is locked.\n"
    os.kill(keychain.pid, signal.SIGSTOP)
    assert "did not answer" in read(0.3)


@pytest.mark.parametrize(
    ("backend", "said"), [("null", "not the system's keychain"), ("fail", "has no keychain")]
)
def test_only_the_systems_keychain_is_used(backend, said, quietwork):
    chosen = {"PYTHON_KEYRING_BACKEND": f"keyring.backends.{backend}.Keyring"}
    assert said in run("keys", "set", "TEST_KEY", stdin=KEY, status=1, **chosen)
    assert quietwork.json("keys", "list") == []


@pytest.mark.parametrize(("name", "key"), [(KEY, KEY), ("A", ""), ("A", f"{KEY}\nmore")])
def test_a_bad_name_or_key_is_refused_and_not_repeated(name, key, quietwork):
    assert KEY not in quietwork("keys", "set", name, input=key, status=2).output
