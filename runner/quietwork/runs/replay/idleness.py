"""Finds out whether a task function is idle, that is, has reacted to everything it was sent."""

from collections.abc import Callable


class Idleness:
    __slots__ = ("_is_idle", "_is_probing", "_probe", "_was_disturbed")

    def __init__(self, probe: Callable[[], None]) -> None:
        self._probe = probe
        self._is_idle = self._is_probing = self._was_disturbed = False

    def disturb(self) -> None:
        """The function has made a call, or has been sent something."""
        self._is_idle, self._was_disturbed = False, True

    def probe_answered(self) -> None:
        self._is_probing, self._is_idle = False, not self._was_disturbed

    def check(self) -> bool:
        """Whether it is known to be idle. If not, a probe goes out: check again at its answer."""
        if not (self._is_idle or self._is_probing):
            self._is_probing, self._was_disturbed = True, False
            self._probe()
        return self._is_idle
