"""Servers that answer only calls with a token. Internal: the runtime and the sidecar share it."""

import hmac
from collections.abc import Callable
from pathlib import Path
from typing import Any

import grpc

from quietwork_proto.channels import LARGEST_MESSAGE

ANY_LOOPBACK_PORT = "127.0.0.1:0"


def token_in(metadata: Any) -> str:
    for key, value in metadata or ():
        if key == "authorization" and isinstance(value, str) and value[:7].lower() == "bearer ":
            return value[7:].strip()
    return ""


def same_token(given: str, expected: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), expected.encode())


class TokenCheck(grpc.aio.ServerInterceptor):
    def __init__(self, admits: Callable[[str, str], bool]) -> None:
        """`admits` takes a method's full name and a token."""
        self._admits = admits

    async def intercept_service(self, continuation: Any, details: Any) -> Any:
        if self._admits(details.method, token_in(details.invocation_metadata)):
            return await continuation(details)
        return grpc.stream_stream_rpc_method_handler(_refuse)


async def _refuse(requests: Any, context: Any) -> None:
    await context.abort(
        grpc.StatusCode.UNAUTHENTICATED,
        "send `authorization: Bearer <token>`, with the token of this launch",
    )


def listen(address: str, *interceptors: grpc.aio.ServerInterceptor) -> tuple[grpc.aio.Server, str]:
    """Return a bound server and its address. Hold the lock first: this takes over a live socket."""
    options = [("grpc.so_reuseport", 0), ("grpc.max_receive_message_length", LARGEST_MESSAGE)]
    server = grpc.aio.server(interceptors=interceptors, options=options)
    port = server.add_insecure_port(address)
    if address == ANY_LOOPBACK_PORT:
        return server, f"127.0.0.1:{port}"
    Path(address.removeprefix("unix:")).chmod(0o600)
    return server, address
