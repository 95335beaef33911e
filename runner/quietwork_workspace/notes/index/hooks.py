"""The functions that the index calls when it changes.

They run in the index's transaction, so data derived from the index never disagrees with it.
"""

from collections.abc import Callable, Sequence
from datetime import datetime
from sqlite3 import Connection
from typing import NamedTuple

from quietwork_markdown.dialects import Layout


class IndexHooks(NamedTuple):
    texts_added: Sequence[Callable[[Connection, list[int]], None]]
    text_removed: Callable[[Connection, int, str, str, str], None]
    """Called with the file's id, and the path, title and text that it had."""
    page_removed: Callable[[Connection, int], None]
    path_changed: Callable[[Connection, str, str | None], None]
    """Called with a file's old path, and its new one unless it was deleted."""
    files_touched: Callable[[Connection, list[int], datetime], None]
    """Called, once all links are resolved, with the files that were stored again or that had a link
    from or to them resolved."""
    changes_resolved: Sequence[Callable[[Connection, Layout, datetime], None]]
    """Called once links are resolved. The `changes` table lists the saved pages until they return.
    """
