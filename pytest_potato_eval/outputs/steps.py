"""One message, item or content block of any provider, as steps: what was said and what was called."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pytest_potato_eval.outputs.calls import (
    NAME_KEYS,
    ToolCall,
    UnknownShapeError,
    call_from_fields,
    calls_from_text,
    is_tool_name,
)

Fields = Mapping[str, Any]


@dataclasses.dataclass(frozen=True)
class Said:
    """A step that is not a call. A tool's result has the role `tool`."""

    role: str
    content: Any


Step = ToolCall | Said

_ROLES = {
    **dict.fromkeys(("system", "developer"), "system"),
    **dict.fromkeys(("user", "human"), "user"),
    **dict.fromkeys(("assistant", "ai", "model", "agent"), "assistant"),
    **dict.fromkeys(("tool", "function"), "tool"),
}
_CALL_TYPES = {"tool_use", "server_tool_use", "mcp_tool_use", "tool_call", "server_tool_call"}
_CALL_TYPES |= {"function_call", "custom_tool_call", "mcp_call", "invalid_tool_call", "function", "custom"}
_TEXT_TYPES = {"text", "input_text", "output_text", "refusal"}
# Blocks and items that are known to hold no call.
_SILENT_TYPES = {"thinking", "redacted_thinking", "reasoning", "compaction", "document", "search_result"}
_SILENT_TYPES |= {"image", "image_url", "audio", "video", "file", "input_image", "input_audio", "input_file"}
_SILENT_TYPES |= {"mcp_list_tools", "mcp_approval_request", "mcp_approval_response"}
# Gemini's parts have no type. Its wire format and its SDK spell their fields differently.
_SILENT_PARTS = {"inlineData", "inline_data", "fileData", "file_data"}
_SILENT_PARTS |= {"thought", "thoughtSignature", "thought_signature"}
_UNTYPED_CALL_PARTS = ("function", "functionCall", "function_call", "functionResponse", "function_response")

_RUN_KEYS = ("messages", "conversation", "trajectory")  # What holds one is a run, whatever else it has.
_CALL_FIELDS = ("tool_calls", "invalid_tool_calls", "function_call")
_READ_FIELDS = {*_CALL_FIELDS, "tool_call_chunks", "tool_call_id"}
HINTS_AT_CALLS = re.compile(
    r"(?:^|_)(?:tool|function|action|call)s?(?![a-z])|(?:Tool|Function|Action|Call)s?(?![a-z])"
)


def fields_of(value: Any) -> Fields | None:
    """The fields of a mapping, an SDK object or any other record. None for anything else."""
    if isinstance(value, Mapping):
        return value
    if isinstance(value, str | bytes | int | float | list | tuple | type | None):
        return None
    if hasattr(value, "conversation") and isinstance(value.conversation, list | tuple):
        return {"conversation": value.conversation}
    if callable(getattr(value, "model_dump", None)):
        return fields_of(value.model_dump())
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if callable(getattr(type(value), "to_dict", None)):
        return fields_of(type(value).to_dict(value))
    return getattr(value, "__dict__", None)


def _record(value: Any, what: str) -> Fields:
    fields = fields_of(value)
    if fields is None:
        raise UnknownShapeError(what, value)
    return fields


def read_item(item: Any) -> Sequence[Step] | None:
    """The steps in one item of a trajectory, or None if it is not a message, a block or a call."""
    if isinstance(item, str):
        return [ToolCall(item)] if is_tool_name(item) else calls_from_text(item)
    if isinstance(item, list | tuple):  # LangChain's ("user", "text")
        is_pair = len(item) == 2 and role_named(item[0])
        return _message({"role": item[0], "content": item[1]}) if is_pair else None
    fields = fields_of(item)
    if fields is None or any(isinstance(fields.get(key), list | tuple) for key in _RUN_KEYS):
        return None
    if fields.get("kind") in ("request", "response") and isinstance(fields.get("parts"), list | tuple):
        return [step for part in fields["parts"] for step in _pydantic_ai_part(_record(part, "a part"))]
    return _read_fields(fields)


