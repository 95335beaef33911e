# tasks.py
import asyncio
import html
import json
from datetime import datetime

from quietwork import Every, Retry, RunContext, TaskRunner

from importing import add_import
from storage import Notebook, write


def add_tasks(runner: TaskRunner, notebook: Notebook):
    target = notebook.folder / "export"

    @runner.on_events("save", debounce="500ms", retry=Retry(100, delays=["500ms", "5s"]))
    def save(edited: list[str]) -> None:
        notebook.save()

    @runner.task("backup", schedule=Every("1h"))
    def backup(run: RunContext) -> None:
        weekday = datetime.now().astimezone().strftime("%A")
        write(notebook.folder / "backups" / f"{weekday}.json", json.dumps(notebook.pages.copy()))

    async def export_page(run: RunContext, name: str) -> None:
        await run.sleep("1s")  # Only so that you have time to press Cancel.
        text = f'<meta charset="utf-8"><pre>{html.escape(notebook.pages[name])}</pre>'
        await asyncio.to_thread(write, target / f"{name}.html", text)

    @runner.task("export", concurrency=1)
    async def export(run: RunContext, pages: list[str]) -> str:
        for done, name in enumerate(pages):
            run.progress(done, len(pages))
            await run.step(name, export_page, run, name)
        return str(target)

    return save, export, add_import(runner, notebook)
