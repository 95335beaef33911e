"""The steps that an attempt is executing, and the waits inside them."""

from collections.abc import Iterator

from quietwork.runs.replay.call_matching import JournalCall
from quietwork.runs.replay.messages import Request


class RunningSteps:
    __slots__ = ("_blocked", "steps", "waits")

    def __init__(self) -> None:
        self.steps: dict[str, JournalCall] = {}
        """The steps being executed, by key."""
        self.waits: set[JournalCall] = set()
        """The waits that have not ended, whether or not they are inside a step."""
        self._blocked = 0

    @property
    def has_work(self) -> bool:
        """Whether a step is at work. One with a wait inside does not keep the attempt running."""
        return len(self.steps) > self._blocked

    def has(self, call: JournalCall) -> bool:
        return self.steps.get(call.key) is call

    def enclosing(self, request: Request) -> Iterator[JournalCall]:
        return self.from_step(request.inside)

    def from_step(self, key: str) -> Iterator[JournalCall]:
        """The step with this key, and then each step around it."""
        while step := self.steps.get(key):
            yield step
            key = step.request.inside

    def waits_inside(self, step: JournalCall) -> list[JournalCall]:
        waits = self.waits if step.waits_inside else ()
        return [wait for wait in waits if step in self.enclosing(wait.request)]

    def set_waiting(self, wait: JournalCall, is_waiting: bool) -> None:
        if not (change := is_waiting - (wait in self.waits)):
            return
        self.waits ^= {wait}
        for step in self.enclosing(wait.request):
            self._blocked += bool(step.waits_inside + change) - bool(step.waits_inside)
            step.waits_inside += change
