"""Progress bars on stderr, updated from the health stream while a command waits."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import grpc

from quietwork_server.cli.client import ControlStub, pb
from quietwork_server.cli.options import escape_controls
from quietwork_server.cli.printing.output import console


@contextmanager
def showing_progress(control: ControlStub) -> Iterator[None]:
    if not sys.stderr.isatty():
        yield
        return
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn

    columns = (
        SpinnerColumn(),
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TextColumn("{task.fields[count]}", markup=False),
    )
    stream: Any = control.WatchHealth(pb.GetHealthRequest())

    def draw(bars: Progress) -> None:
        shown: dict[str, Any] = {}
        with suppress(grpc.RpcError):
            for health in stream:
                running = {task.name: task for task in health.tasks if task.status == "running"}
                for name in shown.keys() - running.keys():
                    bars.remove_task(shown.pop(name))
                for name, task in running.items():
                    if name not in shown:
                        shown[name] = bars.add_task(escape_controls(name), total=None, count="")
                    if total := task.progress.total:
                        done = task.progress.done
                        bars.update(
                            shown[name], completed=done, total=total, count=f"{done:,}/{total:,}"
                        )

    with Progress(*columns, console=console(stderr=True), transient=True) as bars:
        (thread := threading.Thread(target=draw, args=(bars,), daemon=True)).start()
        try:
            yield
        finally:
            stream.cancel()
            thread.join()
