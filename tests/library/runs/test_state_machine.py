"""Any order of submit, cancel, fail, sleep and restart."""

import asyncio
from collections import Counter

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    Bundle,
    RuleBasedStateMachine,
    invariant,
    multiple,
    rule,
    run_state_machine_as_test,
)

from library.harness import MINUTE, START, history
from quietwork import Every, LimitReached, Retry, TaskRunner
from quietwork.testing import ManualClock
from support.chaos import scaled

LIMITS = {"all": 3, "narrow": 1, "group": 2}
INTERVAL = 5 * MINUTE


class Laptop(RuleBasedStateMachine):
    runs = Bundle("runs")

    def __init__(self, store):
        super().__init__()
        self.store, self.clock = store, ManualClock(START)
        self.loop = asyncio.new_event_loop()
        self.do = self.loop.run_until_complete
        # The state in which each acknowledged run must end.
        self.promised = {}
        self.finished = {}
        self.going, self.most = Counter(), Counter()
        self.open()

    def open(self):
        self.runner = TaskRunner(self.store, clock=self.clock, group_limit=LIMITS["group"])
        retry = Retry(delays=[20, 20])
        self.runner.task("wide", retry=retry)(self.body)
        self.runner.task("narrow", retry=retry, concurrency=LIMITS["narrow"])(self.body)
        self.runner.task("timer", schedule=Every(INTERVAL))(self.body)
        self.do(self.runner.__aenter__())

    async def body(self, run, seconds: int = 100, failures: int = 0):
        self.going.update(["all", run.task])
        self.most |= self.going
        try:
            await run.sleep(seconds)
        finally:
            self.going.subtract(["all", run.task])
        if run.attempt <= failures:
            raise ValueError("planned")

    @rule(
        target=runs,
        task=st.sampled_from(["wide", "narrow"]),
        seconds=st.sampled_from([0, 30, 200]),
        failures=st.integers(0, 3),
        group=st.sampled_from([None, "g"]),
        key=st.sampled_from([None, "k"]),
        delay=st.sampled_from([None, 45]),
    )
    def submit(self, task, seconds, failures, group, key, delay):
        arguments = {"seconds": seconds, "failures": failures}
        options = {"group": group, "dedupe_key": key, "delay": delay}
        try:
            run = self.do(self.runner.runs.submit(task, arguments, **options))
        except LimitReached:
            assert group is not None
            return multiple()
        assert run.duplicate == (run.id in self.promised)
        self.promised.setdefault(run.id, "failed" if failures == 3 else "completed")
        return run.id

    @rule(run_id=runs)
    def cancel(self, run_id):
        if self.do(self.runner.runs.cancel(run_id)).state == "cancelled":
            self.promised[run_id] = "cancelled"

    @rule(seconds=st.sampled_from([0, 25, 130, 300]))
    def work(self, seconds):
        self.do(self.clock.advance(seconds))

    @rule(seconds=st.sampled_from([5, 300, 10_000]))
    def sleep(self, seconds):
        self.do(self.clock.suspend(seconds))

    @rule(closed_for=st.sampled_from([0, 1000]))
    def restart(self, closed_for):
        assert self.do(self.runner.shutdown_and_wait()) == []
        self.do(self.clock.suspend(closed_for))
        self.open()

    @invariant()
    def nothing_is_lost_repeated_or_over_a_limit(self):
        runs = self.do(history(self.runner))
        assert {run.id for run in runs if run.task != "timer"} == set(self.promised)
        for run in runs:
            assert run.crashes == 0
            assert run.attempts <= 3
            if run.finished or run.id in self.finished:
                assert self.finished.setdefault(run.id, run.state) == run.state
        slots = [run.slot for run in runs if run.slot]
        assert slots == sorted(set(slots))
        live = [run for run in runs if not run.finished]
        assert sum(run.group == "g" for run in live) <= LIMITS["group"]
        assert sum(run.task == "timer" for run in live) <= 1
        assert sum(run.state == "running" for run in live) <= LIMITS["all"]
        assert self.most["all"] <= LIMITS["all"]
        assert self.most["narrow"] <= LIMITS["narrow"]

    def teardown(self):
        try:
            self.do(self.settle())
        finally:
            self.do(self.runner.shutdown_and_wait())
            self.loop.close()

    async def settle(self):
        await self.clock.advance(0)
        slots_so_far = (self.clock.now() - START) // INTERVAL + 1
        await self.runner.schedules.pause("timer")
        await self.clock.advance("1d")
        runs = await history(self.runner)
        assert {run.id: run.state for run in runs if run.task != "timer"} == self.promised
        assert sum(run.missed or 1 for run in runs if run.slot) == slots_so_far
        assert [task.queue_depth for task in self.runner.health().tasks] == [0, 0, 0]


def test_no_run_is_lost_no_slot_makes_two_and_no_limit_is_passed(new_store):
    run_state_machine_as_test(
        lambda: Laptop(new_store()),
        settings=settings(max_examples=scaled(8, 60), stateful_step_count=30),
    )
