"""The worktree that experiments are made in, and the command that measures them."""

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

from quietwork_sidecar.research import leash

LARGEST_FILE = 200_000
OUTPUT_KEPT = 1_000_000

_LEASH = ("-P", "-m", leash.__name__) if getattr(sys, "frozen", False) else ("-I", leash.__file__)
_PASSED_ON = ("PATH", "LANG", "LC_ALL", "TZ", "TMPDIR")
# A repository's own hooks and helpers are code too, and were not approved.
_GIT_SETTINGS = (
    *("core.hooksPath=/dev/null", "core.fsmonitor=false", "commit.gpgsign=false", "gc.auto=0"),
    *("user.name=Quietwork", "user.email=quietwork@localhost"),
)


class Study(TypedDict):
    repository: str
    worktree: str
    branch: str
    files: list[str]
    command: list[str]
    timeout: float
    metric: str
    direction: str
    goal: str


class Measured(TypedDict):
    value: float | None
    """None if it crashed."""
    output: str


class Bench:
    """Each method can be repeated after a kill, to the same effect."""

    def __init__(self, study: Study) -> None:
        self._study, self._folder = study, Path(study["worktree"])

    async def set_up(self) -> str:
        """Make the worktree unless it is there, and return the branch's commit."""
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
        # Only we use this worktree and branch, so a lock is from a git that was cut off.
        for name in ("index", "HEAD", f"refs/heads/{self._study['branch']}"):
            lock = await _git(self._folder, "rev-parse", "--git-path", f"{name}.lock")
            (self._folder / lock).unlink(missing_ok=True)
        await _git(self._folder, "reset", "--hard", commit)
        await _git(self._folder, "clean", "-fd")

    async def listing(self) -> list[str]:
        return (await _git(self._folder, "ls-files", "-z")).strip("\0").split("\0")

    def read(self, name: str) -> str:
        path = self._inside(name)
        if path.exists() and path.stat().st_size > LARGEST_FILE:
            raise ValueError(f"{name} is past the limit of 200 kB")
        return path.read_bytes().decode() if path.exists() else ""

    def check_editable(self, name: str) -> None:
        if name not in self._study["files"]:
            raise ValueError(
                f"{name} may not be edited. These may: {', '.join(self._study['files'])}"
            )
        self._inside(name)

    async def commit(self, parent: str, edits: dict[str, str], message: str) -> str:
        await self.reset(parent)
        for name, text in edits.items():
            self.check_editable(name)
            (path := self._inside(name)).parent.mkdir(parents=True, exist_ok=True)
            await asyncio.to_thread(path.write_bytes, text.encode(errors="replace"))
            await _git(self._folder, "add", "--force", "--", name)
        subject = " ".join(message.replace("\0", "").split())[:200] or "Try a change"
        await _git(self._folder, "commit", "--allow-empty", f"--message={subject}")
        return await _git(self._folder, "rev-parse", "HEAD")

    async def measure(self, commit: str) -> Measured:
        await self.reset(commit)
        output, status = await self._run()
        number = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
        # 1,250 may be a thousand or one and a quarter, so it is no number here.
        name = re.escape(self._study["metric"])
        found = re.findall(rf"(?<!\w){name}[\"']?\s*[:=]\s*({number}(?:[,_]\d+)?|\w+)", output)
        value = float(found[-1]) if found and re.fullmatch(number, found[-1]) else math.nan
        problem = status or (
            "" if math.isfinite(value) else f"it printed no {self._study['metric']}: NUMBER"
        )
        return Measured(
            value=None if problem else value, output=f"{output[-3000:]}\n{problem}".strip()
        )

    async def _run(self) -> tuple[str, str]:
        """The end of its output, and what went wrong, if anything."""
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
            process = await asyncio.create_subprocess_exec(
                *(sys.executable, *_LEASH, *self._study["command"]),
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
                    while leash.ENDED not in data[-100:] and (
                        more := await process.stdout.read(65536)
                    ):
                        data = (data + more)[-OUTPUT_KEPT:]
            except TimeoutError:
                return data.decode(
                    errors="replace"
                ), f"it timed out after {self._study['timeout']:g} s"
            finally:
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(process.pid, signal.SIGKILL)
                if process.stdin is not None:
                    process.stdin.close()
        output, _, status = data.partition(leash.ENDED)
        code = status.decode(errors="replace").strip() or "unknown"
        return output.decode(errors="replace"), "" if code == "0" else f"its exit status was {code}"

    def _inside(self, name: str) -> Path:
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
    return {name: os.environ[name] for name in _PASSED_ON if name in os.environ}


async def _git(folder: Path, *arguments: str) -> str:
    process = await asyncio.create_subprocess_exec(
        *("git", *(part for setting in _GIT_SETTINGS for part in ("-c", setting)), *arguments),
        cwd=folder,
        # Git must not climb out of a broken worktree into some repository around it.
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
