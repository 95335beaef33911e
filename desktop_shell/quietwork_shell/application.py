"""The application object: it opens the windows, shows the tray icon and handles quitting."""

import signal
import socket
import time
from functools import partial
from pathlib import Path

from PySide6.QtCore import QSocketNotifier
from PySide6.QtWidgets import QApplication, QFileDialog, QMenu, QSystemTrayIcon

from quietwork_process.launcher import SHUTDOWN_LIMIT
from quietwork_proto.paths import real_path
from quietwork_shell import formatting, theme
from quietwork_shell.connection import Connection
from quietwork_shell.recent_folders import add_recent_folder, recent_folders
from quietwork_shell.welcome import Welcome
from quietwork_shell.window import Window


class Application:
    def __init__(self, qt: QApplication) -> None:
        self._qt = qt
        self.windows: dict[Path, Window] = {}
        self.welcome: Welcome | None = None
        self._closing: list[Connection] = []
        qt.setApplicationName("Quietwork")
        qt.setWindowIcon(theme.icon())
        theme.follow_system_theme(qt)
        self._tray, self._tray_menu = QSystemTrayIcon(theme.icon()), QMenu()
        self._tray_menu.addAction("Open a folder…", self.pick)
        self._tray_menu.addAction("Quit", qt.quit)
        self._tray.setContextMenu(self._tray_menu)
        self._tray.activated.connect(self._raise_windows)
        self._tray.messageClicked.connect(self._raise_windows)
        self._tray.setVisible(QSystemTrayIcon.isSystemTrayAvailable())

    def start(self, folders: list[Path]) -> None:
        for folder in folders:
            self.open(folder)
        if not folders:
            self._show_welcome()

    def pick(self) -> None:
        if folder := QFileDialog.getExistingDirectory(None, "Open a folder of notes"):
            self.open(Path(folder))

    def open(self, folder: Path) -> Window:
        if (root := real_path(folder)) not in self.windows:
            window = self.windows[root] = Window(root)
            window.closed.connect(partial(self._closed, root))
            window.connection.opened.connect(partial(add_recent_folder, root))
            window.inbox_grew.connect(partial(self._notify, root))
            menu = window.file_menu
            menu.addAction("&Open a folder…", "Ctrl+O", self.pick)
            recent = menu.addMenu("Open &recent")
            recent.aboutToShow.connect(partial(self._list_recent, recent))
            menu.addSeparator()
            menu.addAction("&Close workspace", "Ctrl+W", partial(self.close, root))
            menu.addAction("&Quit", "Ctrl+Q", self._qt.quit)
        self.windows[root].show()
        self.windows[root].activateWindow()
        if self.welcome is not None:
            self.welcome.close()
        return self.windows[root]

    def close(self, root: Path) -> None:
        if len(self.windows) == 1:
            self._show_welcome()
        self.windows[root].close()

    def shut_down(self) -> None:
        for window in list(self.windows.values()):
            window.close()
        deadline = time.monotonic() + SHUTDOWN_LIMIT
        for connection in self._closing:
            connection.join(max(0.0, deadline - time.monotonic()))

    def quit_on_signals(self) -> None:
        """Quit on SIGINT and SIGTERM.

        Python cannot run a signal handler while Qt's event loop is idle, so the signal also writes
        to a socket that wakes the loop.
        """
        # Stored on `self` so that the sockets are not closed when this method returns.
        self._sockets = ours, theirs = socket.socketpair()
        theirs.setblocking(False)
        signal.set_wakeup_fd(theirs.fileno())
        self._notifier = QSocketNotifier(ours.fileno(), QSocketNotifier.Type.Read)
        self._notifier.activated.connect(lambda: ours.recv(64) and self._qt.exit())
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: None)

    def _closed(self, root: Path) -> None:
        if (window := self.windows.pop(root, None)) is not None:
            self._closing = [
                connection for connection in self._closing if not connection.join(0)
            ] + [window.connection]
            window.deleteLater()

    def _show_welcome(self) -> None:
        self.welcome = Welcome(self.pick, self.open)
        self.welcome.show()

    def _list_recent(self, menu: QMenu) -> None:
        menu.clear()
        for folder in recent_folders():
            menu.addAction(str(folder).replace("&", "&&"), partial(self.open, folder))

    def _notify(self, root: Path, count: int) -> None:
        if self._tray.isVisible() and not self.windows[root].isActiveWindow():
            # The folder's name goes in the title, as some desktops treat the message as markup.
            self._tray.showMessage(
                root.name, f"{formatting.plural(count, 'item')} in your inbox.", theme.icon()
            )

    def _raise_windows(self) -> None:
        for window in self.windows.values():
            window.showNormal()
            window.activateWindow()
