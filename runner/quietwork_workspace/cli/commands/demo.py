"""The `demo` command, which copies example notes that give every category something to do."""

from pathlib import Path

import click

from quietwork import InvalidInput, StorageError
from quietwork_server.cli.options import command, path_argument, wants_json
from quietwork_workspace.cli.commands.once import once

EXAMPLE = Path(__file__).parents[2] / "example"
MARK = b"# The example world of `quietwork demo`."
SETTINGS = MARK + b'\n[categories.external_imports]\nsources = [{ folder = "inbox" }]\n'


@command("demo")
@path_argument
@click.pass_context
def demo(ctx: click.Context) -> None:
    """Write an example world to PATH (default: quietwork-demo), and run `once` on it."""
    from quietwork_server.cli.printing import output

    root = Path(ctx.meta.setdefault("workspace", "quietwork-demo")).expanduser().absolute()
    settings = root / "quietwork.toml"
    try:
        if not (root.exists() and any(root.iterdir())):
            _write_world(root)
        elif not (settings.is_file() and MARK in settings.read_bytes()):
            raise InvalidInput(f"{root} is not empty. Name a new folder for the demo.")
    except OSError as error:
        raise StorageError(f"the demo cannot be written to {root}: {error.strerror}.") from None
    if not wants_json():
        output.say(f"The example world is in {root}. Run further commands there.\n")
    ctx.invoke(once)


def _write_world(root: Path) -> None:
    from quietwork_server.cli.client import connect, pb
    from quietwork_server.state_folder import set_aside

    set_aside(root)  # Decisions on an earlier demo here would hide its candidates.
    for page in (path for path in EXAMPLE.rglob("*") if path.is_file()):
        (copy := root / page.relative_to(EXAMPLE)).parent.mkdir(parents=True, exist_ok=True)
        # Copy only the bytes, because the installed file may be read-only.
        copy.write_bytes(page.read_bytes())
    (root / "quietwork.toml").write_bytes(SETTINGS)
    with connect() as control:
        control.SetGrant(pb.SetGrantRequest(category="external_imports", grant="granted"))
        control.RunOnce(pb.RunOnceRequest(only=["revalidation_processing"], no_embeddings=True))
    # Now that it is indexed, change a page that another is derived from.
    page = root / "Places/Gullhaven.md"
    page.write_bytes(page.read_bytes().replace(b"4200", b"4350").replace(b"a Marsh", b"a Moss"))


COMMANDS = (demo,)
