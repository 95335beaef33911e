"""The `init`, `adopt` and `repair` commands, which work without a running runtime."""

import click

from quietwork import AlreadyOpen, QuietworkError, StorageError
from quietwork_server.cli.options import command, path_argument, wants_json, workspace_path


@command("init")
@path_argument
def init() -> None:
    """Write a commented quietwork.toml, unless there is one."""
    from quietwork_server.cli.printing import output
    from quietwork_server.state_folder import existing_folder
    from quietwork_workspace.config.workspace import FILE_NAME, TEMPLATE

    path, created = existing_folder(workspace_path()) / FILE_NAME, True
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(TEMPLATE)
    except FileExistsError:
        created = False
    except OSError as error:
        raise QuietworkError(f"{path} cannot be written: {error.strerror}") from None
    words = f"Wrote {path}." if created else f"{path} is there already, and was left as it is."
    output.emit({"path": str(path), "created": created}, lambda _: output.say(words))


@command("adopt")
@click.argument("old_path")
def adopt(old_path: str) -> None:
    """Bring a moved folder's state along from its old path."""
    from quietwork_server import state_folder
    from quietwork_server.cli.printing import output

    root = state_folder.existing_folder(workspace_path())
    aside = state_folder.adopt(root, old_path)
    words = f"{root} now has the state of {old_path}."
    words += f" What it had before is kept in {aside}." if aside else ""
    answer = {"workspace": str(root), "replaced_state": aside and str(aside)}
    output.emit(answer, lambda _: output.say(words))


@command("repair")
@path_argument
def repair() -> None:
    """Mend damaged state from the notes and the last copy, and say what was lost."""
    import asyncio

    from quietwork import Repair
    from quietwork.extension import to_ms
    from quietwork_server.cli.printing import output
    from quietwork_server.state_folder import existing_folder
    from quietwork_workspace.repair import rebuild_index, repair_state

    root, done = existing_folder(workspace_path()), list[Repair]()
    try:
        asyncio.run(repair_state(root, done))
    except AlreadyOpen as error:
        raise AlreadyOpen(f"{error}. Close the app that has it, and run this again.") from None
    except StorageError as error:
        raise StorageError(" ".join(map(str, [*done, error]))) from None
    answer = [
        {"file": str(r.file), "moved_to": str(r.moved_to), "lost": r.lost}
        | {"copied_ms": to_ms(r.copied_at)}
        for r in done
    ]
    words = "\n".join(map(str, done)) or "No database is damaged, and none was changed."
    output.emit(answer, lambda _: output.say(words))
    if any(each.file.name == "workspace.db" for each in done):
        asyncio.run(rebuild_index(root))
        if not wants_json():
            output.say("The index is rebuilt from the notes. Findings return at the next pass.")


COMMANDS = (init, adopt, repair)
