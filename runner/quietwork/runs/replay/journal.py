"""The journal, which decides for each call of a task function whether it runs or is replayed.

This file has the decisions that cannot be made at once: waits, messages, a step's retries, pauses,
and calls whose arguments may have changed. Most are made only when the function is idle.
"""

import asyncio
import json
from collections import Counter
from datetime import timedelta
from functools import cached_property, partial
from typing import Any

from quietwork.durations import MILLISECOND, format_duration, to_ms
from quietwork.errors import MessageTimeout
from quietwork.runs.claims import Ending, EventKind, requeued
from quietwork.runs.replay.call_matching import JournalCall
from quietwork.runs.replay.history import StoredCall
from quietwork.runs.replay.inbox import Inbox
from quietwork.runs.replay.journal_base import JournalBase
from quietwork.runs.replay.keys import Site, prefix_of
from quietwork.runs.replay.messages import Reply
from quietwork.runs.replay.real_time_delay import Delay
from quietwork.runs.replay.waits import Waits

# An idle function may be busy outside its steps, where the journal cannot see. So it is given real
# seconds to make another call: before a wait ends the attempt, and before it is taken not to repeat
# a stored call. The second is longer for a call that came late in the attempt that stored it.
BEFORE_SUSPENDING = 0.1
BEFORE_GIVING_UP = 1.0
MAX_BEFORE_FAILING = 60.0


# Milliseconds. A step's retry that is due sooner waits in memory, as a replay would cost more.
SHORT_RETRY_DELAY = 10_000


