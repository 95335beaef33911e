"""What is derived from the index follows it in the same transaction, so the two never disagree."""

from collections.abc import Callable, Collection, Sequence
from datetime import datetime
from sqlite3 import Connection
from typing import NamedTuple

from quietwork_markdown.dialects import Layout


class IndexHooks(NamedTuple):
    texts_added: Sequence[Callable[[Connection, list[int]], None]]
    text_removed: Callable[[Connection, int, str, str, str], None]
    """With the path, title and text that the file had."""
    page_removed: Callable[[Connection, int], None]
    path_removed: Callable[[Connection, str], None]
    files_touched: Callable[[Connection, Collection[int]], None]
    """They were stored again, or a link from or to them was resolved."""
    changes_resolved: Sequence[Callable[[Connection, Layout, datetime], None]]
    """The table `changes` has each page that was saved, and is emptied afterwards."""
