"""Plants faults in copies of real vaults, and counts how many the agent catches.

python tests/benchmarks/planting.py VAULT…
"""

import asyncio
import os
import random
import re
import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path

from quietwork_workspace.notes.review import findings
from support.runtimes import open_workspace

EACH = 10
NAMES = ["Orla Venn", "Brannoch Hale", "Edda Marsh", "Tidewatch Keep", "Cinder Point"]
NAMES += ["Gullhaven", "Lantern Guild", "Ysolde Crane", "Saltmarsh Reach", "Pellam"]


async def rows(runtime, query):
    return await runtime.database.read(lambda db: db.execute(query).fetchall())


def slip(word, chance):
    at = chance.choice([i for i in range(1, len(word) - 1) if word[i : i + 2].isalpha()])
    swapped = word[:at] + word[at + 1] + word[at] + word[at + 2 :]
    return chance.choice([s for s in (swapped, word[:at] + word[at + 1 :]) if s != word])


def append(path, text):
    path.write_bytes(path.read_bytes() + f"\n\n{text}\n".encode())


async def plant(runtime, chance):
    """For each kind, words that the diff of a candidate must have, for each fault."""
    root, planted = runtime.root, {}
    pages = await rows(
        runtime,
        """SELECT path, text, body_start, EXISTS (SELECT 1 FROM links WHERE reaches = files.id
            AND source != files.id AND NOT soft AND end > 0 AND status = 'ok')
        FROM files JOIN texts ON file = id WHERE role IN ('', 'child') ORDER BY path""",
    )
    chance.shuffle(pages)
    long = [page for page in pages if len(re.findall(r"(?m)^[\w-].{80,}", page[1][page[2] :])) > 2]

    def take(some):
        taken = [page for page in some if page in pages][: min(EACH, len(some) // 3)]
        pages[:] = [page for page in pages if page not in taken]
        return list(enumerate(taken))

    for number, (path, text, start, _) in take(long):
        (root / f"twin-{'abcdefghij'[number]}.md").write_text(f"{text[start:]}\n\nOne more line.\n")
        planted.setdefault("duplicate", []).append((f"twin-{'abcdefghij'[number]}", path))
    for number, (path, *_) in take([page for page in pages if page[3] and "README" not in page[0]]):
        (root / path).rename((root / path).with_name(f"moved-{number}.md"))
        planted.setdefault("rename", []).append((f"moved-{number}",))
    for number, (path, *_) in take(pages):
        (root / f"{NAMES[number]}.md").write_text("A page of its own.\n")
        append(root / path, f"We heard of this from {NAMES[number]} last winter.")
        planted.setdefault("mention", []).append((path, f"[{NAMES[number]}]"))
    for number, (path, *_) in take(pages):
        append(root / path, f"The count stood at {4200 + number} when we asked.")
        name = Path(path).stem.replace("___", "/") if (root / "logseq").exists() else path[:-3]
        source = f'---\nderived_from: "[[{name}]]"\n---\n'
        (root / f"digest-{number}.md").write_text(f"{source}They reached {4200 + number} in all.\n")
        planted.setdefault("source", []).append((path, f"reached {5200 + number}"))
    fields = await rows(runtime, "SELECT path, json_extract(fields, '$.type') FROM files")
    sizes = Counter(kind for _, kind in fields if kind)
    typed = {path for path, kind in fields if sizes[kind] >= 5}
    for _, (path, text, *_) in take([page for page in pages if page[0] in typed]):
        if keys := re.findall(r"(?m)^([a-z]{5,})::? ", text[:600]):
            wrong = slip(key := chance.choice(keys), chance)
            (root / path).write_text(re.sub(rf"(?m)^{key}:", f"{wrong}:", text, count=1))
            planted.setdefault("type slip", []).append((path, wrong))
    await runtime.index.sync()
    for number, (path, _) in enumerate(planted.get("source", [])):
        text = (root / path).read_text()
        (root / path).write_text(
            text.replace(f"at {4200 + number} when", f"at {5200 + number} when")
        )
    planted["source"] = [fault[1:] for fault in planted.get("source", [])]
    return planted


async def measure(vault, folder):
    root = shutil.copytree(vault, folder / vault.name)
    async with open_workspace(root, brief=True) as runtime:
        await runtime.index.sync()
        planted = await plant(runtime, random.Random(vault.name))
        await runtime.run_once([], embeddings=False)
        said = [f"{s}\n{d}" for s, d in await rows(runtime, "SELECT reason, diff FROM candidates")]
        drifts = await runtime.database.read(lambda db: findings.find(db, kind="type_drift"))
        said += [f"{finding.page} {finding.message}" for finding in drifts]
    for kind, faults in planted.items():
        missed = [f for f in faults if not any(all(w in text for w in f) for text in said)]
        print(f"{vault.name:14}{kind:11}{len(faults) - len(missed):3} of {len(faults)}", *missed)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["QUIETWORK_HOME"] = f"{scratch}/home"
        for argument in sys.argv[1:]:
            asyncio.run(measure(Path(argument), Path(scratch)))
