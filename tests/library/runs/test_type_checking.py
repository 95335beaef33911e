import subprocess
import sys

import pytest

from support.folders import REPOSITORY

PROGRAM = """
from pathlib import Path
from typing import assert_type
from quietwork import Handle, RunContext, TaskRunner

runner = TaskRunner()

@runner.task("thumbnail")
def thumbnail(run: RunContext, file: Path) -> int: return 1

async def names(folder: Path) -> list[str]: return []

@runner.task("scan")
async def scan(run: RunContext, folder: Path) -> str:
    assert_type(await run.step("list", names, folder), list[str])
    assert_type(await run.step("count", len, "ab"), int)
    assert_type(await (await run.spawn(thumbnail, file=folder)).result(), int)
    await run.step("list", names, 3)  # arg-type
    await run.spawn(thumbnail, name=folder)  # call-arg
    return ""

async def main() -> None:
    assert_type(await scan.using(priority=1).enqueue(folder=Path()), Handle[str])
    assert_type(await (await thumbnail.enqueue(Path())).result(), int)
    await scan.enqueue(folder=3)  # arg-type
    await scan.enqueue()  # call-arg
    scan.using(priority="high")  # arg-type
"""


def test_mypy_rejects_a_wrong_argument_and_infers_the_result(tmp_path):
    pytest.importorskip("mypy")
    (program := tmp_path / "app.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", "--follow-imports", "silent", program]
    output = subprocess.run(command, cwd=REPOSITORY, capture_output=True, text=True).stdout
    errors = [line for line in output.splitlines() if ": error: " in line]
    assert {int(line.partition("app.py:")[2].split(":")[0]) for line in errors} == {
        number for number, line in enumerate(PROGRAM.splitlines(), 1) if "  # " in line
    }, output