def _read_fields(fields: Fields) -> Sequence[Step] | None:
    if "raw_item" in fields:  # The OpenAI Agents SDK wraps the items of the Responses API.
        return [] if fields.get("type") == "tool_approval_item" else read_item(fields["raw_item"])
    if fields.get("lc") and "kwargs" in fields:
        path = fields.get("id")  # It ends in the name of the message's class.
        kind = path[-1] if isinstance(path, list) and path else None
        return read_item({"type": kind, **_record(fields["kwargs"], "a LangChain message")})
    if role_named(fields.get("type")) and isinstance(fields.get("data"), Mapping):
        return _message({**fields["data"], "type": fields["type"]})
    if "speaker" in fields:
        return _turn(fields)
    if fields.get("role") or "parts" in fields or (role_named(fields.get("type")) and "content" in fields):
        return _message(fields)
    if "type" not in fields and any(isinstance(fields.get(key), str) for key in (*NAME_KEYS, "function")):
        return None if _names_a_record(fields) else [_call(fields)]
    if "type" not in fields and not any(map(fields.get, _UNTYPED_CALL_PARTS)):
        return None  # Outside a message, {"text": ...} is an answer and says nothing of calls.
    return _block(fields, "assistant")


def _pydantic_ai_part(part: Fields) -> list[Step]:
    kind = str(part.get("part_kind"))
    if kind.endswith("tool-call"):
        return [call_from_fields({"name": part.get("tool_name"), "args": part.get("args")})]
    if kind.endswith("tool-return") or (kind.startswith("retry") and part.get("tool_name")):
        return [Said("tool", part.get("content"))]
    if "call" in kind:
        raise UnknownShapeError("a part of a message", kind)
    role = {"system-prompt": "system", "user-prompt": "user", "text": "assistant"}.get(kind)
    return [Said(role, part.get("content"))] if role else []


def _names_a_record(fields: Fields) -> bool:
    """A named run that holds its steps, or a tool's definition, is not a call."""
    return "tool_calls" in fields or ("description" in fields and "parameters" in fields)


def role_named(name: Any) -> str | None:
    """Which of system, user, assistant and tool a provider's name for a role means."""
    if not isinstance(name, str):
        return None
    return _ROLES.get(name.lower().removesuffix("chunk").removesuffix("message"))


def _message(fields: Fields) -> list[Step]:
    named = fields.get("role") or fields.get("type") or "assistant"
    role = role_named(named)
    if role is None:
        raise UnknownShapeError("a message's role", named)
    content = fields.get("content") or fields.get("parts") or fields.get("blocks")
    if role == "tool":
        return [Said(role, content)]
    listed = _listed_calls(fields) or _listed_calls(fields_of(fields.get("additional_kwargs")) or {})
    if role == "assistant" and not listed:
        _refuse_hidden_calls(fields)
    inline = list(_content(content, role))
    if fields.get("content") and fields.get("parts"):
        inline += [step for step in _content(fields["parts"], role) if isinstance(step, ToolCall)]
    # LangChain lists a call and also keeps the provider's block for it.
    names = {call.name for call in listed}
    return [*(step for step in inline if not (isinstance(step, ToolCall) and step.name in names)), *listed]


def _refuse_hidden_calls(fields: Fields) -> None:
    """Raise if a message may hold tool calls in a field that we cannot read."""
    hinted = any(
        value and key not in _READ_FIELDS and HINTS_AT_CALLS.search(str(key)) for key, value in fields.items()
    )
    if hinted or not fields.keys() & {"content", "parts", "blocks", "refusal", *_CALL_FIELDS}:
        raise UnknownShapeError("an assistant's message", fields)


