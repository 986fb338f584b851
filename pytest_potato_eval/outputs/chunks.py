"""Putting a stream's JSON chunks together into the response that the same call gives without streaming."""

from __future__ import annotations

import contextlib
import json
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from pytest_potato_eval.outputs.transcripts import Message

Chunks = list[Any]

_RESPONSE_ENDINGS = ("response.completed", "response.incomplete", "response.failed")
_ANTHROPIC_DELTAS = ("text", "thinking", "partial_json")


class UnreadableStream(NamedTuple):
    """What a stream adds up to when its chunks are of no known kind, or when it broke off."""

    description: str


def assemble_json(events: Chunks, description: str) -> Any:
    """What a stream's chunks in JSON types add up to. `description` names the stream if it is unreadable."""
    if all(isinstance(event, dict) for event in events):
        for assembler in _ASSEMBLERS:
            with contextlib.suppress(AttributeError, LookupError, TypeError):  # They only look like its kind.
                if (whole := assembler(events)) is not None:
                    return whole
        if all(Message(event).role for event in events):
            return events
    return UnreadableStream(description)


def assemble_events(body: str) -> Any:
    """What the body of an HTTP response that holds server-sent events adds up to."""
    events = (
        re.findall(r"^data: ?(.*)", event, re.MULTILINE)
        for event in re.split(r"\n\n+", body.replace("\r\n", "\n"))
    )
    texts = ["\n".join(lines) for lines in events if lines and lines != ["[DONE]"]]
    try:
        chunks = list(map(json.loads, texts))
    except ValueError:
        chunks = texts
    if all(isinstance(chunk, int | float) for chunk in chunks):
        chunks = texts
    if all(isinstance(chunk, str) for chunk in chunks):
        return "".join(chunks)
    description = f"event stream of {type(chunks[-1]).__name__}"
    return graph_state(graph_data(chunks)) or assemble_json(chunks, description)


def graph_data(chunks: Chunks) -> Chunks:
    """The chunks without the envelopes of LangGraph's second format of streams, if they have those."""
    are_wrapped = all(isinstance(chunk, dict) and chunk.keys() >= {"type", "ns", "data"} for chunk in chunks)
    return [chunk["data"] for chunk in chunks] if are_wrapped else chunks


def graph_state(chunks: Chunks) -> dict[str, Any] | None:
    """LangGraph streams either the whole state after each step, or what each node changed."""
    if not all(isinstance(chunk, dict) for chunk in chunks):
        return None
    if all("messages" in chunk for chunk in chunks):
        return dict(chunks[-1])
    updates = [update for chunk in chunks for update in chunk.values() if isinstance(update, dict)]
    if not any("messages" in update for update in updates):
        return None
    state: dict[str, Any] = {"messages": []}
    for update in updates:
        new = update.get("messages", [])
        state = {**state, **update, "messages": [*state["messages"], *(new if type(new) is list else [new])]}
    return state


def _last(events: Chunks, *keys: str) -> dict[str, Any]:
    """The latest value of each of these fields that some event has."""
    return {key: event[key] for key in keys for event in events if event.get(key)}


def _chat_completion(events: Chunks) -> dict[str, Any] | None:
    events = [event["chunk"] for event in events if event.get("type") == "chunk"] or events
    if not all("choices" in event for event in events):
        return None
    choices: dict[int, dict[str, Any]] = {}
    calls: dict[tuple[int, Any], dict[str, Any]] = {}
    for piece in (piece for event in events for piece in event["choices"] or ()):
        index, delta = piece.get("index") or 0, piece["delta"] or {}
        choice = choices.setdefault(index, {"message": {"role": "assistant", "content": None}})
        choice["finish_reason"] = piece.get("finish_reason") or choice.get("finish_reason")
        message = choice["message"]
        for key in ("content", "refusal", "reasoning_content"):
            _extend(message, key, delta.get(key))
        for part in delta.get("tool_calls") or ():
            place = index, part.get("index")
            # Some servers give every call the same index. A new id starts a new call.
            if place not in calls or (part.get("id") and part["id"] != calls[place]["id"]):
                calls[place] = {"id": part.get("id"), "type": "function", "function": {}}
                message.setdefault("tool_calls", []).append(calls[place])
            function, more = calls[place]["function"], part.get("function") or {}
            function["name"] = function.get("name") or more.get("name")
            _extend(function, "arguments", more.get("arguments"))
    ordered = [choices[index] for index in sorted(choices)]
    return {
        "object": "chat.completion",
        **_last(events, "model"),
        "choices": ordered,
        **_last(events, "usage"),
    }


