"""A table whose rows grow to show all of their text, and can be grouped under headings."""

from collections.abc import Callable, Sequence
from math import ceil
from typing import Any

from PySide6.QtCore import QItemSelection, QItemSelectionModel, QPointF, Qt
from PySide6.QtGui import QColor, QFont, QMouseEvent, QPainter, QTextLayout, QTextOption
from PySide6.QtWidgets import QStyle, QStyledItemDelegate, QStyleOptionViewItem

from quietwork_shell.connection import Connection
from quietwork_shell.paged_table import Column, Index, PagedTable
from quietwork_shell.theme import colours

PADDING_X, PADDING_Y = 10, 7


class WrappingTable(PagedTable):
    def __init__(
        self,
        connection: Connection,
        columns: Sequence[Column],
        empty: str,
        group_of: Callable[[Any], str] = lambda _: "",
    ) -> None:
        """`group_of` returns an item's heading. The items of one group must be adjacent."""
        super().__init__(connection, columns, empty)
        self._group_of = group_of
        self.setItemDelegate(_WrappingDelegate(self))
        self.horizontalHeader().sectionResized.connect(self._fit_row_heights)
        self.rows.dataChanged.connect(self._fit_row_heights)
        self.rows.rowsInserted.connect(self._fit_row_heights)

    def heading_of(self, row: int) -> str:
        """The heading to draw above the row. Empty unless the row is the first of its group."""
        items = self.rows.items
        if not (group := self._group_of(items[row])) or (
            row and self._group_of(items[row - 1]) == group
        ):
            return ""
        return f"{group}  {len(self._rows_in_group_of(row)):,}"

    def heading_height(self, row: int) -> int:
        return (self.fontMetrics().height() + 3 * PADDING_Y) * bool(self.heading_of(row))

    def text_at(self, row: int, column: int) -> QTextLayout:
        text = " ".join(self.rows.columns[column].text(self.rows.items[row]).split())
        layout, option, top = QTextLayout(text, self.font()), QTextOption(), 0.0
        option.setWrapMode(QTextOption.WrapMode.WrapAtWordBoundaryOrAnywhere)
        layout.setTextOption(option)
        layout.beginLayout()
        while (line := layout.createLine()).isValid():
            line.setLineWidth(max(40, self.columnWidth(column) - 2 * PADDING_X))
            line.setPosition(QPointF(0, top))
            top += line.height()
        layout.endLayout()
        return layout

    def select_group(self) -> None:
        if (row := self.currentIndex().row()) >= 0:
            rows, flags = self._rows_in_group_of(row), QItemSelectionModel.SelectionFlag
            whole = QItemSelection(self.rows.index(rows[0], 0), self.rows.index(rows[-1], 0))
            self.selectionModel().select(whole, flags.ClearAndSelect | flags.Rows)

    def mouseReleaseEvent(self, event: QMouseEvent) -> None:
        super().mouseReleaseEvent(event)
        row = self.rowAt(y := int(event.position().y()))
        is_click = len(self.selection) == 1 and event.button() == Qt.MouseButton.LeftButton
        if is_click and row >= 0 and y < self.rowViewportPosition(row) + self.heading_height(row):
            self.select_group()

    def _rows_in_group_of(self, row: int) -> list[int]:
        group = self._group_of(self.rows.items[row])
        return [n for n, item in enumerate(self.rows.items) if self._group_of(item) == group]

    def _fit_row_heights(self) -> None:
        shown = [n for n in range(len(self.rows.columns)) if not self.isColumnHidden(n)]
        for row in range(len(self.rows.items)):
            text = max(self.text_at(row, column).boundingRect().height() for column in shown)
            self.setRowHeight(row, self.heading_height(row) + ceil(text) + 2 * PADDING_Y)


class _WrappingDelegate(QStyledItemDelegate):
    def __init__(self, table: WrappingTable) -> None:
        super().__init__(table)
        self._table = table

    def paint(self, painter: QPainter, option: QStyleOptionViewItem, index: Index) -> None:
        table, cell = self._table, option.rect
        content = cell.adjusted(0, table.heading_height(index.row()), 0, 0)
        painter.save()
        painter.fillRect(cell, QColor(colours().card))
        if option.state & QStyle.StateFlag.State_Selected:
            painter.fillRect(content, QColor(colours().selected))
        painter.setPen(QColor(colours().text))
        text = table.text_at(index.row(), index.column())
        text.draw(painter, QPointF(content.left() + PADDING_X, content.top() + PADDING_Y))
        if heading := table.heading_of(index.row()):
            (font := QFont(table.font())).setWeight(QFont.Weight.DemiBold)
            painter.setFont(font)
            painter.setPen(QColor(colours().accent))
            baseline = content.top() - PADDING_Y - table.fontMetrics().descent()
            painter.drawText(cell.left() + PADDING_X, baseline, heading)
        painter.restore()
