"""`init` and `adopt`, which need no runtime."""

import click

from quietwork.errors import QuietworkError
from quietwork_workspace.cli.base import command, path_argument, workspace_path


@command("init")
@path_argument
def init() -> None:
    """Write a commented quietwork.toml, unless there is one."""
    from quietwork_workspace.cli.printing import output
    from quietwork_workspace.config.workspace import FILE_NAME, TEMPLATE
    from quietwork_workspace.process.state import existing_folder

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
    from quietwork_workspace.cli.printing import output
    from quietwork_workspace.process import state

    root = state.existing_folder(workspace_path())
    aside = state.adopt(root, old_path)
    words = f"{root} now has the state of {old_path}."
    words += f" What it had before is kept in {aside}." if aside else ""
    answer = {"workspace": str(root), "replaced_state": aside and str(aside)}
    output.emit(answer, lambda _: output.say(words))


COMMANDS = (init, adopt)
