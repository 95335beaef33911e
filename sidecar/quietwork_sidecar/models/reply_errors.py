"""Classifying a model call that failed, or whose reply is incomplete."""

import re
from typing import Literal, TypeAlias

from langchain_core.exceptions import ContextOverflowError, ModelRefusalError
from langchain_core.messages import AIMessage

from quietwork_sidecar.models.http_hooks import HttpHooks

FailureKind: TypeAlias = Literal[
    "over_budget",
    "key",  # The key is missing or was refused, so the profile is paused for a while.
    "transient",
    "unusable",  # No call will work until the user fixes something.
    "rejected",  # The server rejected this call, but may accept another.
    "overflow",
    "bad_reply",  # The prompt itself led to an unusable reply, so a retry would not help.
]

MAX_BYTES_PER_TOKEN = 12
# The opening tag may be missing, because some chat templates write it themselves.
_THOUGHTS = re.compile(
    r"\A\s*<think(?:ing)?>.*?(?:</think(?:ing)?>|\Z)\s*|\A.*?</think>\n\s*", re.S
)
_OVERFLOW = re.compile(
    r"(maximum|exceeds?\b.{0,40}) context|context_length_exceeded|too many tokens"
    r"|(prompt|input) is too long|maximum prompt|input token count",
    re.IGNORECASE,
)
_BAD_STOP_REASONS = {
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

    def __init__(self, message: str, kind: FailureKind, retry_after: float = 0) -> None:
        super().__init__(message)
        self.kind, self.retry_after = kind, retry_after


def text_without_thinking(message: AIMessage) -> str:
    """The reply's text, without the `<think>` block that some servers leave in it."""
    return _THOUGHTS.sub("", str(message.text), count=1)


def incomplete_reply(http: HttpHooks) -> NoReply | None:
    """An error if a reply with status 200 was truncated, filtered or declined. Otherwise None."""
    last = http.parts[-1] if http.parts and http.status == 200 else {}
    choice = next(iter(last.get("choices") or ()), None) or {}
    reasons = [last.get("stop_reason"), last.get("done_reason"), choice.get("finish_reason")]
    reasons.append((last.get("incomplete_details") or {}).get("reason"))
    for text, endings in _BAD_STOP_REASONS.items():
        if any(reason in endings for reason in reasons):
            return NoReply(f"its reply {text}", "bad_reply")
    if refusal := (choice.get("message") or {}).get("refusal"):
        return NoReply(f"it declined: {refusal}", "bad_reply")
    if (
        any(r in ("error", "abort", "insufficient_system_resource") for r in reasons)
        or last.get("done") is False
    ):
        return NoReply("its reply broke off", "transient")
    return None


def server_dropped_tools(http: HttpHooks, size: int) -> bool:
    """Whether the server counted far too few tokens for a prompt of `size` bytes with its tools.

    llama.cpp silently drops the tools if the model's chat template has no place for them.
    """
    usage = http.parts[-1].get("usage") if http.parts else None
    counted = usage.get("prompt_tokens") if isinstance(usage, dict) else None
    return isinstance(counted, int) and 0 < counted * MAX_BYTES_PER_TOKEN < size


def classify_error(error: Exception, http: HttpHooks) -> NoReply:
    status, text = http.status, http.error_message
    if http.redirected_to:
        text = f"it redirects to {http.redirected_to}, which the profile does not name"
        return NoReply(text, "unusable")
    if isinstance(error, ModelRefusalError):
        return NoReply(str(error), "bad_reply")
    if status < 400:
        kinds = " ".join(base.__name__ for base in type(error).__mro__)
        is_unreachable = re.search("Connect|Timeout|Transport", kinds)
        text = str(error) or type(error).__name__
        if isinstance(error, TimeoutError) and not str(error):
            text = "it did not answer in time. Raise `timeout` in its profile"
        return NoReply(
            text, "transient" if is_unreachable else "rejected" if status else "unusable"
        )
    kind: FailureKind = "rejected"
    if status == 401 or "API key not valid" in text:
        kind, text = "key", "its key was refused"  # The server may have quoted part of it.
    elif http.lacks_credit:
        kind, text = "unusable", f"its account is out of credit, or at its spend limit: {text}"
    elif status == 404:
        kind = "unusable"
    elif status in (408, 409, 429):
        kind = "transient"
    elif isinstance(error, ContextOverflowError) or status == 413 or _OVERFLOW.search(text):
        kind = "overflow"
    elif status >= 500:
        kind = "transient"
    elif re.search("flagged|moderation|content[_ ](filter|policy|management)", text, re.I):
        kind = "bad_reply"
    return NoReply(f"{status}: {text}", kind, http.retry_after if kind == "transient" else 0)
