"""The list of recently opened folders, which is stored in the user's shell.json."""

import json
from contextlib import suppress
from pathlib import Path

from quietwork_proto.endpoint import write_private
from quietwork_proto.paths import user_config_file

MAX_RECENT = 10


def recent_folders() -> list[Path]:
    try:
        return [Path(folder) for folder in json.loads(_file().read_bytes())["recent"]]
    except (OSError, ValueError, TypeError, LookupError):
        return []


def add_recent_folder(root: Path) -> None:
    folders = [root, *(folder for folder in recent_folders() if folder != root)][:MAX_RECENT]
    with suppress(OSError):
        _file().parent.mkdir(parents=True, exist_ok=True)
        write_private(_file(), json.dumps({"recent": list(map(str, folders))}))


def _file() -> Path:
    return user_config_file().with_name("shell.json")
