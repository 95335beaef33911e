"""Any mix of sends and pauses, against a consumer of any speed."""

from dataclasses import dataclass, field
from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st

from quietwork import ChannelFull, TaskRunner
from quietwork.calling.waker import sleep
from quietwork.testing import ManualClock

# An event to send, and the seconds to wait after it. None does not even yield to the loop.
steps = st.lists(st.tuples(st.integers(0, 6), st.sampled_from([None, 0, 0.5, 1, 3])), max_size=30)
scenarios = st.fixed_dictionaries(
    {
        "steps": steps,
        "capacity": st.integers(1, 5),
        "debounce": st.sampled_from([None, 1, 2]),
        "work": st.sampled_from([0, 1, 4]),
    }
)


@dataclass
class Trace:
    accepted: list = field(default_factory=list)
    """Each event, with the number of batches that had begun before it was sent."""
    batches: list = field(default_factory=list)
    spans: list = field(default_factory=list)
    depths: list = field(default_factory=list)
    refused: int = 0
    dropped: int = 0


async def play(steps, work, **options):
    clock, trace = ManualClock(), Trace()
    async with TaskRunner(clock=clock) as runner:

        @runner.on_events("task", **options)
        async def task(batch):
            trace.batches.append(batch)
            began = clock.awake()
            await sleep(clock, work)
            trace.spans.append((began, clock.awake()))

        for event, pause in steps:
            try:
                task.try_send(event)
                trace.accepted.append((event, len(trace.batches)))
            except ChannelFull:
                trace.refused += 1
            trace.depths.append(runner.health().task("task").queue_depth)
            if pause is not None:
                await clock.advance(pause)
        await clock.advance("1m")
        trace.dropped = runner.health().task("task").dropped
    return trace


@given(scenarios)
async def test_every_accepted_event_is_delivered_in_the_next_batch(scenario):
    trace = await play(**scenario)
    expected = {}
    for event, batch in trace.accepted:
        expected.setdefault(batch, []).append(event)
    merge = dict.fromkeys if scenario["debounce"] else list
    assert trace.batches == [list(merge(events)) for events in expected.values()]


@given(scenarios)
async def test_batches_never_overlap(scenario):
    trace = await play(**scenario)
    assert len(trace.spans) == len(trace.batches)
    assert all(ended <= began for (_, ended), (began, _) in pairwise(sorted(trace.spans)))


@given(scenarios)
async def test_depth_never_exceeds_capacity_and_each_refusal_is_counted(scenario):
    trace = await play(**scenario)
    assert max([0, *trace.depths, *map(len, trace.batches)]) <= scenario["capacity"]
    assert trace.dropped == trace.refused


@given(st.lists(st.integers(1, 7), min_size=5, max_size=25), st.integers(8, 30))
async def test_a_steady_stream_still_flushes(gaps, max_wait):
    sent_at = [sum(gaps[:index]) for index in range(len(gaps))]
    trace = await play(zip(sent_at, gaps, strict=True), work=0, debounce=8, max_wait=max_wait)
    assert [event for batch in trace.batches for event in batch] == sent_at
    for batch, (began, _) in zip(trace.batches, trace.spans, strict=True):
        assert began == min(batch[0] + max_wait, batch[-1] + 8)
