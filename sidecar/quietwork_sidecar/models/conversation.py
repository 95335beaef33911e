"""A conversation stored as plain data in a checkpoint: trimming it, model turns and tool calls."""

import json
from collections.abc import Sequence
from typing import Any, TypeAlias

from langchain_core.messages import AIMessage, BaseMessage, SystemMessage, convert_to_messages
from langchain_core.tools import BaseTool
from langgraph.errors import GraphBubbleUp

from quietwork_sidecar.models.chat import Chat
from quietwork_sidecar.models.reply_errors import NoReply, text_without_thinking
from quietwork_sidecar.runtime_client import RuntimeClient, RuntimeGone

Entry: TypeAlias = dict[str, Any]
MAX_ENTRIES = 200
MAX_TOOL_CALLS = 20
MAX_RESULT_LENGTH = 12_000
MAX_HISTORY_LENGTH = 100_000


def user_message(text: str, key: str | None = None) -> Entry:
    return {"role": "user", "content": text, "id": key}


def limit_entries(entries: list[Entry]) -> list[Entry]:
    """Keep the latest entries, starting at a user message: a tool result without its call is
    invalid.
    """
    if len(entries) <= MAX_ENTRIES:
        return entries
    for first in range(len(entries) - MAX_ENTRIES, len(entries)):
        if entries[first]["role"] == "user":
            return entries[first:]
    # One long run fills the whole limit. Keep its prompt.
    prompt = next(entry for entry in reversed(entries) if entry["role"] == "user")
    rest = entries[1 - MAX_ENTRIES :]
    return [prompt, *rest[next(n for n, e in enumerate(rest) if e["role"] == "assistant") :]]


def recent_runs(entries: list[Entry], characters: int = MAX_HISTORY_LENGTH) -> list[Entry]:
    """The entries of the latest run, and of as many whole earlier runs as fit in `characters`."""
    starts = [n for n, e in enumerate(entries) if e["role"] == "user" and e["id"] is None] or [0]
    return entries[
        next(n for n in starts if n == starts[-1] or _size(entries[n : starts[-1]]) <= characters) :
    ]


def _size(entries: list[Entry]) -> int:
    return len(json.dumps(entries, ensure_ascii=False))


def pending_tool_calls(entries: list[Entry]) -> list[Entry]:
    """The tool calls of the last reply that have no result yet."""
    for results, entry in enumerate(reversed(entries)):
        if entry["role"] != "tool":
            return list(entry.get("tool_calls", [])[results:])
    return []


def tool_result(call: Entry, text: str) -> Entry:
    cut = text if len(text) <= MAX_RESULT_LENGTH else f"{text[:MAX_RESULT_LENGTH]}… (cut)"
    return {"role": "tool", "tool_call_id": call["id"], "content": cut}


async def take_turn(
    client: RuntimeClient, chat: Chat, system: str, entries: list[Entry], tools: Sequence[BaseTool]
) -> list[Entry]:
    """Call the model, and return the conversation with any new corrections and the reply added."""
    entries = list(entries)

    def prompt() -> list[BaseMessage]:
        # Every attempt receives all of the run's corrections, so the index is used to add each
        # once.
        for index, text in enumerate(chat.corrections):
            if (
                entry := user_message(f"Correction: {text}", f"{client.request.mark} {index}")
            ) not in entries:
                entries.append(entry)
        return [SystemMessage(system), *(_message(entry, chat) for entry in limit_entries(entries))]

    while True:
        try:
            reply = await chat.with_tools(tools, prompt)
            break
        except NoReply as error:
            if error.kind != "overflow" or (shorter := _shortened(entries)) is None:
                raise
            await client.log(f"Forgetting the oldest {shorter[1]}, as {error}")
            entries = shorter[0]
    calls = [
        # Invalid arguments are replaced by none, so that the tool's error tells the model.
        {
            "name": call["name"] or "?",
            "args": call["args"] if isinstance(call["args"], dict) else {},
        }
        | {"id": call["id"] or f"call-{len(entries)}-{index}", "type": "tool_call"}
        for index, call in enumerate(
            [*reply.tool_calls, *reply.invalid_tool_calls][:MAX_TOOL_CALLS]
        )
    ]
    if words := text_without_thinking(reply):
        await client.log(words)
    entry: Entry = {"role": "assistant", "content": words, "tool_calls": calls}
    # The model's reasoning and its signatures must be sent back unchanged.
    if len(calls) < MAX_TOOL_CALLS and (
        reply.content != words or any(reply.additional_kwargs.values())
    ):
        entry["own"] = {"by": chat.name, "content": reply.content, "more": reply.additional_kwargs}
    return limit_entries([*entries, entry])


def _message(entry: Entry, chat: Chat) -> BaseMessage:
    entry = dict(entry)
    own = entry.pop("own", None)
    if own and own["by"] == chat.name:
        return AIMessage(
            own["content"], additional_kwargs=own["more"], tool_calls=entry["tool_calls"]
        )
    return convert_to_messages([entry])[0]


def _shortened(entries: list[Entry]) -> tuple[list[Entry], str] | None:
    """Drop half of the earlier runs or, if there are none, one long tool result other than the
    last. Return the entries and a word for what was dropped.
    """
    if earlier := _size(entries) - _size(recent_runs(entries, 0)):
        return recent_runs(entries, earlier // 2), "runs"
    for index, entry in enumerate(entries[:-1]):
        if entry["role"] == "tool" and len(entry["content"]) > 500:
            gone = entry | {"content": "(Dropped, to make room.)"}
            return [*entries[:index], gone, *entries[index + 1 :]], "result"
    return None


async def call_tool(client: RuntimeClient, call: Entry, tools: Sequence[BaseTool]) -> str:
    """Run one tool call. An error is returned as text, so that the model can correct itself."""
    await client.log(f"{call['name']} {json.dumps(call['args'], ensure_ascii=False)[:300]}")
    tool = next((tool for tool in tools if tool.name == call["name"]), None)
    if tool is None:
        return (
            f"Error: that tool is not offered now. These are: {', '.join(t.name for t in tools)}."
        )
    # A small model may pass a list or an object where a string is expected.
    texts = {name for name, about in tool.args.items() if about.get("type") == "string"}
    arguments = {
        name: json.dumps(value, ensure_ascii=False)
        if name in texts and isinstance(value, list | dict)
        else value
        for name, value in call["args"].items()
    }
    try:
        return str(await tool.ainvoke(arguments))
    except (RuntimeGone, GraphBubbleUp):
        raise
    except Exception as error:
        return f"Error: {error}"
