"""gRPC servers that require a bearer token. Internal: the runtime and the sidecar share it."""

import hmac
from collections.abc import Callable
from pathlib import Path
from typing import Any

import grpc

from quietwork_proto.channels import MAX_MESSAGE_BYTES

ANY_LOOPBACK_PORT = "127.0.0.1:0"


def bearer_token(metadata: Any) -> str:
    """The token in a call's `authorization` header, or "" if it has none."""
    for key, value in metadata or ():
        if key == "authorization" and isinstance(value, str) and value[:7].lower() == "bearer ":
            return value[7:].strip()
    return ""


def tokens_match(given: str, expected: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), expected.encode())


class TokenInterceptor(grpc.aio.ServerInterceptor):
    """Refuses, with UNAUTHENTICATED, each call whose token is not allowed to use its method."""

    def __init__(self, is_allowed: Callable[[str, str], bool]) -> None:
        """`is_allowed` takes a method's full name and a token."""
        self._admits = is_allowed

    async def intercept_service(self, continuation: Any, details: Any) -> Any:
        if self._admits(details.method, bearer_token(details.invocation_metadata)):
            return await continuation(details)
        return grpc.stream_stream_rpc_method_handler(_refuse)


async def _refuse(requests: Any, context: Any) -> None:
    await context.abort(
        grpc.StatusCode.UNAUTHENTICATED,
        "send `authorization: Bearer <token>`, with the token of this launch",
    )


def bind_server(
    address: str, *interceptors: grpc.aio.ServerInterceptor
) -> tuple[grpc.aio.Server, str]:
    """Return a server that is bound but not started, and its actual address.

    Hold the workspace's lock first: binding takes over a Unix socket that another server is using.
    """
    options = [("grpc.so_reuseport", 0), ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES)]
    server = grpc.aio.server(interceptors=interceptors, options=options)
    port = server.add_insecure_port(address)
    if address == ANY_LOOPBACK_PORT:
        return server, f"127.0.0.1:{port}"
    Path(address.removeprefix("unix:")).chmod(0o600)
    return server, address
