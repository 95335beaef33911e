"""A photo importer as a new user would write it: photo_importer.py FOLDER."""

import asyncio
import hashlib
import json
import os
import sys
from pathlib import Path

from quietwork import RunContext, TaskRunner

os.chdir(sys.argv[1])
runner = TaskRunner("runs.db")


def read(file: Path) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest()


def upload(name: str, checksum: str) -> str:
    os.write(1, f"{name}\n".encode())
    return f"{name}/{checksum}"


@runner.task("import")
async def import_photos(run: RunContext, folder: Path) -> dict[str, str]:
    at_once = asyncio.Semaphore(8)

    async def one(file: Path) -> tuple[str, str]:
        async with at_once:
            checksum = await run.step("read", read, file)
            return file.name, await run.step("upload", upload, file.name, checksum)

    return dict(await asyncio.gather(*map(one, set(folder.iterdir()))))


async def main() -> None:
    async with runner:
        handle = await import_photos.using(id="import").enqueue(Path("photos"))
        Path("result.json").write_text(json.dumps(await handle.result()))


asyncio.run(main())
