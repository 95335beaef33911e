"""Prints how many page texts all categories read after one save. Usage: texts_read.py NOTES

The notes are changed. They must have been checked before, with the same QUIETWORK_HOME.
"""

import asyncio
import sys
from pathlib import Path

from quietwork_workspace.ipc.serving import serve_workspace
from quietwork_workspace.ipc.workspace_service import WorkspaceService


async def texts_read(root):
    counts, read_pages = [], WorkspaceService.ReadPages

    async def counted(service, request, context):
        reply = await read_pages(service, request, context)
        counts.append(len(reply.pages) * request.text)
        return reply

    WorkspaceService.ReadPages = counted
    page = min(root.glob("*/*.md"))
    page.write_text(f"{page.read_text()}\nA new sentence says nothing of note.\n")
    async with serve_workspace(root, brief=True) as (runtime, _):
        await runtime.run_once([], embeddings=False)
    return sum(counts)


if __name__ == "__main__":
    print(asyncio.run(texts_read(Path(sys.argv[1]))))
