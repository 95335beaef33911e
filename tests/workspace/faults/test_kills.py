"""Kills of each process, at commits and at random, while runs, saves and accepts go on."""

import json
import os
import random
import shutil
import sqlite3
import threading
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path

import grpc
import psutil
import pytest

from quietwork_proto import control_pb2 as pb
from quietwork_proto.places import state_dir
from support.chaos import scaled
from support.families import assert_gone
from support.folders import chain, write
from support.needs import WINDOWS
from support.processes import serving
from support.runtimes import MAINTENANCE, NO_AGENT

NOTES = [f"n{number}.md" for number in range(4)]
BEFORE, AFTER = (
    f"See [[{name}]].\n" + "Filler.\n" * 5000 for name in ("Tidewatch Kepe", "Tidewatch Keep")
)
PLACES = (
    "before_commit",
    "after_commit",
    "before_rename",
    "after_rename",
    "runtime",
    "sidecar",
    "embedder",
)


class Storm:
    def __init__(self, root, scratch, monkeypatch, seed):
        self.root, self.scratch, self.monkeypatch = root, scratch, monkeypatch
        self.chance, self.acknowledged, self.kills = random.Random(seed), [], Counter()

    def launch(self, kill="nowhere 0"):
        self.monkeypatch.setenv("TEST_KILL", kill)
        return serving("serve", self.root, "--app", "chaos_app:setup", cwd=Path(__file__).parent)

    def blow(self, place):
        # A low number falls in the recovery from the kill before.
        most = self.chance.choice([4, 12, 80]) if "commit" in place else 8
        family = []
        with (
            suppress(json.JSONDecodeError, grpc.RpcError),
            self.launch(f"{place} {self.chance.randint(1, most)}") as served,
        ):
            assert len(self.texts()) == 1, "an accept is half done after the recovery"
            if place == "runtime":
                threading.Timer(self.chance.uniform(0, 0.5), served.process.kill).start()
            if place == "sidecar":
                served.control.Trigger(pb.TriggerRequest(task=MAINTENANCE))
            turns = self.chance.randint(1, 25)
            while turns:
                self.work(served.control)
                with suppress(psutil.Error):
                    family = served.children()
                    module = {
                        "sidecar": "quietwork_sidecar",
                        "embedder": "quietwork_sidecar.embedding.worker",
                    }.get(place)
                    for child in [child for child in family if child.cmdline()[-1:] == [module]]:
                        if not (turns := turns - 1):
                            child.kill()
        self.kills[place] += 1
        assert_gone(family + self.strays())
        assert self.texts() <= {BEFORE, AFTER}, "a note is half written"
        self.check_databases()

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
        """On copies, so that the product is left to recover its own files."""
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


@pytest.mark.parametrize("seed", scaled([1], [1, 2]))
def test_no_kill_loses_a_run_doubles_a_slot_or_tears_a_note(
    root, home, tmp_path, monkeypatch, seed
):
    write(home, {"config.toml": ""})
    write(root, {**chain(30), **dict.fromkeys(NOTES, BEFORE), "Tidewatch Keep.md": "A tower."})
    write(root, {"quietwork.toml": 'embedding.debounce = "10ms"\n' + NO_AGENT.partition("\n")[2]})
    storm = Storm(root, tmp_path / "copy", monkeypatch, seed)
    with storm.launch() as served:
        served.control.RunOnce(pb.RunOnceRequest())
        assert served.control.GetCandidate(pb.CandidateRequest(id=1)).pages == NOTES
    # It is flipped under the agent's feet, which would otherwise withdraw or replace it.
    with closing(sqlite3.connect(state_dir(root) / "workspace.db")) as db, db:
        db.execute("UPDATE candidates SET lasting = 1, key = 'flipped ' || id")
    for place in PLACES * scaled(1, 36):
        storm.blow(place)
    with storm.launch() as served:
        runs = [served.control.WaitRun(pb.RunRequest(id=run_id)) for run_id in storm.acknowledged]
        assert served.control.RunOnce(pb.RunOnceRequest(), timeout=100).warnings == []
    assert all(run.state == "completed" or run.crashes == 3 for run in runs)
    assert storm.kills.total() == scaled(7, 252)
    assert not list(root.glob(".quietwork-*"))
