"""Small parts that every view uses. None of them reads its text as markup."""

import difflib
import re
from collections.abc import Callable
from typing import TypeVar

from PySide6.QtCore import QEvent, Qt
from PySide6.QtGui import (
    QColor,
    QFont,
    QFontDatabase,
    QKeySequence,
    QResizeEvent,
    QShortcut,
    QTextBlock,
    QTextCursor,
    QTextFormat,
)
from PySide6.QtWidgets import (
    QBoxLayout,
    QFrame,
    QHBoxLayout,
    QLabel,
    QLayout,
    QPlainTextEdit,
    QPushButton,
    QSplitter,
    QTextEdit,
    QVBoxLayout,
    QWidget,
)

from quietwork_shell.theme import colours

W = TypeVar("W", bound=QWidget)
Part = QWidget | QLayout | None
"""None is stretch."""
MOST_COLOURED_LINES = 3000
MOST_SHORT_LINES = 8


def label(text: str = "", role: str = "", *, wrap: bool = True) -> QLabel:
    made = QLabel(textFormat=Qt.TextFormat.PlainText, wordWrap=wrap)
    made.setText(text)
    made.setProperty("role", role)
    return made


def called(name: str, widget: W) -> W:
    """For screen readers."""
    widget.setAccessibleName(name)
    return widget


def button(text: str, action: Callable[[], object], role: str = "") -> QPushButton:
    made = QPushButton(text)
    made.setProperty("role", role)
    made.clicked.connect(lambda: action())
    return made


def shortcut(owner: QWidget, keys: str, action: Callable[[], object]) -> None:
    made = QShortcut(QKeySequence(keys), owner)
    made.setContext(Qt.ShortcutContext.WidgetWithChildrenShortcut)
    made.activated.connect(action)


def row(*parts: Part, grow: QWidget | None = None) -> QBoxLayout:
    return _filled(QHBoxLayout(), parts, grow)


def column(*parts: Part, grow: QWidget | None = None) -> QBoxLayout:
    return _filled(QVBoxLayout(), parts, grow)


def panel(layout: QLayout, role: str = "") -> QFrame:
    """A `card` or a `notice`, or with no role only a holder."""
    frame = QFrame()
    frame.setProperty("role", role)
    if role:
        layout.setContentsMargins(14, 12, 14, 12)
    frame.setLayout(layout)
    return frame


def split(
    first: QWidget, second: QWidget, sizes: tuple[int, int], *, down: bool = False
) -> QSplitter:
    made = QSplitter(Qt.Orientation.Vertical if down else Qt.Orientation.Horizontal)
    made.setHandleWidth(14)
    made.setChildrenCollapsible(False)
    for place, part in enumerate((first, second)):
        made.addWidget(part)
        made.setStretchFactor(place, sizes[place])
    made.setSizes([size * 1000 for size in sizes])
    return made


def _filled(layout: QBoxLayout, parts: tuple[Part, ...], grow: QWidget | None) -> QBoxLayout:
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(10)
    for part in parts:
        if part is None:
            layout.addStretch(1)
        elif isinstance(part, QLayout):
            layout.addLayout(part)
        else:
            layout.addWidget(part, int(part is grow))
    return layout


def fixed_font(like: QWidget) -> QFont:
    font = QFontDatabase.systemFont(QFontDatabase.SystemFont.FixedFont)
    font.setPointSizeF(like.font().pointSizeF())
    return font


class Reader(QPlainTextEdit):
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
        self._colour()

    def changeEvent(self, event: QEvent) -> None:
        super().changeEvent(event)
        if event.type() == QEvent.Type.PaletteChange and getattr(self, "_is_diff", False):
            self._colour()

    def _colour(self) -> None:
        tones = {"+": colours().added, "-": colours().removed, "▸": colours().side}
        selections, block = [], self.document().firstBlock()
        while block.isValid() and block.blockNumber() < MOST_COLOURED_LINES:
            if tone := tones.get(block.text()[:1]):
                selections.append(whole := _marked(block, 0, block.length(), QColor(tone)))
                whole.format.setProperty(QTextFormat.Property.FullWidthSelection, True)
            if block.text()[:1] == "+" and block.previous().text()[:1] == "-":
                selections += _changed_words(block.previous(), block)
            block = block.next()
        self.setExtraSelections(selections)


class ShortReader(Reader):
    """As high as its text, up to a few lines. Past those, it scrolls."""

    def __init__(self) -> None:
        super().__init__(fixed=False)
        self.setProperty("role", "bare")
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.document().setDocumentMargin(1)
        self.textChanged.connect(self._fit)

    def resizeEvent(self, event: QResizeEvent) -> None:
        super().resizeEvent(event)
        self._fit()

    def _fit(self) -> None:
        # Measured as if the scroll bar were there. If it counted, it would come and go for ever.
        width = self.width() - self.verticalScrollBar().sizeHint().width() - 4
        metrics, text = self.fontMetrics(), self.toPlainText()[:2000]
        needed = metrics.boundingRect(0, 0, width, 0, Qt.TextFlag.TextWordWrap, text).height()
        lines = min(round(needed / metrics.lineSpacing()), MOST_SHORT_LINES)
        self.setFixedHeight(lines * (metrics.lineSpacing() + 1) + 6)


def _changed_words(old: QTextBlock, new: QTextBlock) -> list[QTextEdit.ExtraSelection]:
    was, now = (re.findall(r"\w+|\W", block.text()[1:2000]) for block in (old, new))
    matcher, marks = difflib.SequenceMatcher(None, was, now, False), []
    for tag, i, j, k, m in matcher.get_opcodes() if matcher.ratio() > 0.5 else ():
        for block, parts, ends, tone in (
            (old, was, (i, j), colours().bad),
            (new, now, (k, m), colours().good),
        ):
            if tag != "equal":
                # Qt counts in UTF-16.
                start, end = (1 + len("".join(parts[:n]).encode("utf-16-le")) // 2 for n in ends)
                (colour := QColor(tone)).setAlpha(70)
                marks.append(_marked(block, start, end, colour))
    return marks


def _marked(block: QTextBlock, start: int, end: int, colour: QColor) -> QTextEdit.ExtraSelection:
    selection, cursor = QTextEdit.ExtraSelection(), QTextCursor(block)
    last = block.document().characterCount() - 1
    cursor.setPosition(block.position() + start)
    cursor.setPosition(min(last, block.position() + end), QTextCursor.MoveMode.KeepAnchor)
    selection.cursor = cursor
    selection.format.setBackground(colour)
    return selection
