"""Kills of a Node host and of its runtime, while its tasks execute steps and spawn children."""

import os
import random
import subprocess
from pathlib import Path

import psutil
import pytest
from filelock import FileLock

from quietwork import connect
from quietwork.calling.portal import enter_on_thread
from quietwork_proto.paths import state_dir
from support.chaos import repeats, scaled
from support.kill_log import KillLog, all_runs
from support.node import PROGRAM, installed_beside
from support.photo_importer_check import check_importer
from support.process_checks import assert_gone


@pytest.mark.parametrize("seed", range(scaled(1, 2)))
def test_no_kill_of_a_host_or_its_runtime_loses_a_run_or_repeats_a_step(
    root, tmp_path, forked_quietwork, kills, seed
):
    script = installed_beside(Path(__file__).with_name("killed_host.js"), tmp_path)
    chance, ledger = random.Random(seed), KillLog()

    def launch(mode):
        command = ["node", script, mode, root, *forked_quietwork]
        return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)

    for _ in range(repeats(1, 100)):
        with launch("work") as host:
            try:
                pid = ledger.read_until_random_moment(host, chance, 40)
                for _ in range(2):
                    os.kill(pid, 9)
                    kills["runtime under a Node host"] += 1
                    pid = ledger.read_until_random_moment(host, chance, 40, of=pid.__ne__)
                runtime = psutil.Process(pid)
            finally:
                host.kill()
                ledger.read_to_end(host)
        kills["Node host"] += 1
        assert_gone([runtime])
    with launch("finish") as host:
        ledger.read_to_end(host)
    assert host.returncode == 0
    with enter_on_thread(connect(state_dir(root) / "runs.db")) as (client, portal):
        ledger.check(portal.call(all_runs, client.runs))


def test_in_javascript_each_photo_has_its_own_result_through_kills(root, tmp_path):
    script = installed_beside(Path(__file__).with_name("photo_importer.js"), tmp_path)
    check_importer(["node", script, root, PROGRAM], root)


@pytest.mark.timeout(60)
def test_an_exit_from_a_task_function_counts_as_a_crash_but_a_quit_or_logout_does_not(
    root, tmp_path, forked_quietwork
):
    script = installed_beside(Path(__file__).with_name("exiting_host.js"), tmp_path)
    printed = []
    for how in ("SIGTERM", "quit", "exit", "exit", "exit", "exit"):
        done = subprocess.run(["node", script, how, root, *forked_quietwork], capture_output=True)
        printed.append(done.stdout.decode().splitlines())
        with FileLock(state_dir(root) / "runs.db.lock"):  # The runtime exits a moment later.
            pass
    assert printed[:2] == [["saved"], []]
    assert sorted(printed[-1]) == ["failed 3", "rescan", "saved"]
