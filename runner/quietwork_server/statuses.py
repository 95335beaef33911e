"""Converts exceptions to gRPC statuses. The caller gets the message, never a traceback."""

import logging
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager
from typing import Any

import grpc
from grpc import StatusCode

from quietwork import (
    ChannelClosed,
    InvalidInput,
    LimitReached,
    NotFound,
    NotRunning,
    QuietworkError,
)
from quietwork.extension import escape_surrogates
from quietwork_server.errors import Refused

log = logging.getLogger("quietwork.ipc")

_CODES = (
    (InvalidInput, StatusCode.INVALID_ARGUMENT),
    (NotFound, StatusCode.NOT_FOUND),
    (LimitReached, StatusCode.RESOURCE_EXHAUSTED),
    (Refused, StatusCode.PERMISSION_DENIED),
    (NotRunning | ChannelClosed, StatusCode.UNAVAILABLE),
    (TimeoutError, StatusCode.DEADLINE_EXCEEDED),
    (QuietworkError, StatusCode.FAILED_PRECONDITION),
)
# gRPC drops a status whose encoded message is larger than 8 kB.
MAX_DETAILS_BYTES = 2000


class StatusInterceptor(grpc.aio.ServerInterceptor):
    async def intercept_service(self, continuation: Any, details: Any) -> Any:
        handler = await continuation(details)
        if handler is None or not details.method.startswith("/quietwork."):
            return handler

        async def unary(request: Any, context: Any) -> Any:
            async with _abort_on_error(context):
                return await handler.unary_unary(request, context)

        async def stream(request: Any, context: Any) -> AsyncIterator[Any]:
            responses = (handler.unary_stream or handler.stream_stream)(request, context)
            async with _abort_on_error(context), aclosing(responses):
                async for response in responses:
                    yield response

        if handler.unary_stream is not None:
            return handler._replace(unary_stream=stream)
        if handler.stream_stream is not None:
            return handler._replace(stream_stream=stream)
        return handler._replace(unary_unary=unary)


@asynccontextmanager
async def _abort_on_error(context: Any) -> AsyncIterator[None]:
    try:
        yield
    except grpc.aio.BaseError:
        raise
    except NotImplementedError:
        await context.abort(StatusCode.UNIMPLEMENTED, "this runtime has no workspace of notes")
    except Exception as error:
        await context.abort(*status_of(error))


def status_of(error: Exception) -> tuple[StatusCode, str]:
    code = next((code for kind, code in _CODES if isinstance(error, kind)), StatusCode.INTERNAL)
    if code is StatusCode.INTERNAL:
        log.error("a call failed", exc_info=error)
    message = f"{type(error).__name__}: {error}" if code is StatusCode.INTERNAL else str(error)
    return code, escape_surrogates(message).encode()[:MAX_DETAILS_BYTES].decode(errors="ignore")
