"""A conversation as plain data in a checkpoint, and one turn of the model on it."""

import json
from collections.abc import Sequence
from typing import Any, TypeAlias

from langchain_core.messages import AIMessage, BaseMessage, SystemMessage, convert_to_messages
from langchain_core.tools import BaseTool
from langgraph.errors import GraphBubbleUp

from quietwork_sidecar.line import Line, RuntimeGone
from quietwork_sidecar.models.chat import Chat
from quietwork_sidecar.models.replies import NoReply, words_of

Entry: TypeAlias = dict[str, Any]
MOST_ENTRIES = 200
MOST_CALLS = 20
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
        return [SystemMessage(system), *(_message(entry, chat) for entry in bounded(entries))]

    while True:
        try:
            reply = await chat.with_tools(tools, prompt)
            break
        except NoReply as error:
            if error.kind != "overflow" or (shorter := _shortened(entries)) is None:
                raise
            await line.log(f"Forgetting the oldest {shorter[1]}, as {error}")
            entries = shorter[0]
    calls = [
        # Arguments that are not JSON are sent on as none, so the tool's refusal tells the model.
        {
            "name": call["name"] or "?",
            "args": call["args"] if isinstance(call["args"], dict) else {},
        }
        | {"id": call["id"] or f"call-{len(entries)}-{place}", "type": "tool_call"}
        for place, call in enumerate([*reply.tool_calls, *reply.invalid_tool_calls][:MOST_CALLS])
    ]
    if words := words_of(reply):
        await line.log(words)
    entry: Entry = {"role": "assistant", "content": words, "tool_calls": calls}
    # Its thinking, and the signatures on that, must go back as they came.
    if len(calls) < MOST_CALLS and (
        reply.content != words or any(reply.additional_kwargs.values())
    ):
        entry["own"] = {"by": chat.name, "content": reply.content, "more": reply.additional_kwargs}
    return bounded([*entries, entry])


def _message(entry: Entry, chat: Chat) -> BaseMessage:
    entry = dict(entry)
    own = entry.pop("own", None)
    if own and own["by"] == chat.name:
        return AIMessage(
            own["content"], additional_kwargs=own["more"], tool_calls=entry["tool_calls"]
        )
    return convert_to_messages([entry])[0]


def _shortened(entries: list[Entry]) -> tuple[list[Entry], str] | None:
    """Half of the earlier runs go. With none left, a long result does, but not the last."""
    if earlier := _size(entries) - _size(remembered(entries, 0)):
        return remembered(entries, earlier // 2), "runs"
    for place, entry in enumerate(entries[:-1]):
        if entry["role"] == "tool" and len(entry["content"]) > 500:
            gone = entry | {"content": "(Dropped, to make room.)"}
            return [*entries[:place], gone, *entries[place + 1 :]], "result"
    return None


async def use_tool(line: Line, call: Entry, tools: Sequence[BaseTool]) -> str:
    """Whatever goes wrong is the model's to read and put right."""
    await line.log(f"{call['name']} {json.dumps(call['args'], ensure_ascii=False)[:300]}")
    tool = next((tool for tool in tools if tool.name == call["name"]), None)
    if tool is None:
        return (
            f"Error: that tool is not offered now. These are: {', '.join(t.name for t in tools)}."
        )
    # A small model may give JSON itself where text is wanted.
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
