"""The journal of `check_replay`: it ends the attempt after each step, and lets no call change."""

from typing import Any

from quietwork.runs.claims import Ending, StoredStep, requeued
from quietwork.runs.replay.call_matching import JournalCall
from quietwork.runs.replay.journal import Journal

# Real seconds for which an interruption lets other steps finish.
DRAIN_SECONDS = 1.0


class CheckingJournal(Journal):
    def __init__(self, *parts: Any, problems: list[str]) -> None:
        super().__init__(*parts)
        self._problems, self._is_resumed, self._has_stored = problems, True, False

    def fail_run(self, message: str) -> None:
        self._problems.append(f'"{self._owner.claim.run.task}": {message}')
        super().fail_run(message)

    def conclude(self, ending: Ending, *, is_final: bool) -> Ending:
        if ending.state == "completed" and not self.has_ended_attempt:
            if missing := self._history.unclaimed():
                site = missing[0].site
                self.fail_run(f'{site.kind} "{site.name}" was not called again on replay')
            elif self._has_stored:
                self._end(requeued())
        return super().conclude(ending, is_final=is_final)

    def _written(
        self, entry: StoredStep, call: JournalCall | None, refusal: BaseException | None
    ) -> None:
        self._has_stored |= entry.kind in ("step", "child", "failed", "retrying")
        super()._written(entry, call, refusal)

    def _begin_wait(self, call: JournalCall) -> None:
        if call.request.kind == "receive" and call.request.payload.timeout is None:
            self.fail_run(f"{call.words} has no timeout, and `check_replay` sends no messages")
        else:
            super()._begin_wait(call)

    def _may_have_changed(self, call: JournalCall) -> bool:
        return call.request.kind != "outcome"

    def _decide_unmatched(self) -> None:
        for call in list(self._undecided):
            if not self._to_be_cancelled and (missing := self._history.unclaimed()):
                site = (stored := self._history.unclaimed_at(call.site) or missing[0]).site
                message = f'on replay, {call.words} came in place of {site.kind} "{site.name}"'
                if site == call.site:
                    message = f"the arguments of {call.words} have changed on replay"
                self._fail_unless_claimed(stored, message)
                return
            if self._has_stored:
                executing = self._executing
                held_up = {
                    it for active in self._undecided for it in executing.enclosing(active.request)
                }
                is_drained = len(held_up) == len(executing.steps) and not self._writer.writing
                if is_drained or self._delay.has_passed("interruption", DRAIN_SECONDS):
                    self._end(requeued())
                return
            del self._undecided[call]
            self._begin(call)
