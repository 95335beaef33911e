"""Environments outside the checkout. These are the only tests that reach the package index."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from support.folders import REPOSITORY

PINS = REPOSITORY / "constraints.txt"


def run(*command, cwd=None, status=0, **variables):
    words, env = [str(word) for word in command], os.environ | variables
    done = subprocess.run(words, cwd=cwd, env=env, capture_output=True, encoding="utf-8")
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


def run_uv(*words, **options):
    return run(sys.executable, "-m", "uv", "--quiet", *words, **options)


class Environment:
    def __init__(self, folder):
        self.folder, self.python = folder, folder / "env/bin/python"
        run_uv("venv", "--python", sys.executable, folder / "env")

    def pip(self, *words):
        return run_uv("pip", *words, "--python", self.python, cwd=self.folder)

    def install(self, *requirements):
        self.pip("install", "--constraints", PINS, *requirements)

    def run(self, program, *words, **options):
        return run(self.python.with_name(program), *words, **{"cwd": self.folder, **options})


@pytest.fixture
def uv():
    return run_uv


@pytest.fixture
def environment(tmp_path):
    return Environment(tmp_path)


@pytest.fixture(scope="session")
def sources(tmp_path_factory):
    """Each distribution as a wheel, built from its sdist, and as a git URL of the working tree."""
    copy, built = tmp_path_factory.mktemp("repository"), tmp_path_factory.mktemp("built")
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@localhost", "-C", copy)
    run(*git, "init")
    run(*git, "--work-tree", REPOSITORY, "add", "--all")
    run(*git, "commit", "--no-gpg-sign", "--message", "The working tree")
    run(*git, "checkout", ".")
    found = {}
    for name, folder in (("quietwork", ""), ("quietwork-runner", "runner")):
        run_uv("build", "--out-dir", built / name, Path(copy, folder))
        (found[name, "wheel"],) = (built / name).glob("*.whl")
        found[name, "git"] = f"git+{copy.as_uri()}" + (folder and f"#subdirectory={folder}")
    return found
