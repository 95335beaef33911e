# bridge.py
import asyncio
from collections.abc import AsyncIterator

from PySide6.QtCore import QObject, Signal, SignalInstance
from quietwork import TaskRunner


class Bridge(QObject):
    """Turns the runner's changes into signals. Its coroutines run on the runner's thread."""

    run_changed = Signal(object)
    health_changed = Signal(object)

    async def start(self, runner: TaskRunner) -> None:
        changes = runner.runs.watch()  # Before the read, so that nothing falls between the two.
        for task in ("export", "import"):
            for run in await runner.runs.list(task=task, limit=1):
                self.run_changed.emit(run)
        self._forwarding = asyncio.gather(  # Both end when the runner shuts down.
            forward(changes, self.run_changed),
            forward(runner.watch_health(), self.health_changed),
        )


async def forward(changes: AsyncIterator[object], signal: SignalInstance) -> None:
    async for change in changes:
        signal.emit(change)
