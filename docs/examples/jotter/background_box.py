# background_box.py
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QCheckBox, QMessageBox
from quietwork import Background, QuietworkError


class BackgroundBox(QCheckBox):
    def __init__(self, background: Background):
        super().__init__("Keep working while closed")
        self.background = background
        self.clicked.connect(self.switch)
        if background.status().enabled:
            self.switch(True)  # Again, in case Jotter has moved.

    def switch(self, on: bool) -> None:
        try:
            (self.background.enable if on else self.background.disable)()
        except QuietworkError as error:  # No scheduler, say.
            QMessageBox(text=str(error), textFormat=Qt.TextFormat.PlainText).exec()
        self.setChecked(self.background.status().enabled)
