"""The tarballs of `make npm`, installed away from the checkout and run with an empty PATH."""

import json
import os
import shutil
import subprocess
import tarfile

import pytest

from distributions.conftest import NODE, run
from support.manual import blocks, page

LAUNCH = """
const { launch } = await import("quietwork");
await launch({ workspace: ".", notes: %s }).catch((error) => console.log(`${error}`));
"""


def run_the_manuals_example(app, cwd, **options):
    done = subprocess.run(
        [NODE, app / "example.js"],
        cwd=cwd,
        env=os.environ | {"PATH": ""},
        capture_output=True,
        text=True,
        **options,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "completed 2" in done.stdout


def launch_error(app, before="", notes="false"):
    (app / "launch.js").write_text(before + LAUNCH % notes)
    return run(NODE, "launch.js", cwd=app, PATH="")


@pytest.fixture
def app(node_app):
    (node_app / "example.js").write_text(blocks("js", page("node.md"))[0])
    return node_app


def server_package(app):
    (found,) = app.glob("node_modules/quietwork-*")
    return found


def test_the_server_is_small_and_has_only_plain_files(tarballs):
    with tarfile.open(tarballs[1]) as archive:
        assert all(member.isfile() for member in archive)
        assert sum(member.size for member in archive) <= 60_000_000


def test_installing_runs_no_script_and_asks_for_no_unpublished_name(tarballs):
    for tarball in tarballs:
        with tarfile.open(tarball) as archive:
            manifest = json.load(archive.extractfile("package/package.json"))
        assert not [name for name in manifest.get("scripts", ()) if "install" in name]
        needed = [name for key in manifest if "ependencies" in key for name in manifest[key]]
        assert not [name for name in needed if "quietwork" in name]


def test_the_manuals_example_runs_from_a_read_only_folder(app, tmp_path):
    def listing():
        return {path: path.lstat().st_mtime_ns for path in [app, *app.rglob("*")]}

    run("chmod", "-R", "a-w", app)
    try:
        before = listing()
        run_the_manuals_example(app, tmp_path)
        assert listing() == before  # Permissions do not stop root.
    finally:
        run("chmod", "-R", "u+w", app)


def test_the_server_runs_from_beside_an_asar_archive(app, tmp_path):
    """A folder without the program stands in for the archive, which only Electron can read."""
    archive = app.rename(tmp_path / "app.asar")
    assert "Have your packager unpack" in launch_error(archive)
    server = server_package(archive) / "server"
    unpacked = tmp_path / "app.asar.unpacked" / server.relative_to(archive)
    unpacked.parent.mkdir(parents=True)
    server.rename(unpacked)
    run_the_manuals_example(archive, tmp_path)


def test_without_a_server_the_error_says_what_to_install(app):
    assert "pass `notes: false`" in launch_error(app, notes="true")
    elsewhere = launch_error(app, 'Object.defineProperty(process, "arch", { value: "s390x" });')
    assert "-s390x. Install Quietwork's Python package" in elsewhere
    shutil.rmtree(package := server_package(app))
    assert f"Install the package {package.name}," in launch_error(app)


def test_the_server_has_the_commands_for_tasks_and_none_for_notes(app, tmp_path):
    run_the_manuals_example(app, tmp_path)
    program = server_package(app) / "server/quietwork"
    assert "export" in run(program, "runs", "list", cwd=tmp_path, PATH="")
    assert "no notes runtime" in run(program, "serve", cwd=tmp_path, status=2, PATH="")
    cron = "schedules", "preview", "--cron", "0 9 * * *", "--zone", "Europe/Oslo"
    assert run(program, *cron, cwd=tmp_path, PATH="", PYTHONTZPATH="")
