"""Converting any provider's messages to OpenAI chat messages.

Tool calls are found by the evaluators' own reader, so an imported trajectory holds what they would see. This
module adds what that reader does not need: where messages are in a payload, call ids, and the content blocks
that occur only in traces.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator
from typing import Any

from pytest_potato_eval.curation.traces.spans import TraceError, decoded
from pytest_potato_eval.errors import UnscorableError
from pytest_potato_eval.outputs.calls import ToolCall
from pytest_potato_eval.outputs.steps import HINTS_AT_CALLS, Said, read_item
from pytest_potato_eval.text import as_text, one_line

Message = dict[str, Any]

LIST_KEYS = ("messages", "conversation", "traj", "trajectory", "contents")
# The keys under which requests and responses hold messages.
# Only the first of several choices is the one that was used.
_PATHS = (*LIST_KEYS, "message", "output", "input")
_CHOICES = ("choices", "candidates", "generations")
_ITEM_SUFFIXES = ("_call", "_call_output", "reasoning")
_MEDIA = ("image", "image_url", "input_image", "input_audio", "input_file", "file", "document", "blob", "uri")
_REASONING = re.compile("reasoning|thinking|thought", re.IGNORECASE)


def messages_in(payload: Any) -> list[Message] | None:
    """The messages in a request, a response or an agent's state. None if it holds none."""
    items = _items(payload)
    return None if items is None else [message for item in items for message in _convert(item)]


def model_reply(outputs: Any) -> list[Message]:
    """What a model answered, even where only its text, its blocks or its calls were recorded."""
    if (messages := messages_in(outputs)) is not None:
        return messages
    if isinstance(outputs, dict) and list(outputs) == ["output"]:
        outputs = outputs["output"]
    if isinstance(outputs, dict) and outputs.keys() & {"tool_calls", "function_call"}:
        return messages_in({"role": "assistant", **outputs}) or []
    blocks = outputs if isinstance(outputs, list) else []
    if any(
        isinstance(block, dict) and block.get("type") in ("text", "tool_use", "tool-call") for block in blocks
    ):
        return messages_in({"role": "assistant", "content": blocks}) or []
    return [] if outputs in (None, "", {}, []) else [{"role": "assistant", "content": as_text(outputs)}]


def call_json(call: ToolCall, call_id: str | None) -> dict[str, Any]:
    arguments = call.unparsed or json.dumps(call.args, ensure_ascii=False)
    return {"id": call_id, "type": "function", "function": {"name": call.name, "arguments": arguments}}


def result_message(content: Any, call_id: str | None) -> Message:
    if isinstance(content, list) and content and all(isinstance(b, dict) and "text" in b for b in content):
        content = "".join(as_text(block["text"]) for block in content)
    return {"role": "tool", "tool_call_id": call_id, "content": "" if content is None else as_text(content)}


def _items(payload: Any) -> list[Any] | None:
    if isinstance(payload, list):
        if any(map(_is_message, payload)):
            return payload
        return _items(payload[0]) if len(payload) == 1 else None  # LangChain sends a batch of one.
    if not isinstance(payload, dict):
        return None
    if _is_message(payload):
        return [payload]
    for key in _CHOICES:
        choice = payload.get(key)
        while isinstance(choice, list) and choice:
            choice = choice[0]
        if isinstance(choice, dict):
            reply = choice.get("message") or choice.get("content") or {"content": choice.get("text") or ""}
            return [
                reply if not isinstance(reply, dict) or _is_message(reply) else {**reply, "role": "assistant"}
            ]
    return next(filter(None, (_items(payload.get(key)) for key in _PATHS)), None)


def _is_message(item: Any) -> bool:
    if isinstance(item, list):
        return len(item) == 2 and _role(item[0]) is not None
    if not isinstance(item, dict):
        return False
    kind = str(item.get("type"))
    if item.get("lc"):
        return "Message" in str(item.get("id"))
    if isinstance(item.get("role"), str) or _role(kind):
        return bool(item.keys() & {"content", "parts", "data", "tool_calls", "function_call"})
    return ("speaker" in item and "text" in item) or kind.endswith(_ITEM_SUFFIXES)


def _convert(item: Any) -> list[Message]:
    if isinstance(item, dict):
        if _is_tool_definition(item):
            return []
        item = _with_known_blocks(item)
    try:
        steps = read_item(item) if isinstance(item, dict | list) else None
    except UnscorableError as error:
        raise TraceError(str(error).rstrip(".")) from None
    if steps is None:
        raise TraceError(f"cannot read this as a message: {one_line(item, 80)}")
    said = [step for step in steps if isinstance(step, Said) and step.role != "tool"]
    calls = [step for step in steps if isinstance(step, ToolCall)]
    results = [step.content for step in steps if isinstance(step, Said) and step.role == "tool"]
    answered = list(map(result_message, results, _ids(item, _result_id, len(results))))
    role = (_role(said[0].role) if said else None) or "assistant"
    message: Message = {"role": role, "content": "".join(as_text(step.content) for step in said)}
    if isinstance(item, dict) and item.get("role") == "user" and _has_media(item):
        message = {"role": "user", "content": item.get("content") or item["parts"]}
    if calls:
        message["tool_calls"] = list(map(call_json, calls, _ids(item, _call_id, len(calls))))
    spoken = [message] if message["content"] or calls else []
    return [*spoken, *answered] if calls else [*answered, *spoken]


