"""Any order of submit, replace, spawn, defer, cancel, fail, sleep, going offline and restart."""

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
RATE = 2


class Laptop(RuleBasedStateMachine):
    runs = Bundle("runs")

    def __init__(self, store):
        super().__init__()
        self.store, self.clock = store, ManualClock(START)
        self.loop = asyncio.new_event_loop()
        self.do = self.loop.run_until_complete
        # The state in which each acknowledged run must end.
        self.expected_states = {}
        self.finished = {}
        self.running, self.peak = Counter(), Counter()
        self.online, self.steps, self.starts, self.latest = True, Counter(), [], None
        self.open()

    def open(self):
        self.runner = TaskRunner(self.store, clock=self.clock, group_limit=LIMITS["group"])
        retry = Retry(delays=[20, 20])
        self.runner.task("wide", retry=retry)(self.work_for)
        self.runner.task("narrow", retry=retry, concurrency=LIMITS["narrow"])(self.work_for)
        self.runner.task("timer", schedule=Every(INTERVAL))(self.work_for)
        held = {"needs": ["online"], "rate_limit": f"{RATE}/1m"}
        self.child = self.runner.task("child", retry=retry, **held)(self.upload)
        self.runner.task("parent", retry=retry)(self.parent)
        self.runner.task("latest")(self.work_for)
        self.runner.conditions.set("online", self.online)
        self.do(self.runner.__aenter__())

    async def upload(self, run, seconds: int):
        self.starts.append((self.clock.now(), self.online))
        await self.work_for(run, seconds)

    async def count(self, *step):
        self.steps[step] += 1

    async def parent(self, run, seconds: int, failures: int):
        await run.step("count", self.count, run.id, "first")
        children = [await run.spawn(self.child, seconds) for _ in range(2)]
        await run.defer(seconds)
        await asyncio.gather(*(child.result() for child in children))
        await run.step("count", self.count, run.id, "last")
        await self.work_for(run, seconds, failures)

    async def work_for(self, run, seconds: int = 100, failures: int = 0):
        self.running.update(["all", run.task])
        self.peak |= self.running
        try:
            await run.sleep(seconds)
        finally:
            self.running.subtract(["all", run.task])
        if run.attempt <= failures:
            raise ValueError("planned")

    @rule(
        target=runs,
        task=st.sampled_from(["wide", "narrow", "parent"]),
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
        assert run.duplicate == (run.id in self.expected_states)
        self.expected_states.setdefault(run.id, "failed" if failures == 3 else "completed")
        return run.id

    @rule(seconds=st.sampled_from([0, 31, 32, 200]))
    def replace(self, seconds):
        options = {"dedupe_key": "k", "on_duplicate": "replace"}
        run = self.do(self.runner.runs.submit("latest", {"seconds": seconds}, **options))
        self.expected_states[run.id], self.latest = "completed", {"seconds": seconds}

    @rule(online=st.booleans())
    def set_online(self, online):
        self.do(self.clock.advance(0))
        self.online = online
        self.runner.conditions.set("online", online)

    @rule(run_id=runs)
    def cancel(self, run_id):
        if self.do(self.runner.runs.cancel(run_id)).state == "cancelled":
            self.expected_states[run_id] = "cancelled"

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
        assert {run.id for run in runs if run.task not in ("timer", "child")} == set(
            self.expected_states
        )
        for run in runs:
            assert run.crashes == 0
            assert run.attempts <= 3
            if run.finished or run.id in self.finished:
                assert self.finished.setdefault(run.id, run.state) == run.state
        slots = [run.slot for run in runs if run.slot]
        assert slots == sorted(set(slots))
        unfinished = [run for run in runs if not run.finished]
        assert sum(run.group == "g" for run in unfinished) <= LIMITS["group"]
        assert sum(run.task == "timer" for run in unfinished) <= 1
        working = [run for run in unfinished if run.state == "running" and run.task != "parent"]
        assert len(working) <= LIMITS["all"]
        assert self.peak["latest"] <= 1
        assert sum(run.task == "latest" for run in unfinished) <= 2
        assert [None, *(run.arguments for run in runs if run.task == "latest")][-1] == self.latest
        assert set(self.steps.values()) <= {1}
        children = Counter(run.parent for run in runs if run.parent)
        assert all(children[run.id] == run.children <= 2 for run in runs)
        assert {run.parent for run in unfinished} <= {None, *(run.id for run in unfinished)}
        assert all(online for _, online in self.starts)
        spans = zip(self.starts, self.starts[RATE:], strict=False)
        assert all(later - earlier >= MINUTE for (earlier, _), (later, _) in spans)
        assert self.peak["all"] <= LIMITS["all"]
        assert self.peak["narrow"] <= LIMITS["narrow"]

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
        self.online = True
        self.runner.conditions.set("online", True)
        await self.clock.advance("1d")
        runs = await history(self.runner)
        assert {
            run.id: run.state for run in runs if run.task not in ("timer", "child")
        } == self.expected_states
        assert sum(run.missed or 1 for run in runs if run.slot) == slots_so_far
        assert {task.queue_depth for task in self.runner.health().tasks} == {0}


def test_no_run_is_lost_no_slot_makes_two_and_no_limit_is_passed(new_store):
    run_state_machine_as_test(
        lambda: Laptop(new_store()),
        settings=settings(max_examples=scaled(8, 60), stateful_step_count=30),
    )
