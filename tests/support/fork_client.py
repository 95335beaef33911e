"""Asks a `ForkServer` for a process. Run as a program, it waits for that process and exits with the
same status.

Arguments: the fork server's address, and then the arguments for Python.
"""

import marshal
import os
import socket
import sys


def request_process(address, arguments, streams, folder, variables):
    """Return a file with two lines: the process's pid and, once it has exited, its status."""
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(address)
        socket.send_fds(connection, [b"."], streams)
        connection.sendall(marshal.dumps(([*map(str, arguments)], str(folder), dict(variables))))
        connection.shutdown(socket.SHUT_WR)
        return open(connection.detach(), "rb", buffering=0)


if __name__ == "__main__":
    _, status = request_process(sys.argv[1], sys.argv[2:], [0, 1, 2], os.getcwd(), os.environ)  # noqa: PTH109
    os._exit(int(status) % 256)
