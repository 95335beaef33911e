"""Read-only text boxes, which can show a diff with its changed lines and words coloured."""

import difflib
import re

from PySide6.QtCore import QEvent, Qt
from PySide6.QtGui import (
    QColor,
    QResizeEvent,
    QTextBlock,
    QTextCursor,
    QTextFormat,
)
from PySide6.QtWidgets import (
    QPlainTextEdit,
    QTextEdit,
)

from quietwork_shell.theme import colours
from quietwork_shell.widgets import fixed_font

MAX_COLOURED_LINES = 3000
MAX_COMPACT_LINES = 8


class TextViewer(QPlainTextEdit):
    """Text to read and copy. With `show_diff`, its lines are coloured."""

    def __init__(self, placeholder: str = "", *, fixed: bool = True) -> None:
        super().__init__(readOnly=True, tabChangesFocus=True, placeholderText=placeholder)
        self._is_diff = False
        if fixed:
            self.setFont(fixed_font(self))

    def show_diff(self, diff: str) -> None:
        self._is_diff = True
        # Each file's two header lines become its name.
        diff = re.sub(r"(?m)^--- (?:a/.*|/dev/null)\n\+\+\+ b/(.*)\n@@.*", "▸ \\1", diff)
        self.setPlainText(re.sub(r"(?m)^@@ .* @@$", "⋯", diff).rstrip())
        self._colour_diff()

    def changeEvent(self, event: QEvent) -> None:
        super().changeEvent(event)
        if event.type() == QEvent.Type.PaletteChange and getattr(self, "_is_diff", False):
            self._colour_diff()

    def _colour_diff(self) -> None:
        tones = {"+": colours().added, "-": colours().removed, "▸": colours().sidebar}
        selections, block = [], self.document().firstBlock()
        while block.isValid() and block.blockNumber() < MAX_COLOURED_LINES:
            if tone := tones.get(block.text()[:1]):
                selections.append(whole := _highlight(block, 0, block.length(), QColor(tone)))
                whole.format.setProperty(QTextFormat.Property.FullWidthSelection, True)
            if block.text()[:1] == "+" and block.previous().text()[:1] == "-":
                selections += _changed_words(block.previous(), block)
            block = block.next()
        self.setExtraSelections(selections)


class CompactTextViewer(TextViewer):
    """A viewer that is as tall as its text, up to a few lines. Longer text scrolls."""

    def __init__(self) -> None:
        super().__init__(fixed=False)
        self.setProperty("role", "bare")
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.document().setDocumentMargin(1)
        self.textChanged.connect(self._fit_height)

    def resizeEvent(self, event: QResizeEvent) -> None:
        super().resizeEvent(event)
        self._fit_height()

    def _fit_height(self) -> None:
        # Always leave room for the scroll bar. Otherwise showing it would change the height,
        # which could hide it again, in an endless loop.
        width = self.width() - self.verticalScrollBar().sizeHint().width() - 4
        metrics, text = self.fontMetrics(), self.toPlainText()[:2000]
        needed = metrics.boundingRect(0, 0, width, 0, Qt.TextFlag.TextWordWrap, text).height()
        lines = min(round(needed / metrics.lineSpacing()), MAX_COMPACT_LINES)
        self.setFixedHeight(lines * (metrics.lineSpacing() + 1) + 6)


def _changed_words(old: QTextBlock, new: QTextBlock) -> list[QTextEdit.ExtraSelection]:
    old_words, new_words = (re.findall(r"\w+|\W", block.text()[1:2000]) for block in (old, new))
    matcher, marks = difflib.SequenceMatcher(None, old_words, new_words, False), []
    for tag, i, j, k, m in matcher.get_opcodes() if matcher.ratio() > 0.5 else ():
        for block, parts, ends, tone in (
            (old, old_words, (i, j), colours().bad),
            (new, new_words, (k, m), colours().good),
        ):
            if tag != "equal":
                # Qt counts in UTF-16.
                start, end = (1 + len("".join(parts[:n]).encode("utf-16-le")) // 2 for n in ends)
                (colour := QColor(tone)).setAlpha(70)
                marks.append(_highlight(block, start, end, colour))
    return marks


def _highlight(block: QTextBlock, start: int, end: int, colour: QColor) -> QTextEdit.ExtraSelection:
    selection, cursor = QTextEdit.ExtraSelection(), QTextCursor(block)
    last = block.document().characterCount() - 1
    cursor.setPosition(block.position() + start)
    cursor.setPosition(min(last, block.position() + end), QTextCursor.MoveMode.KeepAnchor)
    selection.cursor = cursor
    selection.format.setBackground(colour)
    return selection
