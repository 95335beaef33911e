# tasks.py
import html
import json
from datetime import datetime

from quietwork import Every, RunContext, TaskRunner

from storage import Notebook, write


def add_tasks(runner: TaskRunner, notebook: Notebook):
    @runner.on_events("save", debounce="500ms")
    def save(edited: list[str]) -> None:
        notebook.save()

    @runner.task("backup", schedule=Every("1h"))
    def backup(run: RunContext) -> None:
        weekday = datetime.now().astimezone().strftime("%A")
        write(notebook.folder / "backups" / f"{weekday}.json", json.dumps(notebook.pages.copy()))

    @runner.task("export", concurrency=1)
    def export(run: RunContext, pages: list[str]) -> str:
        target = notebook.folder / "export"
        for done, name in enumerate(pages):
            if run.cancelled:
                break
            run.progress(done, len(pages))
            text = html.escape(notebook.pages[name])
            write(target / f"{name}.html", f'<meta charset="utf-8"><pre>{text}</pre>')
            run.call(run.sleep, "1s")  # Only so that you have time to press Cancel.
        return str(target)

    return save
