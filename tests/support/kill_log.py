"""Compares what processes printed before they were killed with what the store finally holds.

Each line has an event from `WORDS`, the process's pid and a run's id. A line about a step adds the
step's name and the random token that the step returned.
"""

import time
from collections import Counter

PHOTOS = 3
WORDS = ("acknowledged", "began", "stored", "completed")


class KillLog:
    def __init__(self):
        self.acknowledged, self.completed, self._tokens = set(), set(), {}

    def read_line(self, line):
        """Check and record one line, and return the pid in it."""
        word, pid, run_id, *step = [*line.decode().split(), "", "", ""]
        assert word in WORDS, line
        key = (run_id, step[0])
        if word == "began":
            assert key not in self._tokens, f"a stored step was done again: {key}"
            assert run_id not in self.completed, f"a completed run went on: {key}"
        elif word == "stored":
            assert self._tokens.setdefault(key, step[1]) == step[1], f"a result changed: {key}"
        else:
            getattr(self, word).add(run_id)
        return int(pid)

    def read_to_end(self, process):
        """Read until every process that shares this one's stdout has exited."""
        lines = process.stdout.readlines()
        assert all(line.decode().startswith(WORDS) for line in lines), b"".join(lines).decode()
        for line in lines:
            self.read_line(line)

    def read_until_random_moment(self, process, rng, max_lines, of=lambda pid: True):
        """Read a random number of lines, and pause briefly. Return the pid in the last line."""
        remaining = rng.randint(1, max_lines)
        while remaining:
            line = process.stdout.readline()
            assert line, "it ended by itself"
            remaining -= of(pid := self.read_line(line))
        time.sleep(rng.uniform(0, 0.003))
        return pid

    def check(self, runs, cancelled=frozenset()):
        """Check the stored runs, after all of them have finished."""
        assert self.acknowledged <= {run.id for run in runs}, "an acknowledged run was lost"
        assert all(run.finished for run in runs)
        for run in runs:
            if run.id in cancelled:
                assert run.state == "cancelled", run
            elif run.parent not in cancelled and run.schedule is None:
                assert run.state == "completed", run
            if run.task == "import" and run.state == "completed":
                whole = (PHOTOS * (PHOTOS - 1), PHOTOS, PHOTOS + 3)
                assert (run.result, run.children, run.steps) == whole, run
        children = Counter((run.parent, run.arguments["photo"]) for run in runs if run.parent)
        assert set(children.values()) <= {1}, "a child was doubled"


async def all_runs(runs, **filters):
    found, before = [], None
    while len(page := await runs.list(limit=1000, before=before, **filters)) == 1000:
        found, before = found + page, page[-1].number
    return found + page
