"""API keys in the system's keychain, each named after the variable it stands in for. Internal.

`keyring` cannot list what it holds, so each stored key also has a marker file, which holds a random
stamp. The keychain is never asked for a key without one, so nobody is prompted for nothing.
Every function blocks.
"""

import os
import re
import secrets
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from quietwork_proto.paths import user_config_file

if TYPE_CHECKING:
    from keyring.backend import KeyringBackend

T = TypeVar("T")

SERVICE = "quietwork"
NAME = re.compile(r"[A-Z_][A-Z0-9_]{0,99}")
# Real seconds. With the app open, the user may have to type a password.
TIMEOUT, BACKGROUND_TIMEOUT = 60, 10
# Other back ends may write the key to a file in clear, or drop it.
_SYSTEM_BACKENDS = {
    f"keyring.backends.{name}"
    for name in ("SecretService", "libsecret", "kwallet", "macOS", "Windows")
}


class KeychainError(Exception):
    """The keychain cannot be used. The message is written for the user, and has no key."""


def stored_names() -> list[str]:
    return sorted(path.name for path in _markers().glob("*") if NAME.fullmatch(path.name))


def stamp_of(name: str) -> str:
    """Text that changes whenever the key is stored. It is empty if there is no such key."""
    try:
        return (_markers() / name).read_text("ascii", "replace") if NAME.fullmatch(name) else ""
    except OSError:
        return ""


def stamps() -> dict[str, str]:
    return {name: stamp_of(name) for name in stored_names()}


def read_key(name: str) -> str | None:
    return _ask(lambda backend: backend.get_password(SERVICE, name)) if stamp_of(name) else None


def store_key(name: str, key: str) -> None:
    def store(backend: "KeyringBackend") -> None:
        backend.set_password(SERVICE, name, key)
        _markers().mkdir(parents=True, exist_ok=True)
        (_markers() / name).write_text(secrets.token_hex(8))

    _ask(store, hide=key)


def delete_key(name: str) -> bool:
    """Return False if there was no such key."""

    def delete(backend: "KeyringBackend") -> bool:
        was_listed = bool(stamp_of(name))
        if was_stored := backend.get_password(SERVICE, name) is not None:
            backend.delete_password(SERVICE, name)
        (_markers() / name).unlink(missing_ok=True)
        return was_listed or was_stored

    return _ask(delete)


def _markers() -> Path:
    return user_config_file().with_name("key-names")


def _ask(action: Callable[["KeyringBackend"], T], hide: str = "\0") -> T:
    """Use the keychain on a thread that can be abandoned, since a prompt can wait for ever."""
    in_background = os.environ.get("QUIETWORK_BACKGROUND") == "1"
    timeout, outcome = BACKGROUND_TIMEOUT if in_background else TIMEOUT, Future[T]()

    def work() -> None:
        try:
            backend = _system_backend()
            if in_background and _would_prompt(backend):
                raise KeychainError("the keychain is locked.")
            outcome.set_result(action(backend))
        except KeychainError as error:
            outcome.set_exception(error)
        except Exception as error:  # Each back end has errors of its own.
            reason = str(error).replace(hide, "…").rstrip(".!") or type(error).__name__
            outcome.set_exception(KeychainError(f"the keychain cannot be used: {reason}."))

    threading.Thread(target=work, name="keychain", daemon=True).start()
    try:
        return outcome.result(timeout)
    except TimeoutError:
        raise KeychainError(f"the keychain did not answer in {timeout} s. Is it locked?") from None


def _system_backend() -> "KeyringBackend":
    import keyring

    chosen = keyring.get_keyring()
    candidates: list[KeyringBackend] = getattr(chosen, "backends", [chosen])  # It may be a chain.
    for backend in candidates:
        if type(backend).__module__ in _SYSTEM_BACKENDS:
            return backend
    problem = "this system has no keychain that can be reached"
    if (module := type(chosen).__module__) not in (
        "keyring.backends.fail",
        "keyring.backends.chainer",
    ):
        problem = f"keyring is set to use {module}, which is not the system's keychain"
    raise KeychainError(
        f"{problem}. Use one, such as GNOME Keyring, or put the key in an environment variable."
    )


def _would_prompt(backend: "KeyringBackend") -> bool:
    """Whether a window would open to unlock it. Only the Secret Service can be asked that."""
    if type(backend).__module__ != "keyring.backends.SecretService":
        return False
    import secretstorage

    with closing(secretstorage.dbus_init()) as bus:
        return bool(secretstorage.Collection(bus).is_locked())