def _role(name: Any) -> str | None:
    """The role that a provider's word for one stands for, such as `human` or `AIMessage`."""
    steps = read_item([name, "-"])
    return steps[0].role if steps and isinstance(steps[0], Said) else None


def _has_media(item: Message) -> bool:
    blocks = item.get("content") or item.get("parts")
    return isinstance(blocks, list) and any(isinstance(b, dict) and b.get("type") in _MEDIA for b in blocks)


def _is_tool_definition(item: Message) -> bool:
    """Langfuse lists the tools on offer among a generation's messages, under the role of results."""
    content = item.get("content")
    return item.get("role") == "tool" and isinstance(content, dict) and content.get("type") == "function"


def _call_id(fields: Message) -> Any:
    is_call = "function" in fields or (fields.get("name") and fields.keys() & {"args", "arguments", "input"})
    return (fields.get("call_id") or fields.get("id")) if is_call else None


def _result_id(fields: Message) -> Any:
    return fields.get("tool_call_id") or fields.get("tool_use_id") or fields.get("call_id")


def _ids(item: Any, id_of: Callable[[Message], Any], count: int) -> list[str | None]:
    """The ids in an item, if it has exactly as many as are wanted. Gemini's calls have none."""
    found = list(dict.fromkeys(_walk(item, id_of))) if count else []
    return [*found] if len(found) == count else [None] * count


def _walk(value: Any, id_of: Callable[[Message], Any]) -> Iterator[str]:
    if isinstance(value, dict) and (found := id_of(value)):
        yield as_text(found)
    elif isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _walk(inner, id_of)


def _with_known_blocks(item: dict[str, Any]) -> dict[str, Any]:
    """Convert content blocks that the evaluators' reader does not know into ones that it does."""
    if item.get("finish_reason") == "tool_calls" and not item.get("tool_calls"):
        calls = decoded(item.get("content"))  # Koog writes a reply's calls as its text.
        if isinstance(calls, list) and all(isinstance(call, dict) and "function" in call for call in calls):
            return {**item, "content": "", "tool_calls": calls}
    changed = {
        key: list(map(_block, item[key])) for key in ("parts", "content") if isinstance(item.get(key), list)
    }
    blocks = (block for blocks in changed.values() for block in blocks if isinstance(block, dict))
    # A tool's own message is read as one result. As a user's, each of its blocks is read as one.
    has_results = item.get("role") == "tool" and any(block.get("type") == "tool_result" for block in blocks)
    return {**item, **changed, **({"role": "user"} if has_results else {})}


def _block(block: Any) -> Any:
    """The blocks of GenAI messages, Bedrock's Converse API and Vercel's AI SDK, in Anthropic's terms."""
    if not isinstance(block, dict):
        return block
    kind = block.get("type")
    if kind == "text" and "text" not in block:
        return {"type": "text", "text": block.get("content")}
    if kind in ("tool_call_response", "server_tool_call_response"):
        return _tool_result(block.get("id"), block.get("response", block.get("result", block.get(kind))))
    if kind == "server_tool_call" and kind in block:
        return _tool_use(block.get("id"), block.get("name"), block[kind])
    if kind == "tool-call":
        given = block.get("input", block.get("args"))
        return _tool_use(block.get("toolCallId"), block.get("toolName"), given)
    if kind == "tool-result":
        return _tool_result(block.get("toolCallId"), block.get("output", block.get("result")))
    if kind in ("blob", "uri"):
        return {**block, "type": "file"}
    if isinstance(use := block.get("toolUse"), dict):
        return _tool_use(use.get("toolUseId"), use.get("name"), use.get("input"))
    if isinstance(result := block.get("toolResult"), dict):
        return _tool_result(result.get("toolUseId"), result.get("content"))
    return _as_prose(block) or block


def _tool_use(call_id: Any, name: Any, given: Any) -> Message:
    return {"type": "tool_use", "id": call_id, "name": name, "input": given}


def _tool_result(call_id: Any, content: Any) -> Message:
    return {"type": "tool_result", "tool_use_id": call_id, "content": content}


def _as_prose(block: Message) -> Message | None:
    """A known block in place of an unknown one that is plainly reasoning or text, and so holds no call."""
    # A block with no type is named by its keys, unless it is Gemini's text, which may have a `thought`.
    label = str(block.get("type") or ("" if "text" in block else " ".join(block)))
    words = block.get("text", block.get("content"))
    if _REASONING.search(label):
        known: Message = {"type": "reasoning"}
    elif isinstance(words, str) and ("text" in label.lower() or block.keys() == {"type", "text"}):
        known = {"type": "text", "text": words}
    else:
        return None
    if any(HINTS_AT_CALLS.search(name.replace("-", "_")) for name in _names(block)):
        return None
    return known if read_item(block) is None else None


def _names(value: Any) -> Iterator[str]:
    """The keys and the types in a block, at any depth."""
    if isinstance(value, dict):
        yield from (*value, str(value.get("type")))
    if isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _names(inner)
