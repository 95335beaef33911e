"""Servers that speak OpenAI's Chat Completions, with what they add to it and leave out."""

from typing import Any

from langchain_core.language_models import LanguageModelInput
from langchain_core.outputs import ChatResult
from langchain_openai import ChatOpenAI

# A model's thinking, which DeepSeek, OpenRouter and Gemini want back and LangChain drops.
_THINKING = ("reasoning", "reasoning_content", "reasoning_details", "extra_content")


class CompatibleChat(ChatOpenAI):
    limit_name: str = "max_completion_tokens"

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
        payload[self.limit_name] = payload.pop("max_completion_tokens")
        messages = self._convert_input(input_).to_messages()
        for message, sent in zip(messages, payload["messages"], strict=True):
            if thinking := message.additional_kwargs.get("thinking"):
                sent |= thinking["message"]
                for call in sent.get("tool_calls", ()):
                    call |= thinking["calls"].get(call["id"]) or thinking["calls"].get("None", {})
        return payload


def _thinking_in(holder: dict[str, Any]) -> dict[str, Any]:
    return {name: holder[name] for name in _THINKING if holder.get(name) is not None}
