import asyncio
from contextlib import suppress
from http.client import HTTPConnection

from prometheus_client.parser import text_string_to_metric_families

from library.harness import fail, nap
from quietwork import ChannelFull
from support.redis_servers import free_port


def scrape(port):
    (connection := HTTPConnection("127.0.0.1", port)).request("GET", "/metrics")
    families = text_string_to_metric_families(connection.getresponse().read().decode())
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


async def test_metrics_count_what_happened(open_runner, clock):
    runner = open_runner(metrics=(port := free_port()), concurrency=1)
    naps, fails = runner.task("nap")(nap), runner.task("fail")(fail)
    saves = runner.on_events("saves", capacity=1)(list)
    with suppress(ChannelFull):
        saves.try_send(1), saves.try_send(2)
    async with runner:
        for submitting in (naps.submit(), fails.submit(), naps.submit(delay="1h")):
            await submitting
        await clock.advance("2m")
        found = await asyncio.to_thread(scrape, port)
    assert (
        found.items()
        >= {
            ("quietwork_runs_submitted_total", "nap"): 2,
            ("quietwork_runs_completed_total", "nap"): 1,
            ("quietwork_runs_failed_total", "fail"): 1,
            ("quietwork_queue_depth", "nap"): 1,
            ("quietwork_runs_delayed",): 1,
            ("quietwork_events_dropped_total", "saves"): 1,
            ("quietwork_workers", "live"): 1,
            ("quietwork_workers", "dead"): 0,
            ("quietwork_run_duration_seconds_sum", "nap"): 60,
            ("quietwork_run_wait_seconds_sum", "fail"): 60,
            ("quietwork_run_attempts_sum", "fail"): 1,
        }.items()
    )
