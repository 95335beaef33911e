"""A chat client for third-party servers that implement OpenAI's Chat Completions API."""

from typing import Any

from langchain_core.language_models import LanguageModelInput
from langchain_core.outputs import ChatResult
from langchain_openai import ChatOpenAI

# Fields with a model's reasoning. LangChain drops them, but DeepSeek, OpenRouter and Gemini need
# them sent back.
_THINKING = ("reasoning", "reasoning_content", "reasoning_details", "extra_content")


class CompatibleChat(ChatOpenAI):
    token_limit_field: str = "max_completion_tokens"

    def _create_chat_result(
        self, response: Any, generation_info: dict[str, Any] | None = None
    ) -> ChatResult:
        result = super()._create_chat_result(response, generation_info)
        whole = response if isinstance(response, dict) else response.model_dump(warnings=False)
        for generation, choice in zip(result.generations, whole["choices"], strict=True):
            message = choice["message"]
            calls = {str(c.get("id")): _thinking_in(c) for c in message.get("tool_calls") or ()}
            if (own := _thinking_in(message)) or any(calls.values()):
                generation.message.additional_kwargs["thinking"] = {"message": own, "calls": calls}
        return result

    def _get_request_payload(
        self, input_: LanguageModelInput, *, stop: list[str] | None = None, **kwargs: Any
    ) -> dict[str, Any]:
        payload = super()._get_request_payload(input_, stop=stop, **kwargs)
        payload[self.token_limit_field] = payload.pop("max_completion_tokens")
        messages = self._convert_input(input_).to_messages()
        for message, sent in zip(messages, payload["messages"], strict=True):
            if thinking := message.additional_kwargs.get("thinking"):
                sent |= thinking["message"]
                for call in sent.get("tool_calls", ()):
                    call |= thinking["calls"].get(call["id"]) or thinking["calls"].get("None", {})
        return payload


def _thinking_in(holder: dict[str, Any]) -> dict[str, Any]:
    return {name: holder[name] for name in _THINKING if holder.get(name) is not None}
