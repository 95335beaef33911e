"""The git worktree in which experiments are committed, and the command that measures them."""

import asyncio
import math
import os
import re
import shutil
import signal
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import TypedDict

from quietwork_sidecar.research import watchdog

MAX_FILE_SIZE = 200_000
MAX_OUTPUT_KEPT = 1_000_000

_WATCHDOG_ARGUMENTS = (
    ("-P", "-m", watchdog.__name__) if getattr(sys, "frozen", False) else ("-I", watchdog.__file__)
)
_INHERITED_VARIABLES = ("PATH", "LANG", "LC_ALL", "TZ", "TMPDIR")
# A repository's hooks and helpers are code that the user has not approved, so they are turned off.
_GIT_SETTINGS = (
    *("core.hooksPath=/dev/null", "core.fsmonitor=false", "commit.gpgsign=false", "gc.auto=0"),
    *("user.name=Quietwork", "user.email=quietwork@localhost"),
)


class Study(TypedDict):
    """The settings of a research task."""

    repository: str
    worktree: str
    branch: str
    files: list[str]
    command: list[str]
    timeout: float
    metric: str
    direction: str
    goal: str


class Measurement(TypedDict):
    value: float | None
    """None if the command failed or printed no number."""
    output: str


class Worktree:
    """Every method is idempotent, so a step can be repeated after a kill."""

    def __init__(self, study: Study) -> None:
        self._study, self._folder = study, Path(study["worktree"])

    async def set_up(self) -> str:
        """Create the worktree if it does not exist, and return the branch's commit."""
        repository, branch = Path(self._study["repository"]), self._study["branch"]
        with suppress(RuntimeError, OSError):
            if await _git(self._folder, "symbolic-ref", "--short", "HEAD") == branch:
                return await _git(self._folder, "rev-parse", "HEAD")
        await asyncio.to_thread(shutil.rmtree, self._folder, ignore_errors=True)
        if not await _git(repository, "branch", "--list", branch):
            await _git(repository, "branch", branch, "HEAD")
        await _git(repository, "worktree", "add", "--force", "--force", str(self._folder), branch)
        return await _git(self._folder, "rev-parse", "HEAD")

    async def reset(self, commit: str) -> None:
        await self.set_up()
        # Nothing else uses this worktree or branch, so any lock was left by a killed git.
        for name in ("index", "HEAD", f"refs/heads/{self._study['branch']}"):
            lock = await _git(self._folder, "rev-parse", "--git-path", f"{name}.lock")
            (self._folder / lock).unlink(missing_ok=True)
        await _git(self._folder, "reset", "--hard", commit)
        await _git(self._folder, "clean", "-fd")

    async def list_files(self) -> list[str]:
        return (await _git(self._folder, "ls-files", "-z")).strip("\0").split("\0")

    def read(self, name: str) -> str:
        path = self._safe_path(name)
        if path.exists() and path.stat().st_size > MAX_FILE_SIZE:
            raise ValueError(f"{name} is past the limit of 200 kB")
        return path.read_bytes().decode() if path.exists() else ""

    def check_editable(self, name: str) -> None:
        if name not in self._study["files"]:
            raise ValueError(
                f"{name} may not be edited. These may: {', '.join(self._study['files'])}"
            )
        self._safe_path(name)

    async def commit(self, parent: str, edits: dict[str, str], message: str) -> str:
        await self.reset(parent)
        for name, text in edits.items():
            self.check_editable(name)
            (path := self._safe_path(name)).parent.mkdir(parents=True, exist_ok=True)
            await asyncio.to_thread(path.write_bytes, text.encode(errors="replace"))
            await _git(self._folder, "add", "--force", "--", name)
        subject = " ".join(message.replace("\0", "").split())[:200] or "Try a change"
        await _git(self._folder, "commit", "--allow-empty", f"--message={subject}")
        return await _git(self._folder, "rev-parse", "HEAD")

    async def measure(self, commit: str) -> Measurement:
        await self.reset(commit)
        output, status = await self._run()
        number = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
        # 1,250 is ambiguous between locales, so it is not accepted as a number.
        name = re.escape(self._study["metric"])
        found = re.findall(rf"(?<!\w){name}[\"']?\s*[:=]\s*({number}(?:[,_]\d+)?|\w+)", output)
        value = float(found[-1]) if found and re.fullmatch(number, found[-1]) else math.nan
        problem = status or (
            "" if math.isfinite(value) else f"it printed no {self._study['metric']}: NUMBER"
        )
        return Measurement(
            value=None if problem else value, output=f"{output[-3000:]}\n{problem}".strip()
        )

    async def _run(self) -> tuple[str, str]:
        """Run the command. Return the end of its output, and what went wrong, if anything."""
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
            process = await asyncio.create_subprocess_exec(
                *(sys.executable, *_WATCHDOG_ARGUMENTS, *self._study["command"]),
                cwd=self._folder,
                env={**_environment(), "HOME": home},
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                stderr=asyncio.subprocess.STDOUT,
                start_new_session=True,
            )
            assert process.stdout is not None
            data = b""
            try:
                async with asyncio.timeout(self._study["timeout"]):
                    while watchdog.EXIT_MARKER not in data[-100:] and (
                        more := await process.stdout.read(65536)
                    ):
                        data = (data + more)[-MAX_OUTPUT_KEPT:]
            except TimeoutError:
                return data.decode(
                    errors="replace"
                ), f"it timed out after {self._study['timeout']:g} s"
            finally:
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(process.pid, signal.SIGKILL)
                if process.stdin is not None:
                    process.stdin.close()
        output, _, status = data.partition(watchdog.EXIT_MARKER)
        code = status.decode(errors="replace").strip() or "unknown"
        return output.decode(errors="replace"), "" if code == "0" else f"its exit status was {code}"

    def _safe_path(self, name: str) -> Path:
        folder = self._folder.resolve()
        path = folder / name
        if (
            path.resolve() != path
            or not path.is_relative_to(folder)
            or ".git" in path.relative_to(folder).parts
        ):
            raise ValueError(f"{name} is not a plain file of the repository")
        return path


def _environment() -> dict[str, str]:
    return {name: os.environ[name] for name in _INHERITED_VARIABLES if name in os.environ}


async def _git(folder: Path, *arguments: str) -> str:
    process = await asyncio.create_subprocess_exec(
        *("git", *(part for setting in _GIT_SETTINGS for part in ("-c", setting)), *arguments),
        cwd=folder,
        # If the worktree is broken, git must not fall back on a repository that contains it.
        env={
            **_environment(),
            "GIT_LITERAL_PATHSPECS": "1",
            "GIT_CEILING_DIRECTORIES": str(folder.parent),
        },
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
    )
    output, errors = await process.communicate()
    if process.returncode:
        raise RuntimeError(f"git {arguments[0]}: {errors.decode(errors='replace').strip()}")
    return output.decode(errors="replace").strip()
