"""An exclusive lock between processes. The operating system releases it if its holder dies."""

from pathlib import Path

from filelock import FileLock, Timeout

from quietwork.errors import AlreadyOpen, StorageError


class ExclusiveLock:
    """A lock file that is taken without waiting. `what` names the locked thing in errors."""

    def __init__(self, path: Path, *, what: str) -> None:
        self._path, self._what = path, what
        self._lock: FileLock | None = None

    def take(self) -> None:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            lock = FileLock(self._path, thread_local=False, mode=0o600)
            lock.acquire(blocking=False)
        except Timeout:
            raise AlreadyOpen(f"{self._what} is already open elsewhere") from None
        except OSError as error:
            raise StorageError(f"{self._what} cannot be opened: {error.strerror}.") from None
        self._lock = lock

    def release(self) -> None:
        if self._lock is not None:
            self._lock.release()
            self._lock = None
