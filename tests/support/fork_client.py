"""Asks a `ForkServer` for a process. As a program, it stands in for that process until it ends.

Arguments: the nursery's address, and then Python's own.
"""

import marshal
import os
import socket
import sys


def request_process(address, arguments, streams, folder, variables):
    """A file of two lines: the pid, and once it has ended, its status."""
    with socket.socket(socket.AF_UNIX) as line:
        line.connect(address)
        socket.send_fds(line, [b"."], streams)
        line.sendall(marshal.dumps(([*map(str, arguments)], str(folder), dict(variables))))
        line.shutdown(socket.SHUT_WR)
        return open(line.detach(), "rb", buffering=0)


if __name__ == "__main__":
    _, status = request_process(sys.argv[1], sys.argv[2:], [0, 1, 2], os.getcwd(), os.environ)  # noqa: PTH109
    os._exit(int(status) % 256)
