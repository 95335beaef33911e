"""Creating the LangChain client for each provider, with our HTTP hooks installed."""

from typing import TYPE_CHECKING, Any

from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.models.http_hooks import HttpHooks

if TYPE_CHECKING:
    from langchain_core.language_models import BaseChatModel


def connect(settings: pb.Model, key: str, http: HttpHooks) -> "BaseChatModel":
    """Create the client.

    This imports the provider's package, which is slow, so call it on a thread.
    """
    try:
        return _client(settings, key, http)
    except ImportError:
        raise ImportError(f"install the extra: quietwork[{settings.provider}]") from None


def _client(settings: pb.Model, key: str, http: HttpHooks) -> "BaseChatModel":
    options: dict[str, Any] = {"model": settings.model, "base_url": settings.base_url}
    if settings.provider == "ollama":
        from langchain_ollama import ChatOllama

        options |= {"num_predict": settings.max_tokens, "num_ctx": settings.context_tokens}
        return ChatOllama(async_client_kwargs=http.client_options, **options)
    # Without a key, the client would read the provider's key from the environment.
    options |= {"api_key": key or "none", "max_tokens": settings.max_tokens, "max_retries": 2}
    options["timeout"] = settings.timeout
    if settings.provider == "anthropic":
        import anthropic
        from langchain_anthropic import ChatAnthropic

        options["http_async_client"] = anthropic.DefaultAsyncHttpxClient(**http.client_options)
        return ChatAnthropic(anthropic_proxy=None, **options)
    import openai
    from langchain_openai import ChatOpenAI

    from quietwork_sidecar.models.openai_compatible import CompatibleChat

    options["http_async_client"] = openai.DefaultAsyncHttpxClient(**http.client_options)
    if not http.is_official_host:
        return CompatibleChat(openai_proxy=None, use_responses_api=False, **options)
    # OpenAI stores responses by default. With `store=False`, reasoning is carried in the messages.
    return ChatOpenAI(openai_proxy=None, use_responses_api=True, store=False, **options)
