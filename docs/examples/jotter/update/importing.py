# importing.py
import asyncio
from pathlib import Path

from quietwork import Retry, RunContext, TaskRunner

from storage import Notebook, write


def list_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("*.txt"))


def upgrade(version: int, arguments: dict) -> dict:
    return {"folder": arguments["path"]}


def add_import(runner: TaskRunner, notebook: Notebook):
    async def copy(run: RunContext, file: Path) -> None:
        await run.sleep("1s")  # Only so that you have time to press Pause.
        text = await asyncio.to_thread(file.read_text, encoding="utf-8")
        name = f"{file.stem}-{run.id[-6:]}.txt"  # So that it replaces none of your pages.
        await asyncio.to_thread(write, notebook.folder / "pages" / name, text)

    def record(run: RunContext, files: list[Path]) -> None:
        write(notebook.folder / "imports" / f"{run.id}.txt", "\n".join(map(str, files)))

    def delete(files: list[Path]) -> None:
        for file in files:
            file.unlink(missing_ok=True)

    @runner.task("import", version=2, upgrade=upgrade)
    async def import_pages(run: RunContext, folder: Path) -> None:
        files = await run.step("list", list_files, folder)
        for done, file in enumerate(files, 1):
            await run.using(retry=Retry(5, on=OSError), timeout="30s").step("copy", copy, run, file)
            run.progress(done, len(files))
        await run.step("record", record, run, files)
        if await run.receive("delete_originals", bool):
            await run.step("delete", delete, files)

    return import_pages
