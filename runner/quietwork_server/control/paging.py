"""Pages of a list, and the tokens between them."""

import json
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

from google.protobuf.message import Message

from quietwork import InvalidInput
from quietwork.extension import MAX_PAGE_SIZE

T = TypeVar("T")
M = TypeVar("M", bound=Message)

DEFAULT_SIZE = 100
# Clients take 4 MiB by default.
MAX_MESSAGE_BYTES = 3_000_000


class Paged(Protocol):
    page_size: int
    page_token: str


def size_of(request: Paged) -> int:
    if request.page_size < 0:
        raise InvalidInput(f"page_size: expected 0 or more, got {request.page_size}")
    return min(request.page_size or DEFAULT_SIZE, MAX_PAGE_SIZE)


def cursor_of(request: Paged, *kinds: type) -> Any:
    """What the last page's cursor function gave, which has parts of these kinds. Or None."""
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
    request: Paged, items: Sequence[T], convert: Callable[[T], M], cursor: Callable[[T], Any]
) -> tuple[list[M], str]:
    """The items as messages, as many as fit, and the next page's token."""
    messages: list[M] = []
    room = MAX_MESSAGE_BYTES
    for item in items:
        message = convert(item)
        if (room := room - message.ByteSize()) < 0 and messages:
            break
        messages.append(message)
    if len(messages) == len(items) < size_of(request):
        return messages, ""
    last = cursor(items[len(messages) - 1])
    return messages, json.dumps(last if isinstance(last, tuple) else [last])
