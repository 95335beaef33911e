"""Prometheus metrics. Counters cover this process only, and gauges cover the whole store."""

import asyncio
from collections.abc import Iterator
from contextlib import suppress

from prometheus_client import CollectorRegistry, Counter, Histogram, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from quietwork.calling.calls import run_in_thread
from quietwork.calling.portal import call_on_loop
from quietwork.engine.components import Components
from quietwork.errors import InvalidInput, QuietworkError
from quietwork.runs.model import Run

_SECONDS_BUCKETS = (0.005, 0.025, 0.1, 0.5, 1, 5, 30, 120, 600, 3600)


class Metrics(Collector):
    """Collects a runner's metrics and serves them over HTTP."""

    def __init__(self, parts: Components, address: int | str) -> None:
        host, _, port = str(address).rpartition(":")
        if not (port.isascii() and port.isdigit() and 0 < int(port) < 65536):
            raise InvalidInput(f'metrics: expected a port, or "host:port", got {address!r}')
        self._parts, self._address = parts, (int(port), host.strip("[]") or "127.0.0.1")
        self._registry = registry = CollectorRegistry(auto_describe=False)
        registry.register(self)  # Registered first, because `collect` creates each task's series.
        self._counts = {
            name: Counter(f"quietwork_runs_{name}", f"Runs {name}.", ["task"], registry=registry)
            for name in ("submitted", "completed", "failed")
        }
        self._duration, self._wait, self._attempts = (
            Histogram(
                f"quietwork_run_{name}", description, ["task"], buckets=buckets, registry=registry
            )
            for name, description, buckets in (
                (
                    "duration_seconds",
                    "Awake time of all a finished run's attempts.",
                    _SECONDS_BUCKETS,
                ),
                ("wait_seconds", "From a run's creation to its first start.", _SECONDS_BUCKETS),
                ("attempts", "Attempts of a finished run.", (1, 2, 3, 5, 10)),
            )
        )
        self._started: set[str] = set()
        parts.observer = self._observe

    async def start(self) -> None:
        self._loop = asyncio.get_running_loop()
        port, host = self._address
        try:
            self._server, _ = await run_in_thread(
                lambda: start_http_server(port, host, self._registry)
            )
        except OSError as error:
            raise InvalidInput(f"metrics: {host}:{port} cannot be used: {error.strerror}") from None

    async def stop(self) -> None:
        await run_in_thread(self._server.shutdown)
        self._server.server_close()

    def collect(self) -> Iterator[Metric]:
        """Yield the gauges. Prometheus calls this on the HTTP server's thread."""
        depth = GaugeMetricFamily(
            "quietwork_queue_depth", "Runs or events queued.", labels=["task"]
        )
        dropped = CounterMetricFamily(
            "quietwork_events_dropped", "Events refused.", labels=["task"]
        )
        for task in self._parts.health().tasks:
            depth.add_metric([task.name], task.queue_depth)
            if task.kind == "event":
                dropped.add_metric([task.name], task.dropped)
            else:
                # Create each series at 0. Prometheus sees no increase in one that first appears at
                # 1.
                for metric in (*self._counts.values(), self._duration, self._wait, self._attempts):
                    metric.labels(task.name)
        yield from (depth, dropped)
        with suppress(QuietworkError):  # While the store is down, these are left out.
            delayed = call_on_loop(self._loop, lambda: self._parts.queue.store.count_delayed())
            # A SQLite store has no list of workers: this runner is the only one.
            alive = [
                w.alive for w in call_on_loop(self._loop, lambda: self._parts.queue.store.workers())
            ] or [True]
            yield GaugeMetricFamily("quietwork_runs_delayed", "Runs not yet due.", value=delayed)
            workers = GaugeMetricFamily("quietwork_workers", "Workers.", labels=["state"])
            workers.add_metric(["live"], alive.count(True))
            workers.add_metric(["dead"], alive.count(False))
            yield workers

    def _observe(self, run: Run, new: bool) -> None:
        if new:
            self._counts["submitted"].labels(run.task).inc()
        if run.state != "running":
            self._started.discard(run.id)
        elif (
            run.id not in self._started
            and run.started_at
            and (run.attempts, run.failures, run.steps) == (1, (), 0)
        ):
            self._started.add(run.id)
            self._wait.labels(run.task).observe((run.started_at - run.created_at).total_seconds())
        if run.state in ("completed", "failed", "timed_out"):
            self._counts["completed" if run.state == "completed" else "failed"].labels(
                run.task
            ).inc()
            self._duration.labels(run.task).observe(run.runtime.total_seconds())
            self._attempts.labels(run.task).observe(run.attempts)
