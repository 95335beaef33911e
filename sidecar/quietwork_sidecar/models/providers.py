"""LangChain's client for each provider, on our wire."""

from typing import TYPE_CHECKING, Any

from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.models.wire import Wire

if TYPE_CHECKING:
    from langchain_core.language_models import BaseChatModel


def connect(settings: pb.Model, key: str, wire: Wire) -> "BaseChatModel":
    """It loads the provider's package, which takes a while."""
    try:
        return _client(settings, key, wire)
    except ImportError:
        raise ImportError(f"install the extra: quietwork[{settings.provider}]") from None


def _client(settings: pb.Model, key: str, wire: Wire) -> "BaseChatModel":
    options: dict[str, Any] = {"model": settings.model, "base_url": settings.base_url}
    if settings.provider == "ollama":
        from langchain_ollama import ChatOllama

        options |= {"num_predict": settings.max_tokens, "num_ctx": settings.context_tokens}
        return ChatOllama(async_client_kwargs=wire.client_options, **options)
    # With no key of its own, the client would take its provider's from the environment.
    options |= {"api_key": key or "none", "max_tokens": settings.max_tokens, "max_retries": 2}
    options["timeout"] = settings.timeout
    if settings.provider == "anthropic":
        import anthropic
        from langchain_anthropic import ChatAnthropic

        options["http_async_client"] = anthropic.DefaultAsyncHttpxClient(**wire.client_options)
        return ChatAnthropic(anthropic_proxy=None, **options)
    import openai
    from langchain_openai import ChatOpenAI

    from quietwork_sidecar.models.compatible import CompatibleChat

    options["http_async_client"] = openai.DefaultAsyncHttpxClient(**wire.client_options)
    if not wire.is_providers_own:
        return CompatibleChat(openai_proxy=None, use_responses_api=False, **options)
    # Unless told not to, OpenAI keeps each response. Its reasoning then travels with the messages.
    return ChatOpenAI(openai_proxy=None, use_responses_api=True, store=False, **options)
