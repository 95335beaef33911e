"""gRPC client channels that send a bearer token with every call."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import grpc

from quietwork_proto.endpoint import Endpoint

MAX_MESSAGE_BYTES = 64 * 1024 * 1024

OPTIONS = (
    ("grpc.enable_http_proxy", 0),
    ("grpc.default_authority", "localhost"),
    # With the shared pool, a new channel would inherit an old channel's reconnect delay.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 500),
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
)


def dial(endpoint: Endpoint) -> grpc.Channel:
    """A blocking channel to the runtime, for `control_pb2_grpc.ControlStub`."""
    channel = grpc.insecure_channel(endpoint.address, OPTIONS)
    return grpc.intercept_channel(channel, _BlockingInterceptor(_read_token(endpoint)))


def dial_async(endpoint: Endpoint) -> grpc.aio.Channel:
    """The same as `dial`, for asyncio."""
    return channel_to(endpoint.address, _read_token(endpoint))


def channel_to(address: str, token: str) -> grpc.aio.Channel:
    """An asyncio channel to any Quietwork server, such as the sidecar."""
    interceptors: list[Any] = [
        _UnaryInterceptor(token),
        _ServerStreamInterceptor(token),
        _DuplexInterceptor(token),
    ]
    return grpc.aio.insecure_channel(address, OPTIONS, interceptors=interceptors)


def _read_token(endpoint: Endpoint) -> str:
    return Path(endpoint.token_file).read_text().strip()


class _TokenHeader:
    def __init__(self, token: str) -> None:
        self._header = ("authorization", f"Bearer {token}")

    def add_to(self, details: Any, kind: Callable[..., Any] = lambda *pairs: pairs) -> Any:
        return details._replace(metadata=kind(*(details.metadata or ()), self._header))


class _BlockingInterceptor(
    _TokenHeader,
    grpc.UnaryUnaryClientInterceptor,
    grpc.UnaryStreamClientInterceptor,
    grpc.StreamStreamClientInterceptor,
):
    def intercept_unary_unary(self, continuation: Any, details: Any, request: Any) -> Any:
        return continuation(self.add_to(details), request)

    def intercept_unary_stream(self, continuation: Any, details: Any, request: Any) -> Any:
        return continuation(self.add_to(details), request)

    def intercept_stream_stream(self, continuation: Any, details: Any, requests: Any) -> Any:
        return continuation(self.add_to(details), requests)


# grpc.aio uses an interceptor for only one kind of call, so each kind needs its own class.
class _UnaryInterceptor(_TokenHeader, grpc.aio.UnaryUnaryClientInterceptor):
    async def intercept_unary_unary(self, continuation: Any, details: Any, request: Any) -> Any:
        return await continuation(self.add_to(details, grpc.aio.Metadata), request)


class _ServerStreamInterceptor(_TokenHeader, grpc.aio.UnaryStreamClientInterceptor):
    async def intercept_unary_stream(self, continuation: Any, details: Any, request: Any) -> Any:
        return await continuation(self.add_to(details, grpc.aio.Metadata), request)


class _DuplexInterceptor(_TokenHeader, grpc.aio.StreamStreamClientInterceptor):
    async def intercept_stream_stream(self, continuation: Any, details: Any, requests: Any) -> Any:
        return await continuation(self.add_to(details, grpc.aio.Metadata), requests)
