"""Generates random task functions as JSON for Python and Node to interpret, and checks their runs.

A program is a tree of `[kind, …]`. Each node has a position (PLACE), such as "7.2.a", passed as
the argument of its calls. An interpreter appends lines to a log file, called the ledger:

    began PLACE            a step's function, or a child, has started
    saw PLACE TOKEN        the task function has got that execution's result or error
    order PLACE RANK ITEM  an item was the RANKth to complete
    branch PLACE NAME      a `try` has come to the end of its block, or a step has begun in `except`
    left PLACE             the block before a `finally` has really ended
    wrong PLACE OTHER      a call has got another's result
"""

import random
from collections import defaultdict
from pathlib import Path

NAMES = ("read", "upload")


def program(seed, *, unstable=False, cancels=True):
    """Generate a program.

    With `unstable`, the lists that it loops over change between attempts. Node needs
    `cancels=False`, because it cannot cancel a step.
    """
    rng = random.Random(seed)
    waits = not unstable or rng.random() < 0.4

    def delay():
        return rng.choice([0, 0, rng.uniform(0, 0.02)])

    def leaf(timed):
        kinds = ["step"] * 5 + ["child", "repeat"] + ["defer"] * waits + ["sleep"] * timed
        return [rng.choice(kinds), rng.choice(NAMES), delay()]

    def failure(timed):
        kinds = (
            ["failing_step"] * 2 + ["failing_child"] + ["timeout", "group"] * (cancels and timed)
        )
        return [rng.choice(kinds), rng.choice(NAMES), delay()]

    def node(depth, timed=True, in_try=False):
        """Where the order of completion is checked, nothing may take time outside a step."""
        if depth == 0 or rng.random() < 0.1:
            return leaf(timed)
        kind = rng.choice(["sequence", "gather", "as_completed", "loop", "try", "finally", "nest"])
        inner = timed and kind != "as_completed"

        def part():
            return node(depth - 1, inner, in_try or kind == "try")

        if kind == "loop":
            return [kind, unstable and not in_try and timed, rng.random() < 0.5, part()]
        if kind == "try":
            body = ["sequence", part(), *[failure(timed)] * (rng.random() < 0.7)]
            return [kind, ["finally", body] if rng.random() < 0.3 else body, part()]
        if kind in ("finally", "nest"):
            return [kind, part()]
        return [kind, *(part() for _ in range(rng.randint(2, 3)))]

    return ["sequence", node(3), node(2), ["step", "read", 0]]


def check_ledger(path, *, has_failed=False):
    """A run that has failed may have done so before it saw any result."""
    Path(path).touch()
    tokens, ranks, branches = defaultdict(set), defaultdict(set), defaultdict(set)
    left = set()
    for word, position, *rest in map(str.split, Path(path).read_text().splitlines()):
        assert word != "wrong", f"{position} got the result of {rest[0]}"
        if word == "began":
            assert position not in tokens, f"{position} ran again after its result was seen"
            if position.endswith(".cleanup"):
                assert position.removesuffix(".cleanup") in left, f"{position} ran too early"
        elif word == "left":
            left.add(position)
        elif word == "order":
            ranks[position, rest[0]].add(rest[1])
        else:
            (tokens if word == "saw" else branches)[position].add(rest[0])
    for what, seen in (("results", tokens), ("winners", ranks), ("branches", branches)):
        assert {position: it for position, it in seen.items() if len(it) > 1} == {}, (
            f"several {what}"
        )
    assert tokens or has_failed