def _extend(record: dict[str, Any], key: str, more: Any) -> None:
    """Add text to a field. Once a piece comes as blocks, the field is a list of blocks."""
    if not more:
        return
    so_far = record.get(key) or ""
    if isinstance(so_far, str) and isinstance(more, str):
        record[key] = so_far + more
    else:
        record[key] = [block for part in (so_far, more) for block in (part if type(part) is list else [part])]


def _openai_response(events: Chunks) -> Any:
    if not any(str(event.get("type")).startswith("response.") for event in events):
        return None
    ending = [event["response"] for event in events if event.get("type") in _RESPONSE_ENDINGS]
    if not ending:
        return UnreadableStream("stream that broke off before its response was complete")
    return {key: ending[-1].get(key) for key in ("object", "model", "status", "error", "output", "usage")}


def _anthropic_message(events: Chunks) -> Any:
    if events[0].get("type") != "message_start":
        return None
    if events[-1].get("type") != "message_stop":
        return UnreadableStream("stream that broke off before its message was complete")
    message, blocks = events[0]["message"], {}
    for event in events:
        if event["type"] == "content_block_start":
            blocks[event["index"]] = event["content_block"]
        elif event["type"] == "content_block_delta":
            for key in _ANTHROPIC_DELTAS:
                _extend(blocks[event["index"]], key, event["delta"].get(key))
        elif event["type"] == "message_delta":
            counts = {name: count for name, count in (event.get("usage") or {}).items() if count is not None}
            message = {**message, **event["delta"], "usage": {**(message.get("usage") or {}), **counts}}
    for block in blocks.values():
        if arguments := block.pop("partial_json", None):
            block["input"] = arguments
    return {**message, "content": list(blocks.values())}


def _gemini_response(events: Chunks) -> dict[str, Any] | None:
    if not any("candidates" in event for event in events):
        return None
    candidates = [candidate for event in events for candidate in event.get("candidates") or ()]
    if any(candidate.get("index") for candidate in candidates):
        return None  # Several answers at once.
    parts = [part for candidate in candidates for part in (candidate.get("content") or {}).get("parts") or ()]
    history = _last(events, "automatic_function_calling_history")
    if history:  # The SDK ran the tools, and the history has their calls.
        called = [index for index, part in enumerate(parts) if part.get("function_call")]
        parts = parts[called[-1] + 1 :] if called else parts
    kept = [{key: value for key, value in part.items() if value is not None} for part in parts]
    usage = _last(events, "usage_metadata", "usageMetadata", "model_version")
    return {"candidates": [{"content": {"role": "model", "parts": kept}}], **history, **usage}


def _ollama_message(events: Chunks) -> dict[str, Any] | None:
    if not all("done" in event and "message" in event for event in events):
        return None
    message = {"role": "assistant", "content": ""}
    for event in events:
        for key in ("content", "tool_calls"):
            _extend(message, key, event["message"].get(key))
    calls = [call for call in message.get("tool_calls", ()) if call]
    return {"message": {**message, "tool_calls": calls}}


_ASSEMBLERS: tuple[Callable[[Chunks], Any], ...] = (
    _chat_completion,
    _openai_response,
    _anthropic_message,
    _gemini_response,
    _ollama_message,
)
