"""`--store`: the calls of Control that concern runs and schedules, answered through `connect`."""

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
def control_of(store: str) -> Iterator[ControlStub]:
    context = click.get_current_context()
    if "workspace" in context.meta:
        raise InvalidInput("give one of --store and --workspace")
    if is_shared(store):
        if urlsplit(store).password:
            raise InvalidInput("--store: others can read a command line, so it takes no password.")
    elif not Path(store).expanduser().exists():  # A slip must not make a store that no app opens.
        raise NotFound(f"--store: there is no file {store}. Open its app once, to make it.")
    with enter_on_thread(connect(store)) as (client, portal):
        yield cast("ControlStub", _Stub(StoreControl(client.runs, client.schedules), portal))


class _Stub:
    def __init__(self, control: StoreControl, portal: Portal) -> None:
        self._control, self._portal = control, portal

    def __getattr__(self, name: str) -> Callable[[Any], Any]:
        method = getattr(self._control, name)
        if inspect.isasyncgenfunction(method):
            return lambda request: self._each(method(request, self))
        return lambda request: self._portal.call(method, request, self)

    async def send_initial_metadata(self, metadata: object) -> None:
        """All that a handler asks of its context. There is nobody to send it to."""

    def _each(self, stream: Any) -> Iterator[Any]:
        while (message := self._portal.call(anext, stream, None)) is not None:
            yield message
