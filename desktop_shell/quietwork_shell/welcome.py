"""The window that is there while no workspace is open, and the list of recent ones."""

import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from PySide6.QtWidgets import QListWidget, QWidget

from quietwork_proto.endpoint import write_private
from quietwork_proto.paths import user_config_file
from quietwork_shell.widgets import button, called, column, label, row

MOST_RECENT = 10


def recent_folders() -> list[Path]:
    try:
        return [Path(folder) for folder in json.loads(_file().read_bytes())["recent"]]
    except (OSError, ValueError, TypeError, LookupError):
        return []


def remember(root: Path) -> None:
    folders = [root, *(folder for folder in recent_folders() if folder != root)][:MOST_RECENT]
    with suppress(OSError):
        _file().parent.mkdir(parents=True, exist_ok=True)
        write_private(_file(), json.dumps({"recent": list(map(str, folders))}))


def _file() -> Path:
    return user_config_file().with_name("shell.json")


class Welcome(QWidget):
    def __init__(self, pick: Callable[[], None], open_folder: Callable[[Path], object]) -> None:
        super().__init__()
        self.setWindowTitle("Quietwork")
        self.resize(520, 380)
        folders, self.recent = recent_folders(), called("Recent folders", QListWidget())
        self.recent.addItems(list(map(str, folders)))
        self.recent.setSpacing(3)
        self.recent.setCurrentRow(0)
        self.recent.itemActivated.connect(lambda item: open_folder(Path(item.text())))
        about = "It keeps a folder of Markdown notes indexed, and leaves you proposals."
        layout = column(
            label("Quietwork", "title"),
            label(f"{about} No note changes until you accept.", "muted"),
            row(button("Open a folder…", pick, "primary"), None),
            *((label("Recent", "heading"), self.recent) if folders else (None,)),
        )
        layout.setContentsMargins(32, 28, 32, 28)
        layout.setSpacing(14)
        self.setLayout(layout)
