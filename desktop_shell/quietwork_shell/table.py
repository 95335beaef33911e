"""A table of messages that loads its rows a page at a time, as it is scrolled."""

import html
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from PySide6.QtCore import (
    QAbstractTableModel,
    QItemSelection,
    QItemSelectionModel,
    QModelIndex,
    QPersistentModelIndex,
    Qt,
    Signal,
)
from PySide6.QtGui import QColor, QPainter, QPaintEvent
from PySide6.QtWidgets import QHeaderView, QTableView

from quietwork_shell.connection import Connection
from quietwork_shell.theme import colour_of, colours

PAGE_SIZE, LARGEST_PAGE = 100, 1000
LONGEST_CELL = 300
# With more rows than this, no column is looked through to see whether it is empty.
MOST_SCANNED = 2000
Index = QModelIndex | QPersistentModelIndex
_ROOT = QModelIndex()


class Column(NamedTuple):
    title: str
    text: Callable[[Any], str]
    width: int = 0
    """In characters. Zero takes what is left."""
    tone: Callable[[Any], str] | None = None
    """Gives the state whose colour the text has."""


class Source(NamedTuple):
    method: str
    request: Any
    field: str
    on_first_page: Callable[[Any], object] = lambda _: None


class Rows(QAbstractTableModel):
    more_wanted = Signal()

    def __init__(self, columns: Sequence[Column]) -> None:
        super().__init__()
        self.columns = columns
        self.items: list[Any] = []
        self.next_token = ""

    def rowCount(self, parent: Index = _ROOT) -> int:
        return 0 if parent.isValid() else len(self.items)

    def columnCount(self, parent: Index = _ROOT) -> int:
        return len(self.columns)

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = 0) -> Any:
        across = orientation == Qt.Orientation.Horizontal
        return (
            self.columns[section].title if across and role == Qt.ItemDataRole.DisplayRole else None
        )

    def data(self, index: Index, role: int = 0) -> Any:
        column, item = self.columns[index.column()], self.items[index.row()]
        if role == Qt.ItemDataRole.DisplayRole:
            return " ".join(column.text(item)[:LONGEST_CELL].split())
        if role == Qt.ItemDataRole.ForegroundRole and column.tone:
            return colour_of(column.tone(item))
        if role == Qt.ItemDataRole.ToolTipRole and len(text := column.text(item)) > 30:
            return f"<p>{html.escape(text[:2000])}</p>"  # A tip is always markup.
        return None

    def canFetchMore(self, parent: Index = _ROOT) -> bool:
        return bool(self.next_token)

    def fetchMore(self, parent: Index = _ROOT) -> None:
        self.more_wanted.emit()

    def insert(self, place: int, items: Sequence[Any]) -> None:
        if items:
            self.beginInsertRows(_ROOT, place, place + len(items) - 1)
            self.items[place:place] = items
            self.endInsertRows()

    def replace(self, items: Sequence[Any]) -> None:
        """In place, so that the view keeps its scroll position."""
        if len(items) < len(self.items):
            self.beginRemoveRows(_ROOT, len(items), len(self.items) - 1)
            del self.items[len(items) :]
            self.endRemoveRows()
        self.items[:] = items[: len(self.items)]
        self.insert(len(self.items), items[len(self.items) :])
        if items:
            self.dataChanged.emit(
                self.index(0, 0), self.index(len(items) - 1, len(self.columns) - 1)
            )


