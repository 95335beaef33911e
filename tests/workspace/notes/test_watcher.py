import errno
import os

from quietwork_workspace.notes.index import watcher
from support.folders import write
from support.runtimes import NO_AGENT, health_when, indexed_when, open_workspace, warnings_of
from support.skips import symlink


async def saved_and_seen(runtime, paths, word):
    async def seen():
        query = "SELECT count(*) FROM texts WHERE text = ?"
        found = await runtime.database.read(lambda db: db.execute(query, (word,)).fetchone())
        return found == (len(paths),)

    write(runtime.root, dict.fromkeys(paths, word))
    assert await indexed_when(runtime, seen)


async def test_every_save_is_seen_beside_symlinks_and_in_new_folders(root):
    paths = [f"f{n}/inner/a.md" for n in range(12)]
    write(root, dict.fromkeys(paths, "old") | {"quietwork.toml": NO_AGENT})
    for n in range(12):
        symlink(root / f"link{n}", root / f"f{n}")
    symlink(root / "f0/loop", root)
    symlink(root / "nowhere", root / "gone")
    async with open_workspace(root) as runtime:
        await health_when(runtime, lambda _: runtime.indexing.watching)
        await runtime.indexing.refresh()
        await saved_and_seen(runtime, paths, "one")
        (root / "f1").rename(root / "moved")
        for word in ("two", "three", "four"):
            await saved_and_seen(runtime, ["moved/inner/a.md", "new/deep/er/a.md"], word)


async def test_past_the_systems_limit_health_warns_and_the_folder_is_polled(root, monkeypatch):
    def refuse(*folders, **options):
        raise OSError(errno.ENOSPC, "OS file watch limit reached")

    monkeypatch.setattr(watcher.watchfiles, "watch", refuse)
    async with open_workspace(write(root, {"quietwork.toml": NO_AGENT})) as runtime:
        health = await health_when(runtime, lambda health: health.warnings)
        assert "watch limit" in warnings_of(health)["watcher"]
        await saved_and_seen(runtime, ["a.md"], "one")


async def test_a_save_is_seen_where_the_system_spells_the_root_otherwise(root, monkeypatch):
    def in_capitals(*folders, **options):
        for changes in watch(*folders, **options):
            yield {(change, path.upper()) for change, path in changes}

    watch = watcher.watchfiles.watch
    monkeypatch.setattr(watcher.watchfiles, "watch", in_capitals)
    async with open_workspace(write(root, {"quietwork.toml": NO_AGENT})) as runtime:
        await health_when(runtime, lambda _: runtime.indexing.watching)
        await runtime.indexing.refresh()
        await saved_and_seen(runtime, ["a.md"], "one")


async def test_a_page_that_the_watcher_names_is_read_whatever_its_stamp(notes):
    page = notes.root / "a.md"
    await notes.save({"a.md": "[[One]]"})
    for name in ("Two", "Six"):
        page.write_text(f"[[{name}]]")
        os.utime(page, (0, 0))
        status = page.stat()
        stamp = f"{status.st_size}:0:{status.st_ctime_ns}"  # As if the edit had kept it.
        await notes.database.write(lambda db, s=stamp: db.execute("UPDATE files SET stamp=?", [s]))
        await notes.index.sync(["a.md"])
        assert await notes.broken() == {("a.md", name)}
