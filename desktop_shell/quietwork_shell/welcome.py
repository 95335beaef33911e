"""The welcome window, which is shown while no workspace is open."""

from collections.abc import Callable
from pathlib import Path

from PySide6.QtWidgets import QListWidget, QWidget

from quietwork_shell.recent_folders import recent_folders
from quietwork_shell.widgets import accessible, button, column, label, row


class Welcome(QWidget):
    def __init__(self, pick: Callable[[], None], open_folder: Callable[[Path], object]) -> None:
        super().__init__()
        self.setWindowTitle("Quietwork")
        self.resize(520, 380)
        folders, self.recent = recent_folders(), accessible("Recent folders", QListWidget())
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