class Table(QTableView):
    chosen = Signal()
    """The selection has changed, or what it holds has."""
    picked = Signal()
    """The user has changed the selection."""
    loaded = Signal()
    first_load = PAGE_SIZE

    def __init__(
        self, link: Connection, columns: Sequence[Column], empty: str, key: str = "id"
    ) -> None:
        super().__init__()
        self._link, self._key, self.empty = link, key, empty
        self._source: Source | None = None
        self._serial, self._replacing = 0, False
        self.is_loading = False
        self.pinned: str | None = None
        """If set, the key of the only item that `show_items` may select."""
        self.rows = Rows(columns)
        self.rows.setParent(self)
        self.setModel(self.rows)
        self.rows.more_wanted.connect(self._load_more)
        self.selectionModel().selectionChanged.connect(self._selection_changed)
        self.setSelectionBehavior(QTableView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QTableView.SelectionMode.SingleSelection)
        self.setVerticalScrollMode(QTableView.ScrollMode.ScrollPerPixel)
        for switch in (
            self.setShowGrid,
            self.setWordWrap,
            self.setTabKeyNavigation,
            self.verticalHeader().setVisible,
        ):
            switch(False)
        self.verticalHeader().setDefaultSectionSize(self.fontMetrics().height() + 15)
        header = self.horizontalHeader()
        header.setDefaultAlignment(Qt.AlignmentFlag.AlignLeft)
        header.setHighlightSections(False)
        for place, column in enumerate(columns):
            if column.width:
                header.resizeSection(
                    place, column.width * self.fontMetrics().horizontalAdvance("n") + 20
                )
            else:
                header.setSectionResizeMode(place, QHeaderView.ResizeMode.Stretch)
        for change in (self.rows.dataChanged, self.rows.rowsInserted, self.rows.rowsRemoved):
            change.connect(self._hide_empty_columns)

    @property
    def selection(self) -> list[Any]:
        rows = sorted(index.row() for index in self.selectionModel().selectedRows())
        return [self.rows.items[row] for row in rows]

    @property
    def current(self) -> Any:
        return next(iter(self.selection), None)

    def load(self, source: Source) -> None:
        """With the same source as before, as many rows are loaded again as were there."""
        same = self._source is not None and self._source[:2] == source[:2]
        self._source, self.rows.next_token = source, ""
        self._serial += 1
        self._fetch([], "", max(self.first_load, len(self.rows.items) * same))

    def unload(self) -> None:
        self._source, self.rows.next_token, self.is_loading = None, "", False
        self._serial += 1
        self.show_items([])

    def show_items(self, items: Sequence[Any]) -> None:
        """The same items stay selected. If they have gone, the one in their place is."""
        keys = {getattr(item, self._key) for item in self.selection}
        keys = keys if self.pinned is None else {self.pinned}
        place = min((index.row() for index in self.selectionModel().selectedRows()), default=0)
        self._replacing = True
        self.rows.replace(items)
        rows = [row for row, item in enumerate(items) if getattr(item, self._key) in keys]
        rows = rows or [min(place, len(items) - 1)] * (bool(items) and self.pinned is None)
        selection, flags = QItemSelection(), QItemSelectionModel.SelectionFlag
        for row in rows:
            selection.select(self.rows.index(row, 0), self.rows.index(row, 0))
        self.selectionModel().select(selection, flags.ClearAndSelect | flags.Rows)
        if rows and self.currentIndex().row() not in rows:
            self.setAutoScroll(self.pinned is None)  # New rows would drag the view after a pin.
            self.selectionModel().setCurrentIndex(self.rows.index(rows[0], 0), flags.NoUpdate)
            self.setAutoScroll(True)
        self._replacing = False
        self.viewport().update()
        self.chosen.emit()

    def words_when_empty(self) -> str:
        return self.empty

    def paintEvent(self, event: QPaintEvent) -> None:
        super().paintEvent(event)
        if not self.rows.items:
            with QPainter(self.viewport()) as painter:
                painter.setPen(QColor(colours().muted))
                area = self.viewport().rect().adjusted(30, 0, -30, 0)
                painter.drawText(
                    area,
                    Qt.AlignmentFlag.AlignCenter | Qt.TextFlag.TextWordWrap,
                    self.words_when_empty(),
                )

    def _hide_empty_columns(self) -> None:
        """The one that takes what is left stays, so that rows are as wide as the table."""
        items = self.rows.items
        for place, column in enumerate(self.rows.columns):
            is_empty = 0 < len(items) <= MOST_SCANNED and not any(map(column.text, items))
            self.setColumnHidden(place, is_empty and column.width > 0)

    def _selection_changed(self) -> None:
        if not self._replacing:
            self.picked.emit()
            self.chosen.emit()

    def _load_more(self) -> None:
        token, self.rows.next_token = self.rows.next_token, ""
        self._fetch(None, token, PAGE_SIZE)

    def _fetch(self, gathered: list[Any] | None, token: str, wanted: int) -> None:
        """With nothing gathered, the page is added to the rows. Otherwise all replace them."""
        if (source := self._source) is None or not self._link.is_open:
            return
        serial, request = self._serial, type(source.request)()
        self.is_loading = True
        request.CopyFrom(source.request)
        request.page_token, request.page_size = token, min(wanted, LARGEST_PAGE)

        def arrived(reply: Any) -> None:
            if serial != self._serial:
                return
            page = list(getattr(reply, source.field))
            if not token:
                source.on_first_page(reply)
            if gathered is None:
                self.rows.insert(len(self.rows.items), page)
            elif reply.next_page_token and len(page) < wanted:
                self._fetch(gathered + page, reply.next_page_token, wanted - len(page))
                return
            else:
                self.show_items(gathered + page)
            self.rows.next_token, bar = reply.next_page_token, self.verticalScrollBar()
            # Qt asks only as the end is reached, which may have been during this refresh.
            if gathered is not None and self.rows.next_token and 0 < bar.maximum() == bar.value():
                self._load_more()
            else:
                ended()

        def ended(_: str = "") -> None:
            if serial == self._serial:
                self.is_loading = False
                self.loaded.emit()

        self._link.call(source.method, request, arrived, ended)
