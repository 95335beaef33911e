"""`process=True` in an app that is frozen without any PyInstaller options."""

from distributions.conftest import run

APP = """
import asyncio, os
from quietwork import TaskRunner

runner = TaskRunner("runs.db")

@runner.task("who", process=True)
async def who(run) -> int:
    return await run.step("pid", os.getpid)

async def main():
    async with runner:
        print("apart:", await (await who.enqueue()).result() != os.getpid())

if __name__ == "__main__":
    asyncio.run(main())
"""


def test_the_frozen_app_is_its_own_worker(environment, sources, tmp_path):
    environment.install(sources["quietwork-runner", "wheel"], "pyinstaller")
    (tmp_path / "my-app.py").write_text(APP)
    environment.run("pyinstaller", "my-app.py")
    (tmp_path / "my-app.py").unlink()
    assert run(tmp_path / "dist/my-app/my-app", cwd=tmp_path, PATH="") == "apart: True\n"
