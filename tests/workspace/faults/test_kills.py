"""Kills of each process, at commits and at random, while runs, saves and accepts go on."""

import json
import os
import random
import shutil
import sqlite3
import threading
import time
from contextlib import closing, nullcontext, suppress
from pathlib import Path

import grpc
import psutil
import pytest

from quietwork_proto import control_pb2 as pb
from quietwork_proto.paths import state_dir
from support.chaos import repeats, scaled
from support.commands import serving
from support.folders import chain, write
from support.process_checks import assert_gone
from support.runtimes import MAINTENANCE, NO_AGENT
from support.skips import WINDOWS

NOTES = [f"n{number}.md" for number in range(4)]
BEFORE, AFTER = (
    f"See [[{name}]].\n" + "Filler.\n" * 5000 for name in ("Tidewatch Kepe", "Tidewatch Keep")
)
# What to kill and where, how many times per seed, and the latest pass at which to do it.
PLACES = {
    "before_commit": ("runtime, before a commit", 50, (4, 12, 80)),
    "after_commit": ("runtime, after a commit", 50, (4, 12, 80)),
    "before_rename": ("runtime, before it replaces a note", 40, (8,)),
    "after_rename": ("runtime, after it replaces a note", 40, (8,)),
    "runtime": ("runtime, at a random moment", 50, (1,)),
    "sidecar": ("sidecar, in a traversal", 10, (6,)),
    "embedder": ("embedding worker, with a request", 10, (6,)),
}


def keep_traversing(control):
    live = pb.ListRunsRequest(task=MAINTENANCE, states=["queued", "running"])
    if not control.ListRuns(live).runs:
        control.Trigger(pb.TriggerRequest(task=MAINTENANCE))


class Storm:
    def __init__(self, program, root, home, scratch, monkeypatch, seed):
        self.program, self.root, self.home, self.monkeypatch = program, root, home, monkeypatch
        self.scratch, self.killed = scratch / "copy", scratch / "killed"
        self.chance, self.acknowledged = random.Random(seed), []
        monkeypatch.setenv("TEST_KILLED", str(self.killed))

    def launch(self, kill="nowhere 0", *, embeds=True):
        self.monkeypatch.setenv("TEST_KILL", kill)
        write(self.home, {"config.toml": "" if embeds else "embedding.enabled = false"})
        command = ["serve", self.root, "--app", "chaos_app:setup"]
        return serving(*command, cwd=Path(__file__).parent, program=self.program)

    def blow(self, place):
        # A low number falls in the recovery from the kill before.
        number = self.chance.randint(1, self.chance.choice(PLACES[place][2]))
        family, embeds = [], place in ("runtime", "embedder") or self.chance.random() < 0.1
        self.killed.unlink(missing_ok=True)
        of_a_child = place in ("sidecar", "embedder")
        with (
            nullcontext() if of_a_child else suppress(json.JSONDecodeError, grpc.RpcError),
            self.launch(f"{place} {number}", embeds=embeds) as served,
        ):
            assert len(self.texts()) == 1, "an accept is half done after the recovery"
            if place == "runtime":
                self.work(served.control)
                kill = psutil.Process(served.endpoint.pid).kill
                threading.Timer(self.chance.uniform(0, 0.2), kill).start()
            while not self.killed.exists():
                if place == "sidecar":
                    keep_traversing(served.control)
                self.work(served.control)
                with suppress(psutil.Error):
                    family = served.children()
                if of_a_child:
                    self.let_the_child_work()
            for _ in range(self.chance.randint(1, 5)):
                self.work(served.control)
        assert_gone(family + self.strays())
        assert self.texts() <= {BEFORE, AFTER}, "a note is half written"
        self.check_databases()

    def let_the_child_work(self):
        """It has low priority, and steady work would starve it."""
        for _ in range(25):
            if not self.killed.exists():
                time.sleep(0.02)

    def work(self, control):
        self.acknowledged.append(control.SubmitRun(pb.SubmitRunRequest(task="work")).id)
        write(self.root, {"saved.md": f"Saved {self.chance.random()}."})
        control.SendEvents(pb.SendEventsRequest(task="indexing", events_json=['"saved.md"']))
        decide = control.AcceptCandidate if self.texts() == {BEFORE} else control.UndoCandidate
        try:
            decide(pb.CandidateRequest(id=1))
        except grpc.RpcError as error:
            assert error.code().name == "UNAVAILABLE", error.details()
            raise

    def texts(self):
        return {(self.root / name).read_text() for name in NOTES}

    def strays(self):
        def is_ours(process):
            with suppress(psutil.Error, OSError):
                if WINDOWS:  # Wine cannot list the files that a process has open.
                    is_child = "-P" in process.cmdline()
                    return is_child and process.environ().get(home) == os.environ[home]
                state = str(state_dir(self.root))
                return "python" in process.name() and any(
                    state in file.path for file in process.open_files()
                )
            return False

        home = "QUIETWORK_HOME"
        return list(filter(is_ours, psutil.process_iter()))

    def check_databases(self):
        """Check copies, so that the runtime is left to recover the real files."""
        shutil.rmtree(self.scratch, ignore_errors=True)
        shutil.copytree(state_dir(self.root), self.scratch)
        for name in ("workspace", "checkpoints", "runs"):
            with closing(sqlite3.connect(self.scratch / f"{name}.db")) as db:
                assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
                if name == "runs":
                    assert {run_id for (run_id,) in db.execute("SELECT id FROM runs")} >= {
                        *self.acknowledged
                    }
                    doubled = (
                        "SELECT 1 FROM runs WHERE slot GROUP BY schedule, slot HAVING count(*) > 1"
                    )
                    assert db.execute(doubled).fetchall() == []


@pytest.mark.parametrize("seed", range(scaled(1, 3)))
def test_no_kill_loses_a_run_doubles_a_slot_or_tears_a_note(
    forked_quietwork, root, home, tmp_path, monkeypatch, kills, seed
):
    write(root, {**chain(30), **dict.fromkeys(NOTES, BEFORE), "Tidewatch Keep.md": "A tower."})
    write(root, {"quietwork.toml": 'embedding.debounce = "10ms"\n' + NO_AGENT.partition("\n")[2]})
    storm = Storm(forked_quietwork, root, home, tmp_path, monkeypatch, seed)
    with storm.launch() as served:
        served.control.RunOnce(pb.RunOnceRequest())
        assert served.control.GetCandidate(pb.CandidateRequest(id=1)).pages == NOTES
    # It is accepted and undone while the agent runs, which would otherwise withdraw it.
    with closing(sqlite3.connect(state_dir(root) / "workspace.db")) as db, db:
        db.execute("UPDATE candidates SET lasting = 1, key = 'flipped ' || id")
    places = [place for place, (_, full, _) in PLACES.items() for _ in range(repeats(1, full))]
    for place in storm.chance.sample(places, len(places)):
        storm.blow(place)
        kills[PLACES[place][0]] += 1
    with storm.launch() as served:
        runs = [served.control.WaitRun(pb.RunRequest(id=run_id)) for run_id in storm.acknowledged]
        assert served.control.RunOnce(pb.RunOnceRequest(), timeout=100).warnings == []
    assert all(run.state == "completed" or run.crashes == 3 for run in runs)
    assert not list(root.glob(".quietwork-*"))
