"""A conversation as plain data in a checkpoint, and one turn of the model on it."""

import json
from collections.abc import Sequence
from typing import Any, TypeAlias

from langchain_core.messages import BaseMessage, SystemMessage, convert_to_messages
from langchain_core.tools import BaseTool
from langgraph.errors import GraphBubbleUp

from quietwork_sidecar.line import Line, RuntimeGone
from quietwork_sidecar.models.chat import Chat, NoReply

Entry: TypeAlias = dict[str, Any]
MOST_ENTRIES = 200
LONGEST_RESULT = 12_000
LONGEST_MEMORY = 100_000


def said(text: str, key: str | None = None) -> Entry:
    return {"role": "user", "content": text, "id": key}


def bounded(entries: list[Entry]) -> list[Entry]:
    """The latest entries, from one of the user's: a result without its call is not valid."""
    if len(entries) <= MOST_ENTRIES:
        return entries
    for first in range(len(entries) - MOST_ENTRIES, len(entries)):
        if entries[first]["role"] == "user":
            return entries[first:]
    # One long run has filled it. Its prompt stays.
    prompt = next(entry for entry in reversed(entries) if entry["role"] == "user")
    rest = entries[1 - MOST_ENTRIES :]
    return [prompt, *rest[next(n for n, e in enumerate(rest) if e["role"] == "assistant") :]]


def remembered(entries: list[Entry], characters: int = LONGEST_MEMORY) -> list[Entry]:
    """The latest run, and as many whole ones before it as fit."""
    starts = [n for n, e in enumerate(entries) if e["role"] == "user" and e["id"] is None] or [0]
    return entries[
        next(n for n in starts if n == starts[-1] or _size(entries[n : starts[-1]]) <= characters) :
    ]


def _size(entries: list[Entry]) -> int:
    return len(json.dumps(entries, ensure_ascii=False))


def unanswered(entries: list[Entry]) -> list[Entry]:
    """The tool calls of the last reply that have no result yet."""
    for results, entry in enumerate(reversed(entries)):
        if entry["role"] != "tool":
            return list(entry.get("tool_calls", [])[results:])
    return []


def result_of(call: Entry, text: str) -> Entry:
    cut = text if len(text) <= LONGEST_RESULT else f"{text[:LONGEST_RESULT]}… (cut)"
    return {"role": "tool", "tool_call_id": call["id"], "content": cut}


async def take_turn(
    line: Line, chat: Chat, system: str, entries: list[Entry], tools: Sequence[BaseTool]
) -> list[Entry]:
    """The conversation with any new corrections, and the model's reply."""
    entries = list(entries)

    def prompt() -> list[BaseMessage]:
        # Each attempt is handed all of its run's corrections, so they are known by their place.
        for place, text in enumerate(chat.corrections):
            if (
                entry := said(f"Correction: {text}", f"{line.request.mark} {place}")
            ) not in entries:
                entries.append(entry)
        return [SystemMessage(system), *convert_to_messages(bounded(entries))]

    while True:
        try:
            reply = await chat.call(lambda model: model.bind_tools(tools), prompt)
            break
        except NoReply as error:
            earlier = _size(entries) - _size(remembered(entries, 0))
            if not error.rejected or not earlier:
                raise
            await line.log(f"Forgetting the oldest runs, as {error}")
            entries = remembered(entries, earlier // 2)
    calls = [
        # Arguments that are not JSON are sent on as none, so the tool's refusal tells the model.
        {
            "name": call["name"] or "?",
            "args": call["args"] if isinstance(call["args"], dict) else {},
        }
        | {"id": call["id"] or f"call-{len(entries)}-{place}", "type": "tool_call"}
        for place, call in enumerate([*reply.tool_calls, *reply.invalid_tool_calls][:20])
    ]
    if reply.text:
        await line.log(str(reply.text))
    return bounded(
        [*entries, {"role": "assistant", "content": str(reply.text), "tool_calls": calls}]
    )


async def use_tool(line: Line, call: Entry, tools: Sequence[BaseTool]) -> str:
    """Whatever goes wrong is the model's to read and put right."""
    await line.log(f"{call['name']} {json.dumps(call['args'], ensure_ascii=False)[:300]}")
    tool = next((tool for tool in tools if tool.name == call["name"]), None)
    if tool is None:
        return (
            f"Error: that tool is not offered now. These are: {', '.join(t.name for t in tools)}."
        )
    # Ollama's client parses any text that looks like JSON.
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
