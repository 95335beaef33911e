"""Hooks on a provider's HTTP client, which restrict its requests and record its responses.

The providers' clients take keys and headers from the environment, follow redirects, and hide parts
of a response. One request hook and one response hook correct that for all of them.
"""

import json
import re
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any
from urllib.parse import urlsplit

from quietwork_process.proxies import system_trust
from quietwork_process.urls import is_local
from quietwork_proto.v1 import agent_pb2 as pb

# In seconds. For a longer Retry-After, the run is retried later, so no process is kept waiting.
MAX_CLIENT_WAIT = 5
MAX_RETRY_AFTER = 86_400

_OFFICIAL_HOSTS = {"openai": "api.openai.com", "anthropic": "api.anthropic.com"}
_PROTOCOL_HEADERS = re.compile(
    r"host|connection|user-agent|accept.*|content-.*|anthropic-(version|beta)|x-stainless-.*"
)
# Matched against an error's code or type. The status is no help: it is usually 429, as for a
# temporary rate limit.
_NO_CREDIT_CODE = re.compile(
    r"insufficient_(quota|balance|credit)|credit_balance|billing_|(spend|usage)_limit"
)
# Anthropic gives no code for these two.
_NO_CREDIT_WORDS = re.compile(r"credit balance|specified (workspace )?API usage limits")


class RedirectRefused(Exception):
    pass


class HttpHooks:
    def __init__(self, settings: pb.Model, key: str) -> None:
        self._settings, self._key, self._base = settings, key, urlsplit(settings.base_url)
        self.is_official_host = self._base.hostname == _OFFICIAL_HOSTS.get(settings.provider)
        self.reset()

    def reset(self) -> None:
        self.status, self.retry_after, self.redirected_to = 0, 0.0, ""
        self.parts: list[dict[str, Any]] = []
        """The last reply's JSON: one object, or one for each line of a stream."""
        self._text = ""

    @property
    def client_options(self) -> dict[str, Any]:
        hooks = {"request": [self._on_request], "response": [self._on_response]}
        is_remote = not is_local(self._settings.base_url)
        return {"event_hooks": hooks, "trust_env": is_remote, "verify": system_trust()}

    @property
    def tokens(self) -> int:
        """The server's count of tokens, which is available even if the client rejected the
        response.
        """
        last = self.parts[-1] if self.parts else {}
        usage = last["usage"] if isinstance(last.get("usage"), dict) else last
        names = ("prompt_tokens", "completion_tokens", "input_tokens", "output_tokens")
        counts = (usage.get(name) for name in (*names, "prompt_eval_count", "eval_count"))
        return sum(count for count in counts if isinstance(count, int))

    @property
    def error_message(self) -> str:
        """The server's own description of the error."""
        error = self._error() or (self.parts[0] if self.parts else self._text)
        if isinstance(error, dict) and (message := error.get("message")):
            return f"{message} ({error['code']})" if error.get("code") else str(message)
        return " ".join(str(error).split())

    @property
    def lacks_credit(self) -> bool:
        """Whether the account has no credit left, or has reached a limit on its spending."""
        error = found if isinstance(found := self._error(), dict) else {}
        details = error["details"] if isinstance(error.get("details"), dict) else {}
        codes = f"{error.get('code')} {error.get('type')} {details.get('error_code')}"
        is_reported = _NO_CREDIT_CODE.search(codes) or _NO_CREDIT_WORDS.search(self.error_message)
        return self.status == 402 or (self.status >= 400 and bool(is_reported))

    def _error(self) -> Any:
        for part in self.parts:
            choices = part.get("choices") if isinstance(part.get("choices"), list) else []
            for holder in (part, *(choices or ())):
                if isinstance(holder, dict) and holder.get("error"):
                    return holder["error"]
        return None

    async def _on_request(self, request: Any) -> None:
        self.reset()
        url, base = urlsplit(str(request.url)), self._base
        ports = {None if port in (80, 443) else port for port in (url.port, base.port)}
        host = (base.hostname or "").encode("idna").decode()
        if url.hostname != host or len(ports) > 1 or url.scheme not in (base.scheme, "https"):
            self.redirected_to = f"{url.scheme}://{url.netloc}"
            raise RedirectRefused
        if self.is_official_host:
            return
        for name in [name for name in request.headers if not _PROTOCOL_HEADERS.fullmatch(name)]:
            del request.headers[name]
        if self._settings.provider == "anthropic":
            request.headers["x-api-key"] = self._key or "none"
        elif self._key or self._settings.provider == "openai":
            request.headers["authorization"] = f"Bearer {self._key or 'none'}"

    async def _on_response(self, response: Any) -> None:
        self._text = (await response.aread()).decode(errors="replace")
        for texts in ([self._text], self._text.split("\n")):
            with suppress(ValueError):
                parts = [json.loads(text) for text in texts if text.strip()]
                parts = (
                    parts[0] if parts and isinstance(parts[0], list) else parts
                )  # Gemini wraps errors in a list.
                self.parts = [part for part in parts if isinstance(part, dict)]
                break
        if response.status_code == 200 and (error := self._error()):
            code = error.get("code") if isinstance(error, dict) else None
            response.status_code = code if code in range(400, 600) else 502
        self.status = response.status_code
        self.retry_after = min(
            _seconds_in(response.headers.get("retry-after", "")), MAX_RETRY_AFTER
        )
        if self.retry_after > MAX_CLIENT_WAIT or self.lacks_credit:
            response.headers["x-should-retry"] = "false"


def _seconds_in(retry_after: str) -> float:
    if re.fullmatch(r"\d+(\.\d+)?", retry_after.strip()):
        return float(retry_after)
    try:
        return max(0.0, (parsedate_to_datetime(retry_after) - datetime.now(UTC)).total_seconds())
    except (ValueError, TypeError):
        return 0.0
