"""Channels that carry a token on every call."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import grpc

from quietwork_proto.endpoint import Endpoint

MAX_MESSAGE_BYTES = 64 * 1024 * 1024

OPTIONS = (
    ("grpc.enable_http_proxy", 0),
    ("grpc.default_authority", "localhost"),
    # Or a new channel inherits an old one's wait for a server that has since come back.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 500),
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
)


def dial(endpoint: Endpoint) -> grpc.Channel:
    """A blocking channel to the runtime, for `control_pb2_grpc.ControlStub`."""
    channel = grpc.insecure_channel(endpoint.address, OPTIONS)
    return grpc.intercept_channel(channel, _Bearer(_token_of(endpoint)))


def dial_async(endpoint: Endpoint) -> grpc.aio.Channel:
    """The same as `dial`, for asyncio."""
    return channel_to(endpoint.address, _token_of(endpoint))


def channel_to(address: str, token: str) -> grpc.aio.Channel:
    interceptors: list[Any] = [_UnaryBearer(token), _StreamBearer(token), _DuplexBearer(token)]
    return grpc.aio.insecure_channel(address, OPTIONS, interceptors=interceptors)


def _token_of(endpoint: Endpoint) -> str:
    return Path(endpoint.token_file).read_text().strip()


class _Signer:
    def __init__(self, token: str) -> None:
        self._header = ("authorization", f"Bearer {token}")

    def sign(self, details: Any, kind: Callable[..., Any] = lambda *pairs: pairs) -> Any:
        return details._replace(metadata=kind(*(details.metadata or ()), self._header))


class _Bearer(
    _Signer,
    grpc.UnaryUnaryClientInterceptor,
    grpc.UnaryStreamClientInterceptor,
    grpc.StreamStreamClientInterceptor,
):
    def intercept_unary_unary(self, continuation: Any, details: Any, request: Any) -> Any:
        return continuation(self.sign(details), request)

    def intercept_unary_stream(self, continuation: Any, details: Any, request: Any) -> Any:
        return continuation(self.sign(details), request)

    def intercept_stream_stream(self, continuation: Any, details: Any, requests: Any) -> Any:
        return continuation(self.sign(details), requests)


# grpc.aio uses an interceptor for one kind of call only, whatever else it derives from.
class _UnaryBearer(_Signer, grpc.aio.UnaryUnaryClientInterceptor):
    async def intercept_unary_unary(self, continuation: Any, details: Any, request: Any) -> Any:
        return await continuation(self.sign(details, grpc.aio.Metadata), request)


class _StreamBearer(_Signer, grpc.aio.UnaryStreamClientInterceptor):
    async def intercept_unary_stream(self, continuation: Any, details: Any, request: Any) -> Any:
        return await continuation(self.sign(details, grpc.aio.Metadata), request)


class _DuplexBearer(_Signer, grpc.aio.StreamStreamClientInterceptor):
    async def intercept_stream_stream(self, continuation: Any, details: Any, requests: Any) -> Any:
        return await continuation(self.sign(details, grpc.aio.Metadata), requests)
