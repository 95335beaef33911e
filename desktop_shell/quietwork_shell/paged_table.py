"""A table of protobuf messages that loads its rows a page at a time, as it is scrolled."""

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

PAGE_SIZE, MAX_PAGE_SIZE = 100, 1000
MAX_CELL_LENGTH = 300
# Empty columns are hidden only up to this many rows, since finding them means reading every row.
MAX_SCANNED_ROWS = 2000
Index = QModelIndex | QPersistentModelIndex
_ROOT = QModelIndex()


class Column(NamedTuple):
    title: str
    text: Callable[[Any], str]
    width: int = 0
    """In characters. A column of width zero takes the remaining space."""
    colour_key: Callable[[Any], str] | None = None
    """Returns a state, such as "failed", whose colour in the theme is used for the text."""


class PageSource(NamedTuple):
    """The list call that fills a table, and the field of its reply that holds the rows."""

    method: str
    request: Any
    field: str
    on_first_page: Callable[[Any], object] = lambda _: None


class RowModel(QAbstractTableModel):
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
        is_horizontal = orientation == Qt.Orientation.Horizontal
        return (
            self.columns[section].title
            if is_horizontal and role == Qt.ItemDataRole.DisplayRole
            else None
        )

    def data(self, index: Index, role: int = 0) -> Any:
        column, item = self.columns[index.column()], self.items[index.row()]
        if role == Qt.ItemDataRole.DisplayRole:
            return " ".join(column.text(item)[:MAX_CELL_LENGTH].split())
        if role == Qt.ItemDataRole.ForegroundRole and column.colour_key:
            return colour_of(column.colour_key(item))
        if role == Qt.ItemDataRole.ToolTipRole and len(text := column.text(item)) > 30:
            return f"<p>{html.escape(text[:2000])}</p>"  # Qt treats a tooltip as markup.
        return None

    def canFetchMore(self, parent: Index = _ROOT) -> bool:
        return bool(self.next_token)

    def fetchMore(self, parent: Index = _ROOT) -> None:
        self.more_wanted.emit()

    def insert(self, position: int, items: Sequence[Any]) -> None:
        if items:
            self.beginInsertRows(_ROOT, position, position + len(items) - 1)
            self.items[position:position] = items
            self.endInsertRows()

    def replace(self, items: Sequence[Any]) -> None:
        """Replace the rows in place, so that the view keeps its scroll position."""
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


class PagedTable(QTableView):
    selection_updated = Signal()
    """The selection has changed for any reason, or the selected items have been reloaded."""
    user_selected = Signal()
    """The user has changed the selection."""
    loaded = Signal()
    first_load = PAGE_SIZE

    def __init__(
        self, connection: Connection, columns: Sequence[Column], empty: str, key: str = "id"
    ) -> None:
        super().__init__()
        self._connection, self._key, self.empty = connection, key, empty
        self._source: PageSource | None = None
        self._generation, self._replacing = 0, False
        self.is_loading = False
        self.pinned: str | None = None
        """If set, the key of the only item that `show_items` may select."""
        self.rows = RowModel(columns)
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
        for position, column in enumerate(columns):
            if column.width:
                header.resizeSection(
                    position, column.width * self.fontMetrics().horizontalAdvance("n") + 20
                )
            else:
                header.setSectionResizeMode(position, QHeaderView.ResizeMode.Stretch)
        for change in (self.rows.dataChanged, self.rows.rowsInserted, self.rows.rowsRemoved):
            change.connect(self._hide_empty_columns)

    @property
    def selection(self) -> list[Any]:
        rows = sorted(index.row() for index in self.selectionModel().selectedRows())
        return [self.rows.items[row] for row in rows]

    @property
    def current(self) -> Any:
        return next(iter(self.selection), None)

    def load(self, source: PageSource) -> None:
        """Load the first page. If the source is unchanged, reload as many rows as are shown."""
        same = self._source is not None and self._source[:2] == source[:2]
        self._source, self.rows.next_token = source, ""
        self._generation += 1
        self._fetch([], "", max(self.first_load, len(self.rows.items) * same))

    def unload(self) -> None:
        self._source, self.rows.next_token, self.is_loading = None, "", False
        self._generation += 1
        self.show_items([])

    def show_items(self, items: Sequence[Any]) -> None:
        """Replace the rows and keep the selection. If its items are gone, select by position."""
        keys = {getattr(item, self._key) for item in self.selection}
        keys = keys if self.pinned is None else {self.pinned}
        position = min((index.row() for index in self.selectionModel().selectedRows()), default=0)
        self._replacing = True
        self.rows.replace(items)
        rows = [row for row, item in enumerate(items) if getattr(item, self._key) in keys]
        rows = rows or [min(position, len(items) - 1)] * (bool(items) and self.pinned is None)
        selection, flags = QItemSelection(), QItemSelectionModel.SelectionFlag
        for row in rows:
            selection.select(self.rows.index(row, 0), self.rows.index(row, 0))
        self.selectionModel().select(selection, flags.ClearAndSelect | flags.Rows)
        if rows and self.currentIndex().row() not in rows:
            # New rows push a pinned row down, and the view must not scroll to follow it.
            self.setAutoScroll(self.pinned is None)
            self.selectionModel().setCurrentIndex(self.rows.index(rows[0], 0), flags.NoUpdate)
            self.setAutoScroll(True)
        self._replacing = False
        self.viewport().update()
        self.selection_updated.emit()

    def placeholder_text(self) -> str:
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
                    self.placeholder_text(),
                )

    def _hide_empty_columns(self) -> None:
        """The stretching column is never hidden, so that rows stay as wide as the table."""
        items = self.rows.items
        for position, column in enumerate(self.rows.columns):
            is_empty = 0 < len(items) <= MAX_SCANNED_ROWS and not any(map(column.text, items))
            self.setColumnHidden(position, is_empty and column.width > 0)

    def _selection_changed(self) -> None:
        if not self._replacing:
            self.user_selected.emit()
            self.selection_updated.emit()

    def _load_more(self) -> None:
        token, self.rows.next_token = self.rows.next_token, ""
        self._fetch(None, token, PAGE_SIZE)

    def _fetch(self, gathered: list[Any] | None, token: str, wanted: int) -> None:
        """Fetch a page. If `gathered` is None, append it to the rows.

        Otherwise keep gathering pages until `wanted` more items have come, and replace the rows.
        """
        if (source := self._source) is None or not self._connection.is_open:
            return
        generation, request = self._generation, type(source.request)()
        self.is_loading = True
        request.CopyFrom(source.request)
        request.page_token, request.page_size = token, min(wanted, MAX_PAGE_SIZE)

        def on_arrival(reply: Any) -> None:
            if generation != self._generation:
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
            # Qt asks for more only on reaching the end, which may have been during this reload.
            if gathered is not None and self.rows.next_token and 0 < bar.maximum() == bar.value():
                self._load_more()
            else:
                on_done()

        def on_done(_: str = "") -> None:
            if generation == self._generation:
                self.is_loading = False
                self.loaded.emit()

        self._connection.call(source.method, request, on_arrival, on_done)
