"""A host's task with steps and children, for `serve --app`."""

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
