"""An importer that asks questions. Usage: long_work_app.py STORE LOG VERSION open|background"""

import asyncio
import os
import sys

from quietwork import TaskRunner

FILES, QUESTIONS = 12, 3


def app(store, log, version):
    runner = TaskRunner(store)

    def note(*words):
        descriptor = os.open(log, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
        os.write(descriptor, f"{' '.join(map(str, words))}\n".encode())
        os.close(descriptor)

    async def copy(folder, file):
        note("began", folder, file)
        print(flush=True)
        await asyncio.sleep(0.005)

    async def work(run, folder):
        answers = []
        for file in range(FILES):
            await run.step("copy", copy, folder, file)
            note("saw", folder, file)
            if file % (FILES // QUESTIONS) == 1:
                answers.append(await run.receive("answer", int))
        return answers

    async def first(run, folder: str):
        return await work(run, folder)

    async def second(run, source: str):
        await run.step("copy", copy, source, "new")
        return await work(run, source)

    if version == 1:
        runner.task("import")(first)
    else:
        runner.task("import", version=2, upgrade=lambda _, old: {"source": old["folder"]})(second)
    return runner


async def main(store, log, version, how):
    runner = app(store, log, int(version))
    if how == "background":
        await runner.run_until_idle()
        return
    async with runner:
        print(flush=True)
        await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
