"""Measurements of whole processes, on a generated workspace."""

import os
import random
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import psutil

from quietwork_proto import Endpoint, control_pb2_grpc, dial
from quietwork_proto import control_pb2 as pb

QUIETWORK = [sys.executable, "-m", "quietwork"]
CHECK = ["once", "--only", "structural_maintenance", "--no-embeddings", "--json"]
PAGE_CATEGORIES = ("structural_maintenance", "content_proposals", "canonical_modifications")
# The libraries that the runtime has loaded once it is ready.
IMPORTS = """import anyio, click, cronsim, filelock, grpc, pathspec, platformdirs, pyromark
import grpc_health.v1.health, grpc_reflection.v1alpha.reflection, sqlite3, watchfiles, yaml
from pydantic import BaseModel, Field"""
BARE_SERVER = f"""{IMPORTS}
import asyncio, sys
async def main():
    server = grpc.aio.server()
    server.add_insecure_port("127.0.0.1:0")
    await server.start()
    print(flush=True)
    async for _ in watchfiles.awatch(sys.argv[1], step=250):
        pass
asyncio.run(main())
"""


def generate(root, pages):
    """About 2.3 kB and 8 links a page, of which one in a hundred is broken."""
    rng = random.Random(pages)
    syllables = [c + v for c in "bcdfghklmnprstvw" for v in "aeiou"]
    words = ["".join(rng.choices(syllables, k=rng.randint(1, 4))) for _ in range(20_000)]
    weights = [0.0]
    for rank in range(len(words)):
        weights.append(weights[-1] + 1 / (rank + 10))
    weights = weights[1:]
    names = [f"{words[n % 20_000]}-{rng.choice(words)}-{n}" for n in range(pages)]
    for number, name in enumerate(names):
        parts = [f"---\ntags: [{rng.choice(words[:50])}]\ncreated: 2026-01-05\n---\n# {name}"]
        for section in range(8):
            target = rng.choice(names) if rng.random() > 0.01 else rng.choice(words)
            prose = " ".join(rng.choices(words, cum_weights=weights, k=42))
            parts.append(f"## Part {section}\n\n" * (section % 3 == 0) + f"{prose} [[{target}]].")
        (folder := root / f"folder-{number % 40}").mkdir(parents=True, exist_ok=True)
        (folder / f"{name}.md").write_text("\n\n".join(parts) + "\n")
    return root


def in_home(home, config="embedding.enabled = false"):
    Path(home).mkdir(exist_ok=True)
    Path(home, "config.toml").write_text(config)
    return mock.patch.dict(os.environ, QUIETWORK_HOME=str(home))


@contextmanager
def fresh_home(config="embedding.enabled = false"):
    with tempfile.TemporaryDirectory() as home, in_home(home, config):
        yield


def timed(command, **options):
    """Seconds, and the most megabytes that any one of its processes held."""
    began, peak = time.perf_counter(), 0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, **options) as process:
        with ThreadPoolExecutor(1) as pool:
            ended = pool.submit(lambda: (process.wait(), time.perf_counter()))
            # Listing children reads all of /proc. Done often, it takes a core from what is timed.
            while not wait([ended], 0.25).done:
                with suppress(psutil.Error):
                    processes = [parent := psutil.Process(process.pid), *parent.children()]
                    peak = max(peak, *(p.memory_info().rss for p in processes))
        return ended.result()[1] - began, peak / 1e6


def cold_check(root):
    return timed([*QUIETWORK, "check", root, "--json"])


def cold_index(root):
    with fresh_home():
        return timed([*QUIETWORK, "-w", root, *CHECK])


def foam_check(root, foam):
    quiet = {**os.environ, "FOAM_TELEMETRY": "0", "XDG_CONFIG_HOME": tempfile.gettempdir()}
    command = [foam, "list", "placeholders", "--workspace", root, "--format", "json"]
    return timed(command, env=quiet, stderr=subprocess.DEVNULL)


@contextmanager
def launched(command):
    """The process, its first line, and the seconds until that came."""
    began = time.perf_counter()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, **pipes) as process:
        line = process.stdout.readline()
        try:
            yield process, line, time.perf_counter() - began
        finally:
            process.terminate()


@contextmanager
def served(root, *options):
    with (
        launched([*QUIETWORK, "serve", root, *options]) as (process, line, seconds),
        dial(Endpoint.from_json(line)) as channel,
    ):
        yield process, control_pb2_grpc.ControlStub(channel), seconds


def slowest_health_answer(root):
    """In seconds, while a cold runtime indexes and checks the workspace."""
    with fresh_home(), served(root) as (_, control, _):
        only = pb.RunOnceRequest(only=["structural_maintenance"], no_embeddings=True)
        (work := threading.Thread(target=control.RunOnce, args=(only,))).start()
        slowest = 0
        while work.is_alive():
            began = time.perf_counter()
            control.GetHealth(pb.GetHealthRequest())
            slowest = max(slowest, time.perf_counter() - began)
            work.join(0.05)
        return slowest


