"""Measures each row beside its peer, prints a Markdown table, and draws the chart.

compare.py FOAM [--only WORD] [--rounds N] [--pages FOLDER [--more-pages FOLDER]] [--chart FILE]

Within a round the two sides run one after the other, and a row's ratio is the median of its
rounds' ratios, since a shared machine's speed drifts.
"""

import argparse
import json
import math
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from functools import cache, partial
from html import escape
from pathlib import Path

import psutil
import workspaces as ws

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.redis_servers import redis_server

MEASUREMENTS = Path(__file__).with_name("measurements.py")
IDLE_SECONDS = 30


def measurement(*arguments, script=MEASUREMENTS):
    command = [sys.executable, script, *map(str, arguments)]
    return lambda: float(
        subprocess.run(command, capture_output=True, check=True).stdout.split()[-1]
    )


def rows(options, scratch, stack):
    """Yield each row: its name, unit, our measurement, the peer, its measurement and a target."""
    notes = cache(lambda pages: ws.generate(scratch / f"notes-{pages}", pages))
    redis = cache(lambda: stack.enter_context(redis_server(scratch)).url)

    def on_redis(name, *arguments):
        return lambda: measurement(name, redis(), *arguments)()

    @cache
    def indexed():
        stack.enter_context(ws.fresh_home())
        ws.timed([*ws.QUIETWORK, "once", notes(6500)])
        return notes(6500)

    def launch():
        with ws.served(indexed()) as (_, _, seconds):
            return seconds

    def imports():
        with ws.launched([sys.executable, "-c", f"{ws.IMPORTS}; print()"]) as (_, _, seconds):
            return seconds

    def idle():
        with ws.served(indexed()) as (process, control, _):
            time.sleep(6)
            while (
                psutil.Process(process.pid).children()
                or ws.next_slot_in(control) < IDLE_SECONDS + 2
            ):
                time.sleep(3)
            time.sleep(1)
            return ws.idle_cost(process.pid, IDLE_SECONDS)

    def bare():
        with ws.launched([sys.executable, "-c", ws.BARE_SERVER, indexed()]) as (process, _, _):
            time.sleep(6)
            return ws.idle_cost(process.pid, IDLE_SECONDS)

    def check(root):
        return lambda: ws.cold_check(root())

    def index(root):
        return lambda: ws.cold_index(root())

    def foam(root):
        return lambda: ws.foam_check(root(), options.foam)

    def searchable():
        with ws.served(indexed()) as (_, control, _):
            return [1000 * ws.save_to_searchable(indexed(), control) for _ in range(2)][-1]

    def to_finding():
        with ws.served(indexed()) as (process, control, _):
            ws.save_to_searchable(indexed(), control)
            return 1000 * ws.save_to_finding(indexed(), control, process)

    def unfinished_runs(kind):
        command = [
            sys.executable,
            MEASUREMENTS.with_name("waiting_runs.py"),
            scratch / f"{kind}.db",
        ]
        if not command[-1].exists():
            subprocess.run([*command, "fill"], check=True)
        return tuple(json.loads(subprocess.check_output([*command, "open"])))

    generated, cold = partial(notes, 6500), ("s", "MB")
    yield (
        "Debounced `try_send`",
        "/s",
        measurement("debounced"),
        "`call_later`",
        measurement("debounced_by_call_later"),
        3,
    )
    yield (
        "`try_send` from a thread",
        "/s",
        measurement("from_a_thread"),
        "janus",
        measurement("from_a_thread_by_janus"),
        5,
    )
    for callers, count, target_ratio in (100, 20_000, 5), (10, 6000, None), (1, 2000, 0.9):
        work = f"Submit and wait, {callers} at once"
        ours, theirs = (
            measurement("waited_for", callers, count),
            measurement("runs_by_huey", callers),
        )
        yield work, "/s", ours, "huey", theirs, target_ratio
        if callers != 10:
            yield (
                work,
                "/s",
                ours,
                "huey with results",
                measurement("results_by_huey", callers),
                None,
            )
    ours, theirs = (measurement("waited_for", 100, 10_000, kind) for kind in ("plain", "async"))
    yield "Plain `def` functions, 100 at once", "/s", ours, "async ones", theirs, 0.7
    yield (
        "Draining a backlog, 3 at once",
        "/s",
        measurement("backlog"),
        "huey",
        measurement("backlog_by_huey"),
        1.5,
    )
    ours, theirs = measurement("backlog", 100), measurement("backlog_by_huey")
    yield "Draining a backlog, 100 at once", "/s", ours, "huey", theirs, None
    ours, theirs = measurement("waited_for", 10, 6000), measurement("runs_by_dbos", 10)
    yield "Submit and wait, 10 at once", "/s", ours, "DBOS", theirs, 20
    for what in ("runs", "schedules"):
        ours = measurement(f"with_many_{what}", script=MEASUREMENTS.with_name("loop_latency.py"))
        yield f"Longest stall of the loop, at the limit of {what}", "ms", ours, *[None] * 3
    durable = partial(measurement, script=MEASUREMENTS.with_name("step_measurements.py"))
    for shape, words, target_ratio in (
        ((1, 1000), "1,000 in one run", 3),
        ((100, 10), "100 runs of 10", 20),
    ):
        for kind in ("async", "plain"):
            ours, theirs = durable("steps", *shape, kind), durable("steps_by_dbos", *shape)
            yield f"Steps, {words}, {kind}", "/s", ours, "DBOS", theirs, target_ratio
    for figure, unit in ("time", "µs a step"), ("memory", "kB a step"):
        for words, shape in ("50,000 steps", (50_000, 0)), ("115 kB of arguments", (5000, 115_000)):
            ours, theirs = durable("gathered", *shape, figure), durable("gathered", 5000, 0, figure)
            yield f"Growth: gathered, {words}", unit, ours, "5,000 with none", theirs, None
    for kind in ("waiting", "paused"):
        yield (
            f"Growth: opening with 10,000 {kind} runs",
            ("ms", "MB", "threads", "CPU ms/min"),
            partial(unfinished_runs, kind),
            "none",
            partial(unfinished_runs, "empty"),
            1 / 1.5,
        )
    ours, theirs = durable("crunching", "processes"), durable("crunching", "threads")
    yield "Four CPU-bound runs in processes", "s", ours, "threads", theirs, 1 / 0.6
    yield "Slowest start through `connect`", "ms", durable("delay_through_connect"), *[None] * 3
    for at_once in (100, 10):
        ours, theirs = measurement("runs_through_node", at_once), measurement("runs", at_once)
        yield f"Runs from Node, {at_once} at once", "/s", ours, "Python tasks", theirs, 0.5
    yield (
        "Submit to start, idle",
        "ms",
        measurement("delay"),
        "huey",
        measurement("delay_of_huey"),
        10,
    )
    for journal, peer, target_ratio in (
        ("DELETE", "APScheduler", 20),
        ("WAL", "APScheduler in WAL", None),
    ):
        theirs = measurement("fires_by_apscheduler", journal)
        yield (
            "Stored fires, 1,000 schedules",
            "/s",
            measurement("fires"),
            peer,
            theirs,
            target_ratio,
        )
    for at_once in (100, 10):
        yield (
            f"Runs on Redis, {at_once} at once",
            "/s",
            on_redis("runs_on_redis", at_once),
            "bullmq",
            on_redis("runs_by_bullmq", at_once),
            0.7 if at_once == 10 else 0.6,
        )
    yield (
        "Runs of 50 ms, two workers",
        "/s",
        on_redis("runs_that_wait", 2),
        "one worker",
        on_redis("runs_that_wait", 1),
        1.8,
    )
    yield "Cold link check, generated pages", cold, check(generated), "foam-cli", foam(generated), 2
    if options.pages:
        real = partial(Path, options.pages)
        yield "Cold link check, real pages", cold, check(real), "foam-cli", foam(real), 5
        every, one = (partial(ws.first_pass, real(), only) for only in ((), ws.PAGE_CATEGORIES[:1]))
        yield "All categories, real pages", "s", every, "`structural_maintenance`", one, 1 / 3
    yield "Launch to ready", "s", launch, "its imports", imports, 1 / 2
    yield (
        "Idle",
        ("MB", "CPU ms/min"),
        idle,
        "a bare server",
        bare,
        (1 / 1.2, 1 / 1.5),
    )
    yield "Save to searchable", "ms", searchable, None, None, None
    yield (
        "Save to its broken link's finding, or the fix",
        "ms",
        to_finding,
        "to searchable",
        searchable,
        1 / 2,
    )
    yield (
        "Slowest health answer in a cold check",
        "ms",
        lambda: 1000 * ws.slowest_health_answer(generated()),
        None,
        None,
        None,
    )
    yield (
        "Longest stall of the loop, 65,000 pages",
        "ms",
        lambda: 1000 * ws.longest_stall(notes(65_000)),
        *[None] * 3,
    )
    yield (
        "Growth: 65,000 pages",
        cold,
        index(partial(notes, 65_000)),
        "6,500",
        index(generated),
        1 / 12,
    )

    @cache
    def copy_of(folder):
        return Path(shutil.copytree(folder, Path(tempfile.mkdtemp(dir=scratch), "real")))

    def after_a_save(make, which):
        return lambda: ws.pass_after_a_save(make(which), Path(f"{make(which)}-home"))

    large, small = after_a_save(notes, 65_000), after_a_save(notes, 6500)
    yield "Growth: a pass after one save, 65,000 pages", "s", large, "6,500", small, 1 / 1.3
    if options.pages and options.more_pages:
        large, small = (after_a_save(copy_of, f) for f in (options.more_pages, options.pages))
        yield "Growth: a pass after one save, real pages", "s", large, "a tenth", small, 1 / 1.3

        def texts_read():
            with ws.in_home(Path(f"{copy_of(options.more_pages)}-home")):
                ws.timed([*ws.QUIETWORK, "-w", root := copy_of(options.more_pages), "once"])
                return measurement(root, script=MEASUREMENTS.with_name("texts_read.py"))()

        yield "Texts read in a pass after one save, real pages", "pages", texts_read, *[None] * 3
    for what, small, large in (
        ("runs", (100, "runs.db", 6000), (100, "runs.db", 60_000)),
        ("fires", (1000,), (10_000,)),
    ):
        for unit, prefix in ("/s", ()), ("MB", ("peak_memory_of",)):
            yield (
                f"Growth: {large[-1]:,} {what}",
                unit,
                measurement(*prefix, what, *large),
                f"{small[-1]:,}",
                measurement(*prefix, what, *small),
                None,
            )


