"""Random task functions as JSON, which Python and Node both interpret, and the check of them.

A program is a tree of `[kind, …]`. Each node has a place, such as "7.2.a", which its calls pass as
their argument. An interpreter appends lines to a ledger:

    began PLACE            a step's function, or a child, has started
    saw PLACE TOKEN        the task function has got that execution's result or error
    order PLACE RANK ITEM  an item was the RANKth to complete
    branch PLACE NAME      a `try` has come to the end of its body, or a step has begun in `except`
    left PLACE             the body before a `finally` has really ended
    wrong PLACE OTHER      a call has got another's result
"""

import random
from collections import defaultdict
from pathlib import Path

NAMES = ("read", "upload")


def program(seed, *, unstable=False, cancels=True):
    """With `unstable`, lists change and steps fail at random. Node cannot cancel a step."""
    chance = random.Random(seed)
    waits = not unstable or chance.random() < 0.4

    def delay():
        return chance.choice([0, 0, chance.uniform(0, 0.02)])

    def leaf(timed):
        kinds = ["step"] * 5 + ["child", "repeat"] + ["defer"] * waits + ["sleep"] * timed
        return [chance.choice(kinds), chance.choice(NAMES), delay()]

    def failure(timed):
        kinds = (
            ["failing_step"] * 2 + ["failing_child"] + ["timeout", "group"] * (cancels and timed)
        )
        return [chance.choice(kinds), chance.choice(NAMES), delay()]

    def node(depth, timed=True, in_try=False):
        """Where the order of completion is checked, nothing may take time outside a step."""
        if depth == 0 or chance.random() < 0.1:
            return leaf(timed)
        kind = chance.choice(
            ["sequence", "gather", "as_completed", "loop", "try", "finally", "nest"]
        )
        inner = timed and kind != "as_completed"

        def part():
            return node(depth - 1, inner, in_try or kind == "try")

        if kind == "loop":
            return [kind, unstable and not in_try and timed, chance.random() < 0.5, part()]
        if kind == "try":
            body = ["sequence", part(), *[failure(timed)] * (chance.random() < 0.7)]
            return [kind, ["finally", body] if chance.random() < 0.3 else body, part()]
        if kind in ("finally", "nest"):
            return [kind, part()]
        return [kind, *(part() for _ in range(chance.randint(2, 3)))]

    return ["sequence", node(3), node(2), ["step", "read", 0]]


def check_ledger(path):
    tokens, ranks, branches = defaultdict(set), defaultdict(set), defaultdict(set)
    left = set()
    for word, place, *rest in map(str.split, Path(path).read_text().splitlines()):
        assert word != "wrong", f"{place} got the result of {rest[0]}"
        if word == "began":
            assert place not in tokens, f"{place} ran again after its result was seen"
            if place.endswith(".cleanup"):
                assert place.removesuffix(".cleanup") in left, f"{place} ran too early"
        elif word == "left":
            left.add(place)
        elif word == "order":
            ranks[place, rest[0]].add(rest[1])
        else:
            (tokens if word == "saw" else branches)[place].add(rest[0])
    for what, seen in (("results", tokens), ("winners", ranks), ("branches", branches)):
        assert {place: it for place, it in seen.items() if len(it) > 1} == {}, f"several {what}"
    assert tokens
