"""The main program of a `ForkServer`. Arguments: its socket, and the code that does the imports."""

import gc
import marshal
import os
import runpy
import select
import signal
import socket
import sys
from contextlib import suppress


def reap(*_):
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def accept_and_fork(listener):
    """Fork for each client, and return its socket in the fork. The server exits at end of input."""
    signal.signal(signal.SIGCHLD, reap)
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
        client, _ = listener.accept()
        if not os.fork():
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            listener.close()
            return client
        client.close()
    os._exit(0)


def report_pid_and_status(pid, client):
    with suppress(OSError):
        client.sendall(b"%d\n" % pid)
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    with suppress(OSError):
        client.sendall(b"%d\n" % status)
    os._exit(0)


def run_program(arguments, folder, variables):
    os.setsid()
    # Reopen the streams, because the inherited objects describe the fork server's own files.
    sys.stdout, sys.stderr = (open(number, "w", 1, closefd=False) for number in (1, 2))  # noqa: SIM115
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(variables)
    if arguments[0] == "-m":
        sys.argv = arguments[1:]
        runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)
    else:
        sys.argv = arguments
        runpy.run_path(arguments[0], run_name="__main__")


def main():
    listener = socket.socket(fileno=int(sys.argv[1]))
    gc.disable()
    exec(sys.argv[2], {})
    gc.freeze()
    gc.enable()
    with accept_and_fork(listener) as client:
        _, streams, _, _ = socket.recv_fds(client, 1, 3)
        with client.makefile("rb") as file:
            request = marshal.loads(file.read())
        if not (pid := os.fork()):
            for number, stream in enumerate(streams):
                os.dup2(stream, number)
        for stream in streams:
            os.close(stream)
        if pid:
            report_pid_and_status(pid, client)
    run_program(*request)


main()
