"""Keeps a real runtime busy, and fails if its resource use grows after the warm-up."""

import argparse
import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.workspaces import generate
from quietwork_proto import control_pb2 as pb
from quietwork_proto.paths import state_dir
from soak import samples
from soak.load import Load
from support.commands import serving

# Seconds. The categories run at the start of a round, and the idle sidecar exits before its end.
ROUND = 90
# After this many rounds, retention has begun to delete and the write-ahead logs have reached their
# full size.
MIN_WARM_UP_ROUNDS = 3


def sidecars(served):
    return [child for child in served.children() if child.cmdline()[-1:] == ["quietwork_sidecar"]]


def one_round(served, load):
    maintenance_runs, began = load.trigger_maintenance(), time.monotonic()
    for second in range(1, ROUND + 1):
        load.simulate_second()
        if second == 10:
            for run_id in maintenance_runs:
                load.expect(run_id, "completed")
            assert sidecars(served), "the categories started no sidecar"
        time.sleep(max(0, began + second - time.monotonic()))
    while sidecars(served):
        assert time.monotonic() < began + 5 * ROUND, "the idle sidecar has not gone"
        load.simulate_second()
        time.sleep(1)


def soak(root, rounds):
    taken, state, began = [], state_dir(root), time.monotonic()
    warm_up = max(MIN_WARM_UP_ROUNDS, rounds // 4)
    command = ["serve", root, "--app", "soak_app:setup"]
    with (
        (root.parent / "stderr").open("w") as errors,
        serving(*command, cwd=Path(__file__).parent, stderr=errors) as served,
    ):
        served.control.RunOnce(pb.RunOnceRequest())
        load = Load(root, served.control)
        print("minute", *(f"{name:>12}" for name in samples.COLUMNS))
        for number in range(rounds):
            one_round(served, load)
            taken.append(sample := samples.take(served.endpoint.pid, state))
            cells = (f"{sample[name]:>12,.{int('MB' in name)}f}" for name in samples.COLUMNS)
            minute = (time.monotonic() - began) / 60
            print(f"{minute:6.1f}", *cells, *["warm-up"] * (number < warm_up), flush=True)
        warnings = served.control.GetHealth(pb.GetHealthRequest()).warnings
        processes = [psutil.Process(served.endpoint.pid), *served.children()]
        share = sum(sum(each.cpu_times()[:4]) for each in processes) / (time.monotonic() - began)
    print(f"{load.saves:,} saves, {load.runs:,} runs and {rounds} sidecars: {share:.0%} of a core.")
    return samples.growth(taken[warm_up:]) + [warning.message for warning in warnings]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=60)
    parser.add_argument("notes", nargs="?", help="a folder to copy, in place of generated pages")
    given = parser.parse_args()
    if (rounds := round(given.minutes * 60 / ROUND)) < MIN_WARM_UP_ROUNDS + 2:
        parser.error(f"it takes at least {(MIN_WARM_UP_ROUNDS + 2) * ROUND / 60:g} minutes")
    if given.notes and not any(Path(given.notes).rglob("*.md")):
        parser.error(f"{given.notes} has no Markdown pages")
    scratch = Path(tempfile.mkdtemp(prefix="soak-"))
    os.environ["QUIETWORK_HOME"] = str(scratch / "home")
    print(f"Working in {scratch}, which is kept if this fails.")
    if given.notes:
        shutil.copytree(given.notes, scratch / "notes", copy_function=shutil.copyfile)
        for folder, _, _ in os.walk(scratch / "notes"):
            Path(folder).chmod(0o700)
    else:
        generate(scratch / "notes", 200)
    if faults := soak(scratch / "notes", rounds):
        sys.exit("\n".join(faults))
    shutil.rmtree(scratch)
    print("Flat after the warm-up, as are the rows of every table.")


if __name__ == "__main__":
    main()
