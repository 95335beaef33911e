"""Helpers that build labels, buttons and layouts. A label never treats its text as markup."""

from collections.abc import Callable
from typing import TypeVar

from PySide6.QtCore import Qt
from PySide6.QtGui import (
    QFont,
    QFontDatabase,
    QKeySequence,
    QShortcut,
)
from PySide6.QtWidgets import (
    QBoxLayout,
    QFrame,
    QHBoxLayout,
    QLabel,
    QLayout,
    QPushButton,
    QSplitter,
    QVBoxLayout,
    QWidget,
)

W = TypeVar("W", bound=QWidget)
LayoutPart = QWidget | QLayout | None
"""An item of a layout. None adds stretchable space."""


def label(text: str = "", role: str = "", *, wrap: bool = True) -> QLabel:
    widget = QLabel(textFormat=Qt.TextFormat.PlainText, wordWrap=wrap)
    widget.setText(text)
    widget.setProperty("role", role)
    return widget


def accessible(name: str, widget: W) -> W:
    """Give the widget the name that screen readers announce, and return it."""
    widget.setAccessibleName(name)
    return widget


def button(text: str, action: Callable[[], object], role: str = "") -> QPushButton:
    widget = QPushButton(text)
    widget.setProperty("role", role)
    widget.clicked.connect(lambda: action())
    return widget


def shortcut(owner: QWidget, keys: str, action: Callable[[], object]) -> None:
    binding = QShortcut(QKeySequence(keys), owner)
    binding.setContext(Qt.ShortcutContext.WidgetWithChildrenShortcut)
    binding.activated.connect(action)


def row(*parts: LayoutPart, grow: QWidget | None = None) -> QBoxLayout:
    return _fill_layout(QHBoxLayout(), parts, grow)


def column(*parts: LayoutPart, grow: QWidget | None = None) -> QBoxLayout:
    return _fill_layout(QVBoxLayout(), parts, grow)


def panel(layout: QLayout, role: str = "") -> QFrame:
    """A frame around a layout. The role "card" or "notice" gives it that style."""
    frame = QFrame()
    frame.setProperty("role", role)
    if role:
        layout.setContentsMargins(14, 12, 14, 12)
    frame.setLayout(layout)
    return frame


def split(
    first: QWidget, second: QWidget, sizes: tuple[int, int], *, down: bool = False
) -> QSplitter:
    widget = QSplitter(Qt.Orientation.Vertical if down else Qt.Orientation.Horizontal)
    widget.setHandleWidth(14)
    widget.setChildrenCollapsible(False)
    for position, part in enumerate((first, second)):
        widget.addWidget(part)
        widget.setStretchFactor(position, sizes[position])
    widget.setSizes([size * 1000 for size in sizes])
    return widget


def _fill_layout(
    layout: QBoxLayout, parts: tuple[LayoutPart, ...], grow: QWidget | None
) -> QBoxLayout:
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
