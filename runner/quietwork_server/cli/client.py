"""Connects a command to the workspace's runtime.

If none is running, the command opens the workspace itself, until it exits. That is called opening
it briefly.
"""

import gc
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import click
import grpc

from quietwork import AlreadyOpen, NotRunning, QuietworkError
from quietwork_proto.channels import dial
from quietwork_proto.endpoint import PROTOCOL, Endpoint, read_endpoint
from quietwork_proto.v1 import control_pb2 as pb
from quietwork_proto.v1.control_pb2_grpc import ControlStub
from quietwork_server.cli.notes_plugin import load_notes_plugin
from quietwork_server.cli.options import store_path, workspace_path
from quietwork_server.state_folder import existing_folder

__all__ = ["ControlStub", "all_pages", "connect", "opened_briefly", "pb"]

# Seconds to wait for a process that owns the workspace but does not answer. There is no limit if
# the owner is another command, because that one will exit.
OWNER_TIMEOUT = 12.0


@contextmanager
def connect(*, running_only: bool = False) -> Iterator[ControlStub]:
    """A Control client for the workspace or `--store`.

    With `running_only`, it raises `NotRunning` instead of opening the workspace itself.
    """
    with ExitStack() as stack:
        if (store := store_path()) is None:
            yield _connect_or_open(stack, running_only)
        else:
            from quietwork_server.cli.store_client import store_control

            yield stack.enter_context(store_control(store))


def opened_briefly() -> bool:
    """Whether this command opened the workspace itself, because no runtime was running."""
    return bool(click.get_current_context().meta.get("brief"))


def all_pages(call: Callable[[Any], Any], request: Any, field: str, limit: int | None) -> list[Any]:
    """Call a paginated method until it has returned all items, or `limit` of them."""
    items: list[Any] = []
    while limit is None or len(items) < limit:
        request.page_size = 1000 if limit is None else min(1000, limit - len(items))
        response = call(request)
        items += getattr(response, field)
        if not response.next_page_token:
            break
        request.page_token = response.next_page_token
    return items


def _connect_or_open(stack: ExitStack, running_only: bool) -> ControlStub:
    deadline, has_printed_notice = time.monotonic() + OWNER_TIMEOUT, False
    while True:
        # Look for the endpoint first: a runtime keeps running after its folder is deleted, and can
        # report that.
        endpoint, mode = read_endpoint(workspace_path())
        brief = mode == "brief"
        if endpoint and (running_only or not brief) and (control := _try_connect(endpoint, stack)):
            return control
        root = existing_folder(workspace_path())
        if running_only:
            raise NotRunning(f"no runtime is running for {root}. Start one with `quietwork serve`.")
        try:
            return _open_briefly(root, stack)
        except AlreadyOpen as error:
            if brief:
                deadline = time.monotonic() + OWNER_TIMEOUT
            elif time.monotonic() > deadline:
                owner = f"process {endpoint.pid}" if endpoint else "its owner"
                raise AlreadyOpen(f"{error}, and {owner} does not answer. Restart it.") from None
        if brief and not has_printed_notice:
            click.echo("Waiting for another command to finish with this workspace…", err=True)
            has_printed_notice = True
        time.sleep(0.1)


def _try_connect(endpoint: Endpoint, stack: ExitStack) -> ControlStub | None:
    if endpoint.protocol != PROTOCOL:
        raise QuietworkError(
            f"the runtime speaks protocol {endpoint.protocol}, and this command {PROTOCOL}."
            " Restart the app."
        )
    try:
        control = ControlStub(stack.enter_context(dial(endpoint)))
        control.GetHealth(pb.GetHealthRequest(), timeout=5)
    except (OSError, grpc.RpcError):
        return None
    return control


def _open_briefly(root: Path, stack: ExitStack) -> ControlStub:
    from quietwork.extension import enter_on_thread
    from quietwork_server.logs import take_over_logging
    from quietwork_server.serving import serve_without_notes

    notes = load_notes_plugin()
    opening = (serve_without_notes if notes is None else notes.serve)(root, brief=True)
    take_over_logging()
    # Imported objects are never freed, so keep the garbage collector from scanning them.
    gc.freeze()
    (_, server), _ = stack.enter_context(enter_on_thread(opening))
    click.get_current_context().meta["brief"] = True
    return ControlStub(stack.enter_context(dial(server.endpoint)))
