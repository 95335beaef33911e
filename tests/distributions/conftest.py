"""Environments outside the checkout. These are the only tests that reach the package index."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from support.folders import REPOSITORY
from support.skips import skip_missing

PINS = REPOSITORY / "constraints.txt"
NODE = shutil.which("node")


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


@pytest.fixture(scope="session")
def tarballs(tmp_path_factory):
    """What `make npm` writes: the Node package, and the package with the server."""
    if not shutil.which("npm"):
        skip_missing("Node")
    folder = tmp_path_factory.mktemp("tarballs")
    run("make", "npm", f"DIST={folder}", cwd=REPOSITORY)
    client, server = sorted(folder.iterdir())
    return client, server


@pytest.fixture(scope="session")
def npm_install(tarballs, tmp_path_factory):
    folder = tmp_path_factory.mktemp("installed")
    (folder / "package.json").write_text('{"type": "module"}')
    run("npm", "install", "--ignore-scripts", "--no-audit", "--no-fund", *tarballs, cwd=folder)
    return folder


@pytest.fixture
def node_app(npm_install, tmp_path):
    """The folder of an app that has both tarballs installed."""
    return shutil.copytree(npm_install, tmp_path / "My App", symlinks=True)
