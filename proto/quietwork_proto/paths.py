"""Where state, sockets and the user's config live. None of it is inside a workspace."""

import hashlib
import os
import re
import stat
import sys
import tempfile
import unicodedata
from pathlib import Path

import platformdirs

from quietwork_proto import macos, windows

APP = "quietwork"
# The length is the limit of macOS, which is the lowest. Other characters break the parsing of gRPC
# addresses. The space is allowed for the "Application Support" folder of macOS.
_USABLE_SOCKET = re.compile(r"[\w ./-]{1,100}", re.ASCII)


def _home() -> Path | None:
    home = os.environ.get("QUIETWORK_HOME")
    return Path(home).expanduser().resolve() if home else None


def real_path(path: str | os.PathLike[str]) -> Path:
    """The path with links resolved, spelled as on the disk and so as in change notifications."""
    resolved = Path(path).expanduser().resolve()
    if sys.platform == "darwin":  # There, `resolve` keeps the case and Unicode form that it got.
        return macos.canonical_spelling(resolved)
    return resolved


def user_config_file() -> Path:
    return (_home() or platformdirs.user_config_path(APP, appauthor=False)) / "config.toml"


def state_dir(root: str | os.PathLike[str]) -> Path:
    base = _home() or platformdirs.user_state_path(APP, appauthor=False)
    path = str(real_path(root))
    if sys.platform in ("darwin", "win32"):  # One folder has many spellings there.
        path = unicodedata.normalize("NFC", path).lower()
    return base / "workspaces" / _short_hash(path)


def make_private(folder: Path) -> None:
    """Create the folder if need be, and make it accessible to this user only."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if sys.platform == "win32":
        windows.restrict_to_current_user(folder)
    else:
        status = folder.lstat()
        if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid():
            raise PermissionError(13, "it belongs to another user, or is a link", str(folder))
        if status.st_mode & 0o077:
            folder.chmod(0o700)


def socket_address(state: Path, role: str) -> str:
    """The address for one server of a workspace, in a private folder that now exists."""
    if sys.platform == "win32":
        raise OSError("Unix sockets are not used on Windows")
    name = f"{_short_hash(str(state))}-{role}.sock"
    private = f"{APP}-{os.getuid()}"
    # XDG_RUNTIME_DIR is not used: a logout empties it, even while a runtime is still running.
    folders = [state.parent.parent / "run", Path(tempfile.gettempdir(), private)]
    usable = (folder for folder in folders if _USABLE_SOCKET.fullmatch(str(folder / name)))
    folder = next(usable, Path("/tmp", private))
    make_private(folder)
    return f"unix:{folder / name}"


def _short_hash(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:16]
