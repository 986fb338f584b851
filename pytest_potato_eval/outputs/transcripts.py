"""Finding the assistant's reply in chat messages, in the JSON of any provider or framework.

This module is more lenient than `steps`. A block of an unknown kind may hide a tool call, which `steps` must
refuse, but it cannot change the reply's text.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import Any

from pytest_potato_eval.outputs.steps import role_named

_BODIES = {"content", "parts", "blocks", "tool_calls", "function_call"}
_TEXT_KINDS = {"text", "output_text", "input_text", "refusal"}
_THINKING_WORDS = ("think", "thought", "reason")
_RESULT_ENDINGS = ("tool_result", "_output", "tool-return", "retry-prompt", "retry-feedback")
_CALL_ENDINGS = ("tool_use", "_call", "tool-call")
_GEMINI_CALLS = ("function_call", "functionCall")
_GEMINI_RESULTS = ("function_response", "functionResponse", "code_execution_result", "codeExecutionResult")
# What pydantic-ai and LangChain answer to the tool through which a model hands over its structured answer.
_ANSWER_RECEIPTS = ("Final result processed.", "Returning structured response:")


class Message:
    """One message, or one item of OpenAI's Responses API. `role` is None if the value is neither."""

    def __init__(self, value: Any) -> None:
        self.fields = fields = _unwrapped(value)
        self.role = _role(fields)
        body = next((fields[key] for key in ("content", "parts", "blocks") if fields.get(key)), None)
        if "speaker" in fields:
            body = fields.get("text")
        self.blocks: list[Any] = body if isinstance(body, list) else [] if body is None else [body]

    @property
    def text(self) -> str:
        """The message's text after its last tool result, without thinking blocks."""
        return blocks_text(self.blocks) or str(self.fields.get("refusal") or "")

    @property
    def calls_tools(self) -> bool:
        listed = self.fields.get("tool_calls") or self.fields.get("function_call")
        kinds = [_kind(block) for block in (self.fields, *self.blocks)]
        # A tool that the provider runs is answered within the message.
        return bool(listed) or kinds.count("call") > kinds.count("result")


def _unwrapped(value: Any) -> dict[str, Any]:
    if isinstance(value, list) and len(value) == 2 and role_named(value[0]):  # LangChain's ("user", "text")
        return {"role": value[0], "content": value[1]}
    if not isinstance(value, dict):
        return {}
    if isinstance(value.get("raw_item"), dict):  # The OpenAI Agents SDK
        return _unwrapped(value["raw_item"])
    if value.get("lc") and isinstance(value.get("kwargs"), dict) and isinstance(value.get("id"), list):
        return {"type": "".join(map(str, value["id"][-1:])), **value["kwargs"]}
    if role_named(value.get("type")) and isinstance(value.get("data"), dict):
        return {**value["data"], "type": value["type"]}
    return value


def _role(fields: dict[str, Any]) -> str | None:
    if "speaker" in fields and "text" in fields:
        speaker = str(fields["speaker"]).lower()
        if speaker in ("agent", "assistant") or "answer" in speaker:
            return "assistant"
        return role_named(speaker) or ("tool" if speaker.startswith(("agent", "environment")) else None)
    parts = fields.get("parts")
    if fields.get("kind") in ("request", "response") and isinstance(parts, list):  # pydantic-ai
        role: str | None = "assistant" if fields["kind"] == "response" else "user"
    elif not _BODIES.isdisjoint(fields):
        role = role_named(fields.get("role") or fields.get("type"))
    else:
        role = None
    if role is None and "type" in fields and not {"call_id", "id"}.isdisjoint(fields):
        return {"call": "assistant", "thinking": "assistant", "result": "tool"}.get(_kind(fields))
    body = parts or fields.get("content")
    # Anthropic, Gemini and pydantic-ai send a tool's result as the user.
    if role == "user" and isinstance(body, list) and any(_kind(block) == "result" for block in body):
        return "tool"
    return role


def _kind(block: Any) -> str:
    """A content block's kind: text, thinking, call, result or other."""
    if not isinstance(block, dict):
        return "text"
    name = str(block.get("type") or block.get("part_kind") or block.get("block_type") or "")
    if block.get("thought") is True or any(word in name for word in _THINKING_WORDS):
        return "thinking"
    if name.endswith(_RESULT_ENDINGS) or any(map(block.get, _GEMINI_RESULTS)):
        return "result"
    if name.endswith(_CALL_ENDINGS) or any(map(block.get, _GEMINI_CALLS)):
        return "call"
    return "text" if name in _TEXT_KINDS or (not name and isinstance(block.get("text"), str)) else "other"


def blocks_text(blocks: Sequence[Any]) -> str:
    texts: list[str] = []
    for block in blocks:
        kind = _kind(block)
        if kind == "result":
            texts.clear()
        elif kind == "text" and isinstance(block, dict):
            texts.append(str(next((block[k] for k in ("text", "refusal", "content") if block.get(k)), "")))
        elif kind == "text" and block is not None:
            texts.append(str(block))
    return "".join(texts)


def is_blocks(value: list[Any]) -> bool:
    """Whether a list is the content of one message."""
    is_content = all(_is_block(item) or (isinstance(item, dict) and _kind(item) == "text") for item in value)
    return is_content and any(map(_is_block, value))


def _is_block(block: Any) -> bool:
    if not isinstance(block, dict) or not block.keys() & {"type", "part_kind", "block_type", "thought"}:
        return False
    kind = _kind(block)
    return bool(block.keys() & {"text", "part_kind"}) if kind == "text" else kind != "other"


def as_transcript(value: Any) -> list[Message] | None:
    """The messages in a list that ends in one, or None for any other value."""
    if not isinstance(value, list) or not value:
        return None
    last = Message(value[-1])
    if last.role is None:
        return None
    messages = [*map(Message, value[:-1]), last]
    # A pair such as ["user", "admin"] may be plain data, so pairs count only among other messages.
    return None if isinstance(value[-1], list) and not all(m.role for m in messages) else messages


def assistant_turns(messages: Sequence[Message]) -> list[str]:
    """What the assistant said to the user. Words that only lead up to a tool call are not a turn."""
    return [m.text for m in messages if m.role == "assistant" and m.text and not m.calls_tools]


def answer_tools(messages: Sequence[Message]) -> set[str]:
    """The names of the tools that only hand over a structured answer."""
    return {name for message in messages for name, _ in _receipts(message)}


def handed_over(messages: Sequence[Message]) -> Any:
    """The structured answer, if the run ends by passing it to a final-result tool. Otherwise None."""
    if len(messages) < 2:
        return None
    caller = messages[-2]
    for _, call_id in _receipts(messages[-1]):
        for call in (*caller.blocks, *(caller.fields.get("tool_calls") or ())):
            is_call = isinstance(call, dict) and "args" in call
            if is_call and call_id in (call.get("tool_call_id"), call.get("id")):
                return json.loads(call["args"]) if isinstance(call["args"], str) else call["args"]
    return None


def _receipts(message: Message) -> Iterator[tuple[str, Any]]:
    """Yield the tool name and call id of each result that only acknowledges a structured answer."""
    for result in (message.fields, *message.blocks) if message.role == "tool" else ():
        if isinstance(result, dict) and str(result.get("content")).startswith(_ANSWER_RECEIPTS):
            yield str(result.get("tool_name") or result.get("name")), result.get("tool_call_id")