def as_tuple(value):
    return value if isinstance(value, tuple) else (value,)


def format_figure(value, unit):
    digits = max(0, 2 - math.floor(math.log10(value))) if value else 0
    return f"{float(f'{value:.3g}'):,.{digits}f}{'' if unit == '/s' else ' '}{unit}"


def measure(row, rounds):
    """A ratio above 1 is always in our favour."""
    work, units, ours, peer, theirs, target_ratios = row
    taken = [(as_tuple(ours()), as_tuple(theirs() if theirs else 1)) for _ in range(rounds)]
    for index, unit in enumerate(as_tuple(units)):
        figures = [statistics.median(pair[who][index] for pair in taken) for who in (0, 1)]
        if peer is None:
            print(f"| {work} | {format_figure(figures[0], unit)} | | | |", flush=True)
            continue
        ratio = statistics.median(
            (a[index] / b[index]) ** (1 if unit == "/s" else -1) for a, b in taken
        )
        target_ratio = (*as_tuple(target_ratios), None, None, None)[index]
        target = (
            ""
            if target_ratio is None
            else f"{target_ratio:.2g}{'' if ratio >= target_ratio else ', **missed**'}"
        )
        mine, others = (format_figure(figure, unit) for figure in figures)
        print(f"| {work} | {mine} | {peer}: {others} | {ratio:.3g} | {target} |", flush=True)
        if not work.startswith("Growth"):
            yield (
                f"{work}{'' if unit in ('/s', 's', 'ms') else f', {unit}'}: {peer}".replace(
                    "`", ""
                ),
                ratio,
            )


