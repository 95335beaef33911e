"""Which stored failures a retry keeps, and which it forgets.

A failure is a step that raised, a refused call, a child that did not complete, or a call that the
function cancelled. The function has *recovered* from one once it begins a step, a child or a wait
after it. A retry keeps those, so that the function takes the same branch, unless they ended the
attempt all the same.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from quietwork.runs.claims import StoredStep


@dataclass(slots=True)
class _Failure:
    inside: str
    causes: list[int]
    children: list[str]
    after: int | None
    earlier: list[int]
    """The call's `expecting` or `retrying` events, which are forgotten with it."""
    had_retries: bool
    recovered: bool = False


class Failures:
    """A run's stored failures, each identified by its sequence."""

    def __init__(self) -> None:
        self._all: dict[int, _Failure] = {}
        # Those that the function has met in this attempt and not recovered from, by enclosing step.
        self.pending: dict[str, list[int]] = {}

    def restore(self, entry: StoredStep, inside: str, detail: dict[str, Any]) -> None:
        """Note the entry if it is a failure."""
        is_failure = entry.kind in ("failed", "refused", "cancelled") or "children" in detail
        if is_failure and entry.sequence is not None:
            self._all[entry.sequence] = _Failure(
                inside,
                detail.get("causes", []),
                detail.get("children", []),
                detail.get("after"),
                [*detail.get("earlier", ())],
                "had_retries" in detail,
            )

    def restore_recovered(self, sequences: Iterable[int]) -> None:
        for sequence in self._all.keys() & sequences:
            self._all[sequence].recovered = True

    def met(self, sequence: int | None) -> None:
        """The function has been given this entry, or has made this cancellation."""
        if sequence in self._all and not (failure := self._all[sequence]).recovered:
            self.pending.setdefault(failure.inside, []).append(sequence)

    def recover(self, inside: str) -> tuple[list[int], list[str]]:
        """The function has made another call. Return the failures and children it has handled."""
        sequences = self._with_causes(self.pending.pop(inside, ()))
        self.restore_recovered(sequences)
        return sorted(sequences), self._children_of(sequences)

    def forget(self, blamed: Iterable[int]) -> tuple[list[int], list[str]]:
        """The `blamed` failures ended the attempt. Return the failures and children to forget."""
        unrecovered = [sequence for sequence, it in self._all.items() if not it.recovered]
        sequences = self._with_causes([*blamed, *unrecovered])
        # As when a task group cancels its other tasks.
        sequences |= {sequence for sequence, it in self._all.items() if it.after in sequences}
        return self._with_earlier(sequences), self._children_of(sequences)

    def forget_only(self, sequences: Iterable[int]) -> list[int]:
        """For a step's next try: these failures inside it, and their causes."""
        found = self._with_causes(sequences)
        forgotten = self._with_earlier(found)
        for sequence in found:
            del self._all[sequence]
        return forgotten

    def had_retries(self, sequence: int) -> bool:
        return sequence in self._all and self._all[sequence].had_retries

    def _with_earlier(self, sequences: set[int]) -> list[int]:
        return sorted(sequences.union(*(self._all[sequence].earlier for sequence in sequences)))

    def _with_causes(self, sequences: Iterable[int]) -> set[int]:
        found, pending = set[int](), [*sequences]
        while pending:
            if (sequence := pending.pop()) in self._all and sequence not in found:
                found.add(sequence)
                pending += self._all[sequence].causes
        return found

    def _children_of(self, sequences: Iterable[int]) -> list[str]:
        return [child for sequence in sequences for child in self._all[sequence].children]
