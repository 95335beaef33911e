"""Kills a photo importer repeatedly, and changes its folder between launches."""

import hashlib
import json
import random
import subprocess
from collections import Counter

import psutil

from support.chaos import scaled
from support.process_checks import assert_gone

FILES, KILLS, AT_ONCE = scaled(200, 2000), scaled(2, 20), 8


def check_importer(command, folder):
    rng, uploads = random.Random(0), Counter()
    (photos := folder / "photos").mkdir()

    def add(count):
        for _ in range(count):
            (photos / f"{rng.getrandbits(48):x}.jpg").write_bytes(rng.randbytes(100))

    add(FILES)
    for _ in range(KILLS):
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as app:
            uploads.update(app.stdout.readline() for _ in range(rng.randint(30, 80)))
            started = psutil.Process(app.pid).children(recursive=True)
            app.kill()
            uploads.update(app.stdout)
        assert_gone(started)
        for file in rng.sample(sorted(photos.iterdir()), 5):
            file.unlink()
        add(10)
    uploads.update(subprocess.check_output(command, text=True).splitlines(keepends=True))
    assert json.loads((folder / "result.json").read_text()) == {
        file.name: f"{file.name}/{hashlib.sha256(file.read_bytes()).hexdigest()}"
        for file in photos.iterdir()
    }
    assert {f"{file.name}\n" for file in photos.iterdir()} <= uploads.keys()
    assert uploads.total() - len(uploads) <= KILLS * AT_ONCE, "only a step that is cut off repeats"
