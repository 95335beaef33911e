"""The tutorial's app, installed and frozen by the page's own commands."""

import os
import shlex
import shutil
import subprocess
from contextlib import suppress

from quietwork import TaskRunner
from support.folders import EXAMPLES, write
from support.manual import blocks, page


def test_the_frozen_app_backs_up_and_resumes_an_export(environment, sources, tmp_path):
    install, _, freeze = (block.splitlines() for block in blocks("sh", page("tutorial.md")))
    library = sources["quietwork-runner", "wheel"]
    environment.install(*(library if "CHECKOUT" in w else w for w in install[-1].split()[2:]))
    shutil.copytree(EXAMPLES / "jotter", tmp_path, dirs_exist_ok=True)
    environment.run(*shlex.split(freeze[0]))
    shutil.rmtree(tmp_path / "env")
    moved = tmp_path / "My Apps"
    moved.mkdir()
    (tmp_path / "dist").rename(moved / "dist")

    # What an earlier launch would have left: a page, and an export that had not finished.
    folder = write(tmp_path / "data/Jotter", {"pages/page-001.txt": "High & low"})
    runner = TaskRunner(folder / "runs.db")

    @runner.task("export")
    async def export(run, pages):
        await run.sleep("1h")

    with runner.in_thread() as portal:
        portal.call(export.submit, {"pages": ["page-001"]})

    variables = os.environ | {"PATH": "", "XDG_DATA_HOME": str(folder.parent)}
    exported = folder / "export/page-001.html"
    with subprocess.Popen([moved / freeze[1]], env=variables, stderr=subprocess.PIPE) as app:
        try:
            while app.poll() is None and not (exported.exists() and any(folder.glob("*/*.json"))):
                with suppress(subprocess.TimeoutExpired):
                    app.wait(0.1)
        finally:
            app.kill()
        assert b"Traceback" not in (errors := app.stderr.read()), errors.decode()
    assert "High &amp; low" in exported.read_text()
    assert "High & low" in next(folder.glob("backups/*.json")).read_text()