def draw(ratios, path):
    def x(ratio):
        return 470 + 110 * math.log10(ratio)

    height, parts = 24 * len(ratios) + 50, []
    for tick in (0.5, 1, 2, 5, 10, 20, 50):
        parts.append(
            f'<path d="M{x(tick):.0f} 10V{height - 30}" stroke="#{"555" if tick == 1 else "ddd"}"/>'
        )
        parts.append(
            f'<text x="{x(tick):.0f}" y="{height - 12}" text-anchor="middle">{tick}×</text>'
        )
    for index, (name, ratio) in enumerate(ratios):
        y, (left, right) = 16 + 24 * index, sorted((x(1), x(ratio)))
        colour = "#2a6b67" if ratio >= 1 else "#b8352c"
        parts.append(f'<text x="385" y="{y + 12}" text-anchor="end">{escape(name)}</text>')
        parts.append(
            f'<rect x="{left:.0f}" y="{y}" width="{max(1, right - left):.0f}" height="16"'
            f' fill="{colour}"/>'
        )
        parts.append(f'<text x="{right + 5:.0f}" y="{y + 12}">{ratio:.3g}</text>')
    head = f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 740 {height}" width="740"'
    head += ' font-family="sans-serif" font-size="12">'
    head += f'<rect width="740" height="{height}" fill="#fff"/>'
    Path(path).write_text("\n".join([head, *parts, "</svg>\n"]))


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("foam")
    parser.add_argument("--only", default="", help="rows whose work or peer has these words")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--pages", help="a folder of real notes")
    parser.add_argument("--more-pages", help="one with about ten times as many")
    parser.add_argument("--chart")
    options, ratios = parser.parse_args(), []
    print("| Work | Quietwork | Against | Ratio | Target |\n| --- | --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        for row in rows(options, Path(scratch), stack):
            if options.only in f"{row[0]} {row[3]}":
                is_long = row[0].startswith(("Idle", "Growth: 65,000 pages", "Longest stall"))
                ratios += measure(row, 1 if is_long else options.rounds)
    if options.chart:
        draw(ratios, options.chart)


if __name__ == "__main__":
    main()