def _listed_calls(fields: Fields) -> list[ToolCall]:
    calls: list[ToolCall] = []
    for value in filter(None, map(fields.get, _CALL_FIELDS)):
        calls += map(_call, value if isinstance(value, list | tuple) else [value])
    return calls


def _call(value: Any) -> ToolCall:
    if isinstance(value, str) and is_tool_name(value):
        return ToolCall(value)
    fields = _record(value, "a tool call")
    for key in ("function", "custom", "tool_call"):  # OpenAI's two kinds; Azure's older form
        if (inner := fields_of(fields.get(key))) is not None:
            if "description" in inner and "parameters" in inner:
                raise UnknownShapeError("a tool's definition as a call", inner)
            return _call(inner)
    if isinstance(fields.get("function"), str):
        fields = {"name" if key == "function" else key: item for key, item in fields.items()}
    return call_from_fields(fields)


def _content(content: Any, role: str) -> Iterator[Step]:
    for block in content if isinstance(content, list | tuple) else [content]:
        if isinstance(block, str | int | float):
            yield Said(role, block)
        elif block is not None:
            fields = _record(block, "a block of a message")
            steps = _block(fields, role)
            if steps is None and role == "assistant":
                raise UnknownShapeError("a block of a message", fields.get("type", fields))
            yield from [Said(role, fields)] if steps is None else steps


def _block(fields: Fields, role: str) -> list[Step] | None:
    """A content block or a Responses item."""
    kind = fields.get("type") or fields.get("block_type")  # The second is LlamaIndex's.
    if not isinstance(kind, str):
        return _gemini_part({key: value for key, value in fields.items() if value is not None}, role)
    if kind in _CALL_TYPES:
        return [_call(fields)]
    if kind in _TEXT_TYPES:
        return [Said(role, fields.get("text") or fields.get("refusal") or "")]
    if kind.endswith(("tool_result", "_call_output", "tool_search_output")):
        result = next((fields[key] for key in ("content", "output", "tool_result") if key in fields), None)
        return [Said("tool", result)]
    if kind.endswith("_call"):  # A tool that the provider hosts, such as web_search_call.
        given = {key: fields[key] for key in ("action", "queries", "code", "operation") if fields.get(key)}
        arguments = given.get("action", given)
        return [call_from_fields({"name": kind.removesuffix("_call"), "args": arguments})]
    return [] if kind in _SILENT_TYPES else None


def _gemini_part(part: Fields, role: str) -> list[Step] | None:
    if call := part.get("functionCall") or part.get("function_call"):
        return [_call(call)]
    if "function" in part:  # An OpenAI call without its type, as Ollama sends it.
        return [_call(part)]
    if result := part.get("functionResponse") or part.get("function_response"):
        return [Said("tool", _record(result, "a function's response").get("response"))]
    if not part or part.keys() - _SILENT_PARTS - {"text"}:
        return None
    return [Said(role, part["text"])] if "text" in part and not part.get("thought") else []


def _turn(fields: Fields) -> Sequence[Step]:
    """A turn of a conversation in Potato's form, where the speaker says whether the text is a call."""
    speaker, text = str(fields["speaker"]), fields.get("text")
    words = set(re.findall(r"[a-z]+", speaker.lower()))
    if listed := _listed_calls(fields):
        return [*([Said(speaker, text)] if text else []), *listed]
    if words & {"action", "call"} and not words & {"result", "output", "response"}:
        steps = read_item(text.strip() if isinstance(text, str) else text)
        if not steps:
            raise UnknownShapeError(f"the call made by {speaker!r}", text)
        return steps
    if not isinstance(text, str):
        raise UnknownShapeError("a turn that has no text", fields)
    _refuse_hidden_calls({**fields, "content": text})
    if words & {"tool", "observation"}:
        return [Said("tool", text)]
    calls = calls_from_text(text) if words <= {"agent", "assistant"} else None
    return calls or [Said(speaker, text)]
