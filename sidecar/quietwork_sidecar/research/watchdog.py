"""Runs a command, and kills its whole process group when it exits or when stdin closes.

Stdin closes even if the sidecar is killed outright, so no experiment outlives the sidecar.
"""

import os
import signal
import subprocess
import sys
import threading

EXIT_MARKER = b"\n\0exit status "


def main() -> None:
    def wait_for_the_sidecar() -> None:
        os.read(0, 1)
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=wait_for_the_sidecar, daemon=True).start()
    try:
        status = subprocess.call(sys.argv[1:], stdin=subprocess.DEVNULL)
    except OSError as error:
        os.write(1, f"{sys.argv[1]}: {error.strerror}".encode(errors="replace"))
        status = 127
    os.write(1, EXIT_MARKER + b"%d\n" % status)
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    main()
