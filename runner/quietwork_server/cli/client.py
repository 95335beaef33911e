"""Reaching the workspace's runtime, or opening the workspace briefly where none is running."""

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

# Seconds to wait for an owner that is neither answering nor known to be on its way out.
PATIENCE = 12.0


@contextmanager
def connect(*, running_only: bool = False) -> Iterator[ControlStub]:
    with ExitStack() as stack:
        if (store := store_path()) is None:
            yield _reach(stack, running_only)
        else:
            from quietwork_server.cli.store_client import control_of

            yield stack.enter_context(control_of(store))


def opened_briefly() -> bool:
    return bool(click.get_current_context().meta.get("brief"))


def all_pages(call: Callable[[Any], Any], request: Any, field: str, limit: int | None) -> list[Any]:
    items: list[Any] = []
    while limit is None or len(items) < limit:
        request.page_size = 1000 if limit is None else min(1000, limit - len(items))
        response = call(request)
        items += getattr(response, field)
        if not response.next_page_token:
            break
        request.page_token = response.next_page_token
    return items


def _reach(stack: ExitStack, running_only: bool) -> ControlStub:
    deadline, told = time.monotonic() + PATIENCE, False
    while True:
        # Before the folder is looked for: a runtime outlives a folder that has gone, and says so.
        endpoint, brief = read_endpoint(workspace_path())
        if endpoint and (running_only or not brief) and (control := _answering(endpoint, stack)):
            return control
        root = existing_folder(workspace_path())
        if running_only:
            raise NotRunning(f"no runtime is running for {root}. Start one with `quietwork serve`.")
        try:
            return _open_briefly(root, stack)
        except AlreadyOpen as error:
            if brief:
                deadline = time.monotonic() + PATIENCE
            elif time.monotonic() > deadline:
                owner = f"process {endpoint.pid}" if endpoint else "its owner"
                raise AlreadyOpen(f"{error}, and {owner} does not answer. Restart it.") from None
        if brief and not told:
            click.echo("Waiting for another command to finish with this workspace…", err=True)
            told = True
        time.sleep(0.1)


def _answering(endpoint: Endpoint, stack: ExitStack) -> ControlStub | None:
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
    gc.freeze()  # What is imported stays, so neither the work nor the exit need go over it.
    (_, server), _ = stack.enter_context(enter_on_thread(opening))
    click.get_current_context().meta["brief"] = True
    return ControlStub(stack.enter_context(dial(server.endpoint)))
