"""The `keys` command group, which works without a runtime."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

import click

from quietwork import InvalidInput, NotFound, QuietworkError
from quietwork_server.cli.options import command

MAX_KEY_LENGTH = 8192


@click.group()
def keys() -> None:
    """Keep the models' API keys in the system's keychain."""


@contextmanager
def _changing(name: str) -> Iterator[None]:
    from quietwork_process import keychain

    if not keychain.NAME.fullmatch(name):  # The error omits it, as it may be the key itself.
        raise InvalidInput("expected the name of a variable, such as OPENAI_API_KEY.")
    try:
        yield
    except keychain.KeychainError as error:
        raise QuietworkError(str(error)) from None


def _read_key() -> str:
    if sys.stdin.isatty():
        key: str = click.prompt("Key", hide_input=True, err=True).strip()
    else:
        key = sys.stdin.buffer.read(MAX_KEY_LENGTH + 1).decode("utf-8-sig", "replace").strip()
    if not (0 < len(key) < MAX_KEY_LENGTH and key.isascii() and key.isprintable()):
        raise InvalidInput("expected a key: one line of ASCII text.")
    return key


@command("set", keys)
@click.argument("name")
def set_(name: str) -> None:
    """Store a key for when the variable NAME is not set. It is read from a prompt or stdin."""
    from quietwork_process import keychain
    from quietwork_server.cli.printing import output

    with _changing(name):
        keychain.store_key(name, _read_key())
    output.emit({"name": name}, lambda _: output.say(f"Stored {name} in the keychain."))


@command("list", keys)
def list_() -> None:
    """List the names of the stored keys."""
    from quietwork_process import keychain
    from quietwork_server.cli.printing import output

    names = keychain.stored_names()
    words = "\n".join(names) or "No key is stored."
    output.emit([{"name": name} for name in names], lambda _: output.say(words))


@command("delete", keys)
@click.argument("name")
def delete(name: str) -> None:
    """Remove a key from the keychain."""
    from quietwork_process import keychain
    from quietwork_server.cli.printing import output

    with _changing(name):
        if not keychain.delete_key(name):
            raise NotFound(f"no key is stored as {name}.")
    output.emit({"name": name}, lambda _: output.say(f"Deleted {name} from the keychain."))


COMMANDS = (keys,)
