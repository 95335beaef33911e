"""Pagination for the list methods: page sizes and page tokens."""

import json
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

from google.protobuf.message import Message

from quietwork import InvalidInput
from quietwork.extension import MAX_PAGE_SIZE

T = TypeVar("T")
M = TypeVar("M", bound=Message)

DEFAULT_PAGE_SIZE = 100
# By default, gRPC clients refuse a message larger than 4 MiB.
MAX_MESSAGE_BYTES = 3_000_000


class PagedRequest(Protocol):
    page_size: int
    page_token: str


def size_of(request: PagedRequest) -> int:
    if request.page_size < 0:
        raise InvalidInput(f"page_size: expected 0 or more, got {request.page_size}")
    return min(request.page_size or DEFAULT_PAGE_SIZE, MAX_PAGE_SIZE)


def cursor_of(request: PagedRequest, *kinds: type) -> Any:
    """Decode the request's page token, or return None if it has none.

    The result is what the `cursor` function of `page_of` returned. Its parts must have the types in
    `kinds`.
    """
    if not request.page_token:
        return None
    try:
        parts = json.loads(request.page_token)
        fits = [type(part) for part in parts] == list(kinds)
        if fits and all(abs(part) < 2**62 for part in parts if isinstance(part, int)):
            return tuple(parts) if len(parts) > 1 else parts[0]
    except (ValueError, TypeError, RecursionError):
        pass
    raise InvalidInput("page_token: it did not come from this list")


def page_of(
    request: PagedRequest, items: Sequence[T], convert: Callable[[T], M], cursor: Callable[[T], Any]
) -> tuple[list[M], str]:
    """Convert as many items as fit in a response. Return them, and the next page's token."""
    messages: list[M] = []
    bytes_left = MAX_MESSAGE_BYTES
    for item in items:
        message = convert(item)
        if (bytes_left := bytes_left - message.ByteSize()) < 0 and messages:
            break
        messages.append(message)
    if len(messages) == len(items) < size_of(request):
        return messages, ""
    last = cursor(items[len(messages) - 1])
    return messages, json.dumps(last if isinstance(last, tuple) else [last])
