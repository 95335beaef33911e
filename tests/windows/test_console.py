"""Consoles and pipes that are not UTF-8, and arguments that no shell has expanded."""

import json
import subprocess
import sys

import pytest

from quietwork_process.launcher import Launcher, LaunchFailed
from quietwork_workspace.process.child_process import Child, ChildProcessFailed
from support.commands import QUIETWORK
from support.folders import write
from support.skips import windows_only

NAME = "Café Ждём"
SEARCH = ("search", "cafe")
# Runs a command on a console with the code page of MS-DOS, and reports what is on the screen.
ON_A_CONSOLE = """
import ctypes, json, msvcrt, os, subprocess, sys
kernel = ctypes.windll.kernel32
assert kernel.SetConsoleOutputCP(437)
screen = os.open("CONOUT$", os.O_RDWR)
subprocess.run(sys.argv[1:], stdout=screen, check=True)
handle = ctypes.c_void_p(msvcrt.get_osfhandle(screen))
text, count = ctypes.create_unicode_buffer(2001), ctypes.c_ulong()
assert kernel.ReadConsoleOutputCharacterW(handle, text, 2000, 0, ctypes.byref(count))
print(json.dumps(text.value))
"""


def printed(root, *arguments):
    command = [*QUIETWORK, "-w", root, *arguments]
    return subprocess.run(command, stdout=subprocess.PIPE, check=True, cwd=root).stdout


@pytest.fixture
def root(root):
    return write(root, {"a.md": NAME})


def test_characters_that_an_encoding_lacks_are_escaped_and_json_keeps_them(root, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "cp437")
    assert NAME.encode("cp437", "backslashreplace") in printed(root, *SEARCH)
    assert NAME in json.loads(printed(root, *SEARCH, "--json"))[0]["snippet"]


def test_a_pipe_gets_utf_8(root):
    assert NAME.encode() in printed(root, *SEARCH)


@windows_only("code pages")
def test_a_console_shows_every_letter_whatever_its_code_page(root):
    command = [sys.executable, "-c", ON_A_CONSOLE, *QUIETWORK, "-w", root, *SEARCH]
    screen = json.loads(subprocess.check_output(command, creationflags=subprocess.CREATE_NO_WINDOW))
    assert [word for word in NAME.split() if word not in screen] == []
    assert "[0m" not in screen


def test_a_launch_error_keeps_its_non_ascii_characters(root):
    with pytest.raises(LaunchFailed, match=f"{NAME} does not exist"):
        Launcher(root / NAME).connect()


def test_a_childs_error_message_keeps_its_non_ascii_characters(tmp_path, monkeypatch):
    code = "import sys\nfrom quietwork_process import child\nsys.exit(child.initialize()[0]['say'])"
    monkeypatch.setenv("PYTHONPATH", str(write(tmp_path, {"dying.py": code})))
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    child = Child("dying", {"say": NAME}, tmp_path / "log")
    with pytest.raises(ChildProcessFailed, match=NAME):
        child.receive()
    child.release()


@pytest.mark.parametrize("word", ["*.md", "%PATH%"])
def test_an_argument_arrives_as_it_was_given(root, word):
    done = subprocess.run([*QUIETWORK, word], capture_output=True, cwd=root)
    assert f"No such command '{word}'".encode() in done.stderr
