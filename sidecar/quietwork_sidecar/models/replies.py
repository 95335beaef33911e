"""What a reply, or the lack of one, means."""

import re
from typing import Literal, TypeAlias

from langchain_core.exceptions import ContextOverflowError, ModelRefusalError
from langchain_core.messages import AIMessage

from quietwork_sidecar.models.wire import Wire

Kind: TypeAlias = Literal[
    "over_budget",
    "key",  # The profile is paused for a while.
    "transient",
    "unusable",  # No call will work until something is put right.
    "rejected",  # Perhaps the next will.
    "overflow",
    "spoiled",  # By what was asked, so asking again is no use.
]

MOST_BYTES_PER_TOKEN = 12
# Some templates write the opening tag themselves.
_THOUGHTS = re.compile(
    r"\A\s*<think(?:ing)?>.*?(?:</think(?:ing)?>|\Z)\s*|\A.*?</think>\n\s*", re.S
)
_OVERFLOW = re.compile(
    r"(maximum|exceeds?\b.{0,40}) context|context_length_exceeded|too many tokens"
    r"|(prompt|input) is too long|maximum prompt|input token count",
    re.IGNORECASE,
)
_ENDINGS = {
    "was cut off at the limit of tokens. Raise `max_tokens` in its profile": (
        *(
            "length",
            "model_length",
            "max_tokens",
            "max_output_tokens",
            "model_context_window_exceeded",
        ),
    ),
    "was withheld by the provider's filter": ("content_filter", "refusal"),
}


class NoReply(Exception):
    """The call was not allowed, failed, or gave nothing that can be used."""

    def __init__(self, message: str, kind: Kind, retry_after: float = 0) -> None:
        super().__init__(message)
        self.kind, self.retry_after = kind, retry_after


def words_of(message: AIMessage) -> str:
    """Without the thinking that some servers leave in it."""
    return _THOUGHTS.sub("", str(message.text), count=1)


def shortcoming(wire: Wire) -> NoReply | None:
    """Of a reply that the server calls a success."""
    last = wire.parts[-1] if wire.parts and wire.status == 200 else {}
    choice = next(iter(last.get("choices") or ()), None) or {}
    reasons = [last.get("stop_reason"), last.get("done_reason"), choice.get("finish_reason")]
    reasons.append((last.get("incomplete_details") or {}).get("reason"))
    for words, endings in _ENDINGS.items():
        if any(reason in endings for reason in reasons):
            return NoReply(f"its reply {words}", "spoiled")
    if refusal := (choice.get("message") or {}).get("refusal"):
        return NoReply(f"it declined: {refusal}", "spoiled")
    if (
        any(r in ("error", "abort", "insufficient_system_resource") for r in reasons)
        or last.get("done") is False
    ):
        return NoReply("its reply broke off", "transient")
    return None


def left_out_tools(wire: Wire, size: int) -> bool:
    """Whether a prompt of this many bytes, with its tools, was counted as far too few tokens.

    llama.cpp drops the tools in silence if the model's chat template has no place for them.
    """
    usage = wire.parts[-1].get("usage") if wire.parts else None
    counted = usage.get("prompt_tokens") if isinstance(usage, dict) else None
    return isinstance(counted, int) and 0 < counted * MOST_BYTES_PER_TOKEN < size


def failure(error: Exception, wire: Wire) -> NoReply:
    status, words = wire.status, wire.complaint
    if wire.diverted_to:
        words = f"it redirects to {wire.diverted_to}, which the profile does not name"
        return NoReply(words, "unusable")
    if isinstance(error, ModelRefusalError):
        return NoReply(str(error), "spoiled")
    if status < 400:
        kinds = " ".join(base.__name__ for base in type(error).__mro__)
        is_unreachable = re.search("Connect|Timeout|Transport", kinds)
        words = str(error) or type(error).__name__
        if isinstance(error, TimeoutError) and not str(error):
            words = "it did not answer in time. Raise `timeout` in its profile"
        return NoReply(
            words, "transient" if is_unreachable else "rejected" if status else "unusable"
        )
    kind: Kind = "rejected"
    if status == 401 or "API key not valid" in words:
        kind, words = "key", "its key was refused"  # The server may have quoted part of it.
    elif wire.lacks_credit:
        kind, words = "unusable", f"its account is out of credit, or at its spend limit: {words}"
    elif status == 404:
        kind = "unusable"
    elif status in (408, 409, 429):
        kind = "transient"
    elif isinstance(error, ContextOverflowError) or status == 413 or _OVERFLOW.search(words):
        kind = "overflow"
    elif status >= 500:
        kind = "transient"
    elif re.search("flagged|moderation|content[_ ](filter|policy|management)", words, re.I):
        kind = "spoiled"
    return NoReply(f"{status}: {words}", kind, wire.retry_after if kind == "transient" else 0)
