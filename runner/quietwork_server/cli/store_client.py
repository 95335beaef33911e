"""`--store`: handles the run and schedule methods of Control in this process, using `connect`."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast
from urllib.parse import urlsplit

import click

from quietwork import InvalidInput, NotFound, connect
from quietwork.extension import Portal, enter_on_thread, is_shared
from quietwork_proto.v1.control_pb2_grpc import ControlStub
from quietwork_server.control.store_service import StoreControl


@contextmanager
def store_control(store: str) -> Iterator[ControlStub]:
    context = click.get_current_context()
    if "workspace" in context.meta:
        raise InvalidInput("give one of --store and --workspace")
    if is_shared(store):
        if urlsplit(store).password:
            raise InvalidInput("--store: others can read a command line, so it takes no password.")
    # `connect` would create the file, so a typo would make a store that no app opens.
    elif not Path(store).expanduser().exists():
        raise NotFound(f"--store: there is no file {store}. Open its app once, to make it.")
    with enter_on_thread(connect(store)) as (client, portal):
        yield cast("ControlStub", _InProcessStub(StoreControl(client), portal))


class _InProcessStub:
    def __init__(self, control: StoreControl, portal: Portal) -> None:
        self._control, self._portal = control, portal

    def __getattr__(self, name: str) -> Callable[[Any], Any]:
        method = getattr(self._control, name)
        if inspect.isasyncgenfunction(method):
            return lambda request: self._iterate(method(request, self))
        return lambda request: self._portal.call(method, request, self)

    async def send_initial_metadata(self, metadata: object) -> None:
        """Do nothing. The stub is also the handlers' gRPC context, and they call only this."""

    def _iterate(self, stream: Any) -> Iterator[Any]:
        while (message := self._portal.call(anext, stream, None)) is not None:
            yield message
