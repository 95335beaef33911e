"""The entry point of the tasks-only server."""

import os

from quietwork_server.cli import main

if __name__ == "__main__":
    # PyInstaller points this at the bundle. The system's `crontab` and `systemctl` need their own.
    os.environ.pop("LD_LIBRARY_PATH", None)
    if original := os.environ.pop("LD_LIBRARY_PATH_ORIG", None):
        os.environ["LD_LIBRARY_PATH"] = original
    main()
