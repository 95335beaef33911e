"""A host's tasks with steps, children and messages, for `serve --app`."""

from quietwork import RunContext


def setup(workspace):
    @workspace.runner.task("upload", needs=["signed_in"])
    async def upload(run: RunContext, file: str) -> None:
        run.log(file)

    async def name_of(number: int) -> str:
        return f"<i>{number}.jpg"

    @workspace.runner.task("album", needs=["online"])
    async def album(run: RunContext, photos: int) -> None:
        uploads = []
        for number in range(photos):
            uploads.append(await run.spawn(upload, await run.step("name", name_of, number)))
            run.progress(number + 1, photos, "<b>photos")
        for each in uploads:
            await each.result()

    @workspace.runner.task("tidy")
    async def tidy(run: RunContext, folder: str) -> bool:
        await run.step("name", name_of, 1)
        await run.step("confirm", confirmed, run)
        await run.step("name", name_of, 2)
        return await run.receive("delete", bool)

    async def confirmed(run: RunContext) -> None:
        """A step that lasts until the test ends it."""
        while not (run.corrections() or run.cancelled):
            await run.sleep("10ms")
