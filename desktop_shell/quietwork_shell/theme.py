"""Colours and the style sheet, which follow the system's light or dark theme."""

from dataclasses import asdict, dataclass

from PySide6.QtCore import Qt
from PySide6.QtGui import QColor, QIcon, QPainter, QPalette, QPen, QPixmap
from PySide6.QtWidgets import QApplication


@dataclass(frozen=True)
class Colours:
    page: str
    sidebar: str
    card: str
    border: str
    text: str
    muted: str
    accent: str
    on_accent: str
    selected: str
    good: str
    bad: str
    warn: str
    added: str
    removed: str
    notice: str


LIGHT = Colours(
    *("#fbfaf8", "#f1efea", "#ffffff", "#e2dfd8", "#23262a", "#6a6f77", "#2a6b67", "#ffffff"),
    *("#dfeceb", "#23793f", "#b8352c", "#946200", "#e2f5e6", "#fce8e6", "#fdf3dc"),
)
DARK = Colours(
    *("#1b1d20", "#151719", "#23262a", "#34383e", "#e6e7e9", "#9aa0a8", "#6cc0b8", "#10201f"),
    *("#28403f", "#6fcf8b", "#f08b83", "#e5b95c", "#1e3626", "#422523", "#3a3120"),
)
_TONES = {
    word: tone
    for words, tone in [
        ("completed accepted granted", "good"),
        ("running queued pending", "accent"),
        ("error failed timed_out refused source_failed", "bad"),
        ("waiting paused pausing incompatible over_budget stale", "warn"),
        ("skipped cancelled no_work idle rejected", "muted"),
    ]
    for word in words.split()
}
_STYLE_SHEET = """
#sidebar {{ background: {sidebar}; border-right: 1px solid {border}; }}
#sidebar QListWidget {{ background: transparent; border: none; }}
#sidebar QListWidget::item {{ padding: 7px 10px; margin: 1px 0; border-radius: 6px; }}
QLabel[role=title] {{ font-size: 20px; font-weight: 600; }}
QLabel[role=heading] {{ font-size: 14px; font-weight: 600; }}
QLabel[role=muted] {{ color: {muted}; }}
QLabel[role=bad] {{ color: {bad}; }}
QFrame[role=card] {{ background: {card}; border: 1px solid {border}; border-radius: 8px; }}
QFrame[role=notice] {{ background: {notice}; border-radius: 8px; }}
QAbstractItemView, QPlainTextEdit {{
    background: {card}; border: 1px solid {border}; border-radius: 8px; outline: none;
}}
QPlainTextEdit {{ padding: 6px; }}
QPlainTextEdit[role=bare] {{ background: transparent; border: none; border-radius: 0; padding: 0; }}
QListWidget::item {{ padding: 2px 6px; }}
QAbstractItemView:focus, QPlainTextEdit:focus {{ border-color: {accent}; }}
QTableView::item {{ padding: 0 6px; border: none; }}
QAbstractItemView::item:selected {{ background: {selected}; color: {text}; }}
QHeaderView {{ border: none; border-radius: 0; background: transparent; }}
QHeaderView::section {{
    background: transparent; color: {muted}; border: none; border-bottom: 1px solid {border};
    padding: 7px 9px;
}}
QPushButton, QLineEdit {{
    background: {card}; border: 1px solid {border}; border-radius: 6px; padding: 6px 12px;
}}
QLineEdit {{ padding: 6px 8px; }}
QComboBox {{ padding: 5px 8px; min-width: 76px; }}
QCheckBox::indicator, QListWidget::indicator {{
    width: 12px; height: 12px; border: 1px solid {muted}; border-radius: 3px;
}}
QCheckBox::indicator:checked, QListWidget::indicator:checked {{
    background: {accent}; border-color: {accent};
}}
QPushButton:hover {{ background: {selected}; }}
QPushButton:focus, QLineEdit:focus {{ border-color: {accent}; outline: none; }}
QPushButton[role=primary] {{ background: {accent}; color: {on_accent}; border-color: {accent}; }}
QPushButton[role=primary]:focus {{ border-color: {text}; }}
QPushButton:disabled {{ background: transparent; color: {muted}; border-color: {border}; }}
QProgressBar {{ background: {border}; border: none; border-radius: 2px; max-height: 5px; }}
QProgressBar::chunk {{ background: {accent}; border-radius: 2px; }}
QTabWidget::pane {{ border: none; }}
QTabBar::tab {{
    color: {muted}; padding: 6px 2px; margin: 0 16px 8px 0; border-bottom: 2px solid transparent;
}}
QTabBar::tab:selected {{ color: {text}; border-color: {accent}; }}
QSplitter::handle {{ background: transparent; }}
QScrollArea {{ border: none; }}
QScrollBar {{ background: transparent; margin: 2px; }}
QScrollBar:vertical {{ width: 12px; }}
QScrollBar:horizontal {{ height: 12px; }}
QScrollBar::handle {{
    background: {border}; border-radius: 4px; min-height: 24px; min-width: 24px;
}}
QScrollBar::add-line, QScrollBar::sub-line {{ width: 0; height: 0; }}
QScrollBar::add-page, QScrollBar::sub-page {{ background: transparent; }}
QMenuBar {{ background: {sidebar}; border-bottom: 1px solid {border}; }}
"""

_current = [LIGHT]


def colours() -> Colours:
    return _current[0]


def colour_of(word: str) -> QColor:
    """The text colour for a state, a status or an outcome, such as "failed"."""
    return QColor(getattr(colours(), _TONES.get(word, "text")))


def follow_system_theme(qt: QApplication) -> None:
    def changed() -> None:
        apply(qt, DARK if qt.styleHints().colorScheme() == Qt.ColorScheme.Dark else LIGHT)

    qt.setStyle("Fusion")
    qt.styleHints().colorSchemeChanged.connect(changed)
    changed()


def apply(qt: QApplication, scheme: Colours) -> None:
    _current[0], role = scheme, QPalette.ColorRole
    palette = QPalette(QColor(scheme.card), QColor(scheme.page))
    for roles, colour in [
        ((role.Base, role.ToolTipBase), scheme.card),
        (
            (role.Text, role.WindowText, role.ButtonText, role.HighlightedText, role.ToolTipText),
            scheme.text,
        ),
        ((role.Highlight,), scheme.selected),
        ((role.Accent,), scheme.accent),
        ((role.PlaceholderText,), scheme.muted),
    ]:
        for each in roles:
            palette.setColor(each, QColor(colour))
    qt.setPalette(palette)
    qt.setStyleSheet(_STYLE_SHEET.format(**asdict(scheme)))


def icon() -> QIcon:
    (picture := QPixmap(64, 64)).fill(Qt.GlobalColor.transparent)
    with QPainter(picture) as painter:
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.setPen(Qt.PenStyle.NoPen)
        painter.setBrush(QColor(LIGHT.accent))
        painter.drawRoundedRect(2, 2, 60, 60, 14, 14)
        painter.setPen(QPen(QColor("white"), 6, c=Qt.PenCapStyle.RoundCap))
        painter.drawEllipse(17, 16, 28, 28)
        painter.drawLine(37, 38, 47, 48)
    return QIcon(picture)
