"""Random programs in JavaScript, whose host quits at random points. `make chaos` runs many more."""

import json
import random
import subprocess
from pathlib import Path

import pytest

from support.chaos import repeats
from support.node import installed_beside
from support.random_programs import check_ledger, program

AT_ONCE = 8
every_seed = pytest.mark.parametrize("seed", range(repeats(1, 30)))


def with_messages(node, chance):
    """Replace some of the program's steps with a `receive`, or with a race of two."""
    if not isinstance(node, list):
        return node
    if node[0] == "step" and chance.random() < 0.2:
        return [chance.choice(["receive", "race"])]
    return [with_messages(part, chance) for part in node]


@pytest.fixture
def finished(tmp_path, forked_quietwork):
    script = installed_beside(Path(__file__).with_name("programs.js"), tmp_path)

    def finished(seed, *, quits, unstable=False):
        (folder := tmp_path / str(quits)).mkdir()
        numbers, chance = range(AT_ONCE * seed, AT_ONCE * (seed + 1)), random.Random(seed)
        programs = {n: program(n, unstable=unstable, cancels=False) for n in numbers}
        runs = [
            {"program": with_messages(tree, chance), "ledger": f"{folder}/{n}"}
            for n, tree in programs.items()
        ]
        order = {"workspace": str(folder), "command": [*map(str, forked_quietwork)], "runs": runs}
        order["quits"] = [chance.randint(2 * AT_ONCE, 8 * AT_ONCE) for _ in range(quits)]
        (folder / "order.json").write_text(json.dumps(order | {"failing": 0.1 * unstable}))
        done = subprocess.run(
            ["node", script, folder / "order.json"], capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        for run, ending in zip(runs, endings := json.loads(done.stdout), strict=True):
            check_ledger(run["ledger"], has_failed=ending["state"] == "failed")
        return endings

    return finished


@every_seed
def test_an_interrupted_javascript_run_ends_as_an_uninterrupted_one(finished, seed):
    whole = finished(seed, quits=0)
    assert [run.get("error") for run in whole] == [None] * AT_ONCE
    assert finished(seed, quits=8) == whole


@every_seed
def test_in_javascript_no_call_gets_another_calls_result_when_lists_change(finished, seed):
    for run in finished(seed, quits=6, unstable=True):
        assert run["state"] == "completed" or "have changed since an earlier" in run["error"]
