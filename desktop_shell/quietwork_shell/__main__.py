"""The entry point, which `quietwork open` starts. If Qt cannot start, it prints one line why."""

import os
import sys
from pathlib import Path
from typing import Any, NoReturn


def fail(message: str) -> NoReturn:
    print(f"quietwork: {message}", file=sys.stderr, flush=True)
    os._exit(1)


def main() -> None:
    screens = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    if sys.platform == "linux" and not any(os.environ.get(name) for name in screens):
        fail("there is no display to open a window on. `quietwork once` works without one.")
    try:
        from PySide6.QtCore import QtMsgType, qInstallMessageHandler
        from PySide6.QtWidgets import QApplication
    except ImportError as error:
        fail(f"Qt cannot be loaded: {error}. Install that system library.")

    def on_message(kind: QtMsgType, context: Any, text: str) -> None:
        if kind == QtMsgType.QtFatalMsg:  # Qt would abort, and dump core.
            hint = " On Linux, Qt needs libxcb-cursor0 and a display that answers."
            reason = qt_messages[0] if qt_messages else text.splitlines()[0]
            fail(f"no window can be opened: {reason}.{hint}")
        qt_messages.append(text)

    qt_messages: list[str] = []
    qInstallMessageHandler(on_message)
    qt = QApplication(sys.argv[:1])
    qInstallMessageHandler(None)

    from quietwork_shell.application import Application

    application = Application(qt)
    application.quit_on_signals()
    application.start([Path(argument) for argument in sys.argv[1:]])
    qt.exec()
    application.shut_down()


if __name__ == "__main__":
    main()