class Journal(JournalBase):
    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        self._resumed_waits: list[JournalCall] = []
        self._short_retries: set[JournalCall] = set()
        self._retries_by_replay: set[JournalCall] = set()
        self._is_suspended = False
        self._wake_at: int | None = None

    @cached_property
    def _replayed_at(self) -> Counter[Site]:
        return Counter()

    @cached_property
    def _waits(self) -> Waits:
        return Waits(self._owner.clock, self._advance)

    @cached_property
    def _delay(self) -> Delay:
        return Delay(self._owner.clock, self._advance)

    @cached_property
    def _inbox(self) -> Inbox:
        owner, store = self._owner, self._runs.store
        read = partial(store.read_steps, owner.claim.run.id, which="messages")
        return Inbox(
            self._history.received,
            read=lambda offset, limit: self._retry_storage(partial(read, offset, limit)),
            on_read=self._advance,
            log=owner.log,
        )

    def run_changed(self) -> None:
        """A message may have arrived, or a pause may have begun or ended."""
        self._advance()

    def retry(self, number: int, delay: timedelta, causes: list[int], error: str) -> None:
        """A step has raised, and is to be executed again after the delay."""
        if (call := self._leave(number)) is None:
            return
        if self._stopped or call.is_cut_off:  # The stop may have caused the failure.
            self._end_call(call)
            return
        self._owner.log(f"Try {len(call.earlier) + 1} of {call.words} failed: {error}")
        inner = [*self._failures.pending.pop(call.key, ()), *self._sequences_of(causes)]
        if forgotten := self._failures.forget_only(inner):
            self._writer.write(self._writer.entry(None, "forgotten", json.dumps(forgotten)), None)
        deadline = self._store_deadline(call, "retrying", delay)
        self._executing.set_waiting(call, True)
        if call.has_inner_calls:  # Only a new attempt can replay the steps inside it.
            call.deadline = deadline
            self._retries_by_replay.add(call)
        else:
            self._wait_until(call, deadline)
        self._advance()

    def cancel(self, number: int, after: int | None) -> None:
        call = self._calls.get(number)
        if not self._stopped and call is not None and call.request.kind == "receive":
            position = self._inbox.put_back(call)
            if position is not None:
                self._writer.write(self._writer.entry(call, "returned", str(position)), None)
        super().cancel(number, after)

    def conclude(self, ending: Ending, *, is_final: bool) -> Ending:
        ending = super().conclude(ending, is_final=is_final)
        if self._is_suspended and not is_final:
            ending.events = self._writer.take_cancellations()
            if self._wake_at is not None:
                ending.delay = MILLISECOND * max(0, self._wake_at - to_ms(self._owner.clock.now()))
        return ending

    # Beginning to wait.

    def _begin_wait(self, call: JournalCall) -> None:
        request = call.request
        if request.kind == "receive":
            deadline = self._store_deadline(call, "expecting", request.payload.timeout)
        else:
            call.key = f"{prefix_of(request.inside, 'defer', '')}#@{self._history.next_sequence}"
            deadline = to_ms(self._owner.clock.now() + request.payload)
            call.note(deadline=deadline, duration=request.payload.total_seconds())
            name = format_duration(request.payload)
            self._writer.write(self._writer.entry(call, "defer", "null", name), call)
        self._wait_until(call, deadline)
        self._executing.set_waiting(call, True)

    def _store_deadline(
        self, call: JournalCall, kind: EventKind, duration: timedelta | None
    ) -> int | None:
        deadline = None if duration is None else to_ms(self._owner.clock.now() + duration)
        detail = call.detail
        call.note(deadline=deadline, corrections=[])  # A try that failed has consumed none.
        entry = self._writer.entry(call, kind, "null")
        self._writer.write(entry, call)
        call.detail, call.earlier = detail, (*call.earlier, entry.sequence or 0)
        return deadline

    def _wait_until(self, call: JournalCall, deadline: int | None) -> None:
        if call.request.kind == "receive":
            self._inbox.expect(call)
        if deadline is not None:
            self._waits.add(call, deadline)
            is_soon = deadline - to_ms(self._owner.clock.now()) < SHORT_RETRY_DELAY
            if call.request.kind == "step" and is_soon:
                self._short_retries.add(call)

    def _resume_wait(self, call: JournalCall, stored: StoredCall) -> None:
        call.earlier = stored.earlier
        self._resumed_waits.append(call)
        self._executing.set_waiting(call, True)

    def _replay(self, call: JournalCall, stored: StoredCall) -> None:
        self._replayed_at[call.site] += 1
        if stored.ending == "receive":
            self._inbox.note_taken(call, stored.detail["message"])
        super()._replay(call, stored)

    def _expect_cancellation(
        self, call: JournalCall, stored: StoredCall, sequence: int, elapsed: float
    ) -> None:
        """An earlier attempt cancelled the call, so it runs only if this one does not."""

        def go_ahead() -> None:
            self._to_be_cancelled.remove(call)
            call.stored, call.pending = stored._replace(cancellation=None), None
            forgotten = json.dumps([sequence])
            self._writer.write(self._writer.entry(None, "forgotten", forgotten), None)
            self._begin(call)
            self._advance()

        seconds = BEFORE_GIVING_UP + 2 * elapsed
        call.pending = asyncio.get_running_loop().call_later(seconds, go_ahead)
        self._to_be_cancelled.add(call)

    # Decisions that wait until the function is idle.

    def _decide(self) -> None:
        is_replaying = bool(self._answered) and self._answered[0][2].stored is not None
        if self._undecided or self._resumed_waits:
            if (is_replaying and not self._answered[0][2].unwritten) or not self._idleness.check():
                return
            self._resume_waits()
            self._decide_unmatched()
        if self._stopped:
            return
        is_pausing = self._owner.should_pause()
        if self._paused_calls and not is_pausing:
            calls, self._paused_calls = self._paused_calls, []
            for call in calls:
                if not call.is_over:
                    self._begin_anew(call)
        if self._inbox.receiving and self._is_busy_with_messages():
            return
        is_busy = self._is_busy(is_pausing)
        if not self._child_results.unread:  # A child that has already finished goes first.
            self._end_due_waits(only_resumed=not is_busy)
        if self._is_busy(is_pausing):
            self._waits.set_timer()
            self._report_expected()
        elif not (self._answered or self._writer.writing or self._behind_barrier):
            self._suspend()

    def _is_busy(self, is_pausing: bool) -> bool:
        """Whether the attempt has to go on, although the function is waiting for something."""
        if self._executing.has_work or self._to_be_cancelled or self._undecided:
            return True
        return not is_pausing and bool(self._child_results.waiting or self._short_retries)

    def _is_busy_with_messages(self) -> bool:
        """Give the oldest message to its `receive`. Return False if there is nothing to wait for.

        Messages go one at a time, so that the loser of a race is cancelled before it takes one.
        """
        inbox = self._inbox
        if not inbox.has_read(self._owner.claim.run.sent_messages):
            return True
        if (match := inbox.next_match()) is None:
            return False
        if inbox.is_delivering() or self._child_results.unread:
            return True
        is_working = self._executing.has_work or self._writer.writing or self._answered
        if not (is_working or self._idleness.check()):
            return True
        if not self._end_due_waits(only_resumed=False, before=match.sent_at):
            call = match.call
            inbox.take(match)
            self._executing.set_waiting(call, False)
            call.deadline = None
            call.note(message=match.position)
            self._store(
                call, "receive", match.text, Reply(call.request.number, "result", match.text)
            )
            self._report_expected()
        elif not self._writer.writing:  # Those were retries, and nothing else would look again.
            return self._is_busy_with_messages()
        return True

    def _end_due_waits(self, *, only_resumed: bool, before: int | None = None) -> bool:
        """Return whether any was due."""
        due = list(self._waits.take_due(only_resumed=only_resumed, before=before))
        for call in due:
            self._executing.set_waiting(call, False)
            request = call.request
            if request.kind == "step":
                self._short_retries.discard(call)
                self._begin_anew(call)
            elif request.kind == "receive":
                self._inbox.stop_expecting(call)
                call.note(earlier=call.earlier)  # A retry then waits again, for the whole time.
                self._refuse(call, MessageTimeout(f'no message "{request.name}" came in time'))
            else:
                call.detail = None
                self._store(call, "elapsed", "null", Reply(request.number, "result"))
        return bool(due)

    def _report_expected(self) -> None:
        if (expects := self._inbox.changed_expectations()) is not None:
            self._owner.note_expected(expects)

    def _resume_waits(self) -> None:
        resumed, self._resumed_waits = self._resumed_waits, []
        now = to_ms(self._owner.clock.now())
        for call in resumed:
            assert call.stored is not None
            # A clock that is now earlier than the wait's beginning was set back. To end a `receive`
            # early for that would lose the user's answer.
            was_set_back = now < call.stored.at and call.request.kind != "receive"
            if not call.is_over:
                self._wait_until(call, now if was_set_back else call.stored.detail["deadline"])

    def _decide_unmatched(self) -> None:
        for call in list(self._undecided):
            if (stored := self._history.unclaimed_at(call.site)) is not None:
                # After an update, a call that matches nothing may be one that the update added.
                may_be_new = (
                    self._history.newest_version_at(call.site) < self._owner.claim.run.version
                )
                if self._history.has_wait_ahead() and not may_be_new:
                    self._fail_unless_claimed(stored, _changed_before_a_wait(call))
                    return
                # If others like it have been replayed, it is a new item of a list in another order.
                # In sequence, a single one may be another call that only shares its name.
                if self._replayed_at[call.site] < (2 if call.request.sequential else 1):
                    self._history.mark_changed(call.site)
                    call.is_changed = True
                    self._owner.log(f"The arguments of {call.words} have changed, so it runs.")
            del self._undecided[call]
            self._begin(call)

    def _fail_unless_claimed(self, stored: StoredCall, message: str) -> None:
        seconds = min(BEFORE_GIVING_UP + 2 * stored.detail.get("elapsed", 0), MAX_BEFORE_FAILING)
        if not self._to_be_cancelled and self._delay.has_passed(stored.key, seconds):
            self.fail_run(message)

    def _suspend(self) -> None:
        """End the attempt. The run starts again when a wait ends, or when it is resumed."""
        is_ready = self._child_results.waiting or any(not it.is_over for it in self._paused_calls)
        if not (is_ready or self._executing.waits) or not self._idleness.check():
            return
        progress = self._calls.count, self._history.next_sequence
        if not (self._is_sequential or self._delay.has_passed(progress, BEFORE_SUSPENDING)):
            return
        self._is_suspended = True
        if is_ready:
            self._end(requeued())
            return
        deadlines = [self._waits.soonest(), *(call.deadline for call in self._retries_by_replay)]
        self._wake_at = min((it for it in deadlines if it is not None), default=None)
        if self._inbox.receiving:
            ending = Ending("waiting", "message", counts=False, expects=self._inbox.expectations())
            ending.messages_seen = self._inbox.read_to
        else:
            is_retry = all(call.request.kind == "step" for call in self._executing.waits)
            ending = Ending("queued", "step_retry" if is_retry else "deferred", counts=False)
        self._end(ending)

    # Ending calls, and the attempt.

    def _drop(self, call: JournalCall) -> None:
        super()._drop(call)
        self._short_retries.discard(call)
        self._retries_by_replay.discard(call)
        if call.request.kind == "receive":
            self._inbox.stop_expecting(call)
            if not self._stopped:
                self._report_expected()

    def _end(self, verdict: Ending | None) -> None:
        for part in vars(self).keys() & {"_waits", "_delay", "_inbox"}:
            getattr(self, part).cancel()
        super()._end(verdict)


def _changed_before_a_wait(call: JournalCall) -> str:
    return (
        f"the arguments of {call.words} have changed since an earlier attempt, which went on to"
        " wait. To go on would repeat it after every wait. Take the values that vary, such as the"
        " time or a folder's listing, from a step, and loop over `sorted` of a set."
    )