def longest_stall(root):
    """Of the runtime's loop, in seconds, through a cold pass and the calls that read the most."""
    with fresh_home(), tempfile.TemporaryDirectory() as scratch:
        file, path = Path(scratch, "stalls"), [str(Path(__file__).parent), os.getenv("PYTHONPATH")]
        settings = {"TICKER_FILE": str(file), "PYTHONPATH": os.pathsep.join(filter(None, path))}
        with (
            mock.patch.dict(os.environ, settings),
            served(root, "--app", "loop_latency_app:setup") as (_, control, _),
        ):
            ready = time.time()
            use_heavily(control)
        stalls = [tuple(map(float, line.split())) for line in file.read_text().splitlines()]
        return max(late for at, late in stalls if at > ready)


def use_heavily(control):
    control.RunOnce(pb.RunOnceRequest(no_embeddings=True))
    control.ListFindings(pb.ListFindingsRequest(page_size=1000))
    control.ListEvents(pb.ListEventsRequest(page_size=1000))
    control.Search(pb.SearchRequest(text="part ba be", limit=1000))
    best = control.ListCandidates(pb.ListCandidatesRequest(page_size=1000)).candidates[0]
    control.AcceptCandidate(pb.CandidateRequest(id=best.id))
    control.UndoCandidate(pb.CandidateRequest(id=best.id))
    control.RunOnce(pb.RunOnceRequest(no_embeddings=True))


def first_pass(root, only=()):
    """Seconds for a `once` whose index is built, and whose categories have never run."""
    with fresh_home():
        timed([*QUIETWORK, "-w", root, "once", "--only", "revalidation_processing", "--json"])
        chosen = [f"--only={name}" for name in only]
        return timed([*QUIETWORK, "-w", root, "once", *chosen, "--json"])[0]


def pass_after_a_save(root, home):
    """Seconds for a running runtime to bring every category up to date, from a cold sidecar."""
    page, word = min(root.glob("*/*.md")), f"zq{random.randrange(10**9)}"
    other = random.choice(list(page.parent.glob("*.md"))).stem
    with in_home(home):
        timed([*QUIETWORK, "-w", root, "once", "--json"])
        with served(root) as (process, control, _):
            _wait_until_idle(process, control)
            page.write_text(f"{page.read_text()}\nA new sentence has {word} and [[{other}]].\n")
            while not control.Search(pb.SearchRequest(text=word)).hits:
                time.sleep(0.05)
            began = time.perf_counter()
            health = control.RunOnce(pb.RunOnceRequest(no_embeddings=True))
            outcomes = {task.name: task.last_outcome for task in health.tasks}
            assert all(outcomes[name] == "completed" for name in PAGE_CATEGORIES), outcomes
            return time.perf_counter() - began


def _wait_until_idle(process, control):
    """Past the first scan, the full-text index and any slot that comes soon after a launch."""
    time.sleep(7)
    while any(task.status == "running" for task in control.GetHealth(pb.GetHealthRequest()).tasks):
        time.sleep(0.5)
    assert not psutil.Process(process.pid).children()


def save_to_searchable(root, control):
    began, word = time.perf_counter(), f"zq{random.randrange(10**9)}"
    (root / "saved.md").write_text(word)
    while not control.Search(pb.SearchRequest(text=word)).hits:
        time.sleep(0.005)
    return time.perf_counter() - began


def save_to_finding(root, control, process):
    """The longer of two times: until a saved broken link is a finding, and until its fix is not."""
    seconds, request = [], pb.ListFindingsRequest(page="saved.md", kind="broken_link")
    children = psutil.Process(process.pid).children()
    for text, count in ("See [[no such page]].", 1), ("See nothing.", 0):
        began = time.perf_counter()
        (root / "saved.md").write_text(text)
        while len(control.ListFindings(request).findings) != count:
            time.sleep(0.005)
        seconds.append(time.perf_counter() - began)
    assert set(psutil.Process(process.pid).children()) <= set(children), "a sidecar has started"
    return max(seconds)


def next_slot_in(control):
    slots = [task.next_run_ms for task in control.GetHealth(pb.GetHealthRequest()).tasks]
    return min(filter(None, slots)) / 1000 - time.time()


def idle_cost(pid, seconds):
    """Megabytes, and CPU milliseconds a minute, of a process and its children."""

    def processes():
        return [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]

    def spent():
        threads = (t for p in processes() for t in Path(f"/proc/{p.pid}/task").glob("*/schedstat"))
        return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e6

    before = spent()
    time.sleep(seconds)
    return sum(p.memory_info().rss for p in processes()) / 1e6, (spent() - before) * 60 / seconds
