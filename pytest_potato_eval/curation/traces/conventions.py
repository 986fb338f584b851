"""What a span's attributes mean in the GenAI conventions (old and new), OpenInference and Langfuse."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pytest_potato_eval.curation.traces.spans import Record, decoded, first, number, text

Events = Sequence[tuple[str, Record]]

_KIND_KEYS = ("gen_ai.operation.name", "openinference.span.kind", "traceloop.span.kind", "llm.request.type")
_MODEL_CALLS = ("llm", "chat", "text_completion", "generate_content", "completion", "generation")
_TOOL_NAME = ("gen_ai.tool.name", "tool.name", "ai.toolCall.name")
_ROLE_EVENTS = {f"gen_ai.{role}.message": role for role in ("system", "user", "assistant", "tool")}
_DETAILS_EVENT = "gen_ai.client.inference.operation.details"
# Where a span may keep each side, best first: whole values, then the prefixes of numbered messages.
_INPUTS = (
    ("langfuse.observation.input", "gen_ai.tool.call.arguments", "gen_ai.input.messages"),
    ("llm.input_messages", "gen_ai.prompt"),
    ("input.value", "traceloop.entity.input", "tool_arguments", "ai.toolCall.args"),
)
_OUTPUTS = (
    ("langfuse.observation.output", "gen_ai.tool.call.result", "gen_ai.output.messages"),
    ("llm.output_messages", "gen_ai.completion"),
    ("output.value", "traceloop.entity.output", "tool_response", "ai.toolCall.result"),
)


def span_fields(name: str | None, attributes: Record, events: Events) -> dict[str, Any]:
    """The fields of a `TraceSpan` that attributes and events give."""
    tree = _nested(attributes)
    for event, fields in events:
        if event == _DETAILS_EVENT:
            tree = _nested({**fields, **attributes})
    kind = _kind(tree)
    inputs, outputs = _side(tree, _INPUTS, kind), _side(tree, _OUTPUTS, kind)
    if kind == "tool":
        name = _at(tree, *_TOOL_NAME, "traceloop.entity.name") or name
    said = [_event_message(fields, _ROLE_EVENTS[event]) for event, fields in events if event in _ROLE_EVENTS]
    chosen = [_event_message(fields, "assistant") for event, fields in events if event == "gen_ai.choice"]
    if kind == "tool":  # Its events hold the arguments and the result, as the content of messages.
        said, chosen = ([decoded(message.get("content")) for message in side] for side in (said, chosen))
    call_id = _at(tree, "gen_ai.tool.call.id", "tool_call.id", "tool.id", "ai.toolCall.id")
    return {
        "kind": kind,
        "name": str(name) if name else None,
        "inputs": inputs if inputs is not None or not said else said[0] if kind == "tool" else said,
        "outputs": outputs if outputs is not None else next(iter(chosen), None),
        "call_id": None if call_id is None else str(call_id),
        "scores": _scores(events) or None,
    }


def _kind(tree: Record) -> str:
    named = [str(value).lower() for key in _KIND_KEYS if (value := _at(tree, key))]
    if (observed := _at(tree, "langfuse.observation.type")) not in (None, "span"):  # "span" is its default.
        named.append(str(observed).lower())
    if "tool" in named or "execute_tool" in named or (not named and _at(tree, *_TOOL_NAME)):
        return "tool"
    is_model = not named and _at(tree, "gen_ai.request.model", "llm.model_name")
    return "llm" if is_model or any(kind in _MODEL_CALLS for kind in named) else "step"


def _side(tree: Record, places: tuple[tuple[str, ...], ...], kind: str) -> Any:
    whole, numbered, plain = (decoded(_at(tree, *keys)) for keys in places)
    if whole is not None:
        return whole
    if kind != "llm" and plain is not None:  # OpenInference numbers only the first message of a chain.
        return plain
    if messages := [_message(entry) for entry in _entries(numbered)]:
        return messages
    return plain if plain is not None else numbered if isinstance(numbered, str) else None


def _nested(attributes: Record) -> dict[str, Any]:
    """`{"a.0.b": 1}` as `{"a": {"0": {"b": 1}}}`. Some exports come nested already."""
    tree: dict[str, Any] = {}
    # Shortest first, so that `a` wins if both `a` and `a.b` are set.
    for key in sorted(attributes, key=len):
        *path, leaf = key.split(".")
        branch: Any = tree
        for part in path:
            branch = branch.setdefault(part, {}) if isinstance(branch, dict) else None
        if isinstance(branch, dict) and attributes[key] is not None:
            branch[leaf] = attributes[key]
    return tree


def _at(tree: Any, *keys: str) -> Any:
    for key in keys:
        found = tree
        for part in key.split("."):
            found = found.get(part) if isinstance(found, dict) else None
        if found not in (None, ""):
            return found
    return None


def _entries(value: Any) -> list[Record]:
    """The objects in a list, or in an object whose keys are their positions."""
    if isinstance(value, dict):
        positions = [key for key in value if key.isdecimal()]
        value = [value[key] for key in sorted(positions, key=lambda key: (len(key), key))]
    return [_nested(entry) for entry in value if isinstance(entry, dict)] if isinstance(value, list) else []


def _message(entry: Record) -> dict[str, Any]:
    fields = entry["message"] if isinstance(entry.get("message"), dict) else entry
    calls = [call.get("tool_call", call) for call in _entries(fields.get("tool_calls"))]
    if name := fields.get("function_call_name"):
        calls.append({"name": name, "arguments": fields.get("function_call_arguments_json")})
    elif fields.get("function_call"):
        calls.append(fields["function_call"])
    parts = [_at(part, "message_content.text") for part in _entries(fields.get("contents"))]
    return {
        "role": fields.get("role") or "assistant",
        "content": fields.get("content") or "".join(str(part) for part in parts if part),
        "tool_calls": calls,
        "tool_call_id": fields.get("tool_call_id"),
    }


def _event_message(fields: Record, role: str) -> dict[str, Any]:
    """The message in an event of the conventions before 1.37. Instrumentations wrap it in several ways."""
    body = decoded(fields.get("gen_ai.event.content"))
    body = body if isinstance(body, dict) else fields
    inner = decoded(body.get("message"))
    if isinstance(inner, dict) and inner.keys() & {"role", "content", "tool_calls"}:
        body = inner
    content = first(body, "content", "message")
    blocks = decoded(content)
    return {
        "role": role,
        "content": blocks
        if isinstance(blocks, list) and all(isinstance(b, dict) for b in blocks)
        else content,
        "tool_calls": decoded(body.get("tool_calls")),
        "tool_call_id": body.get("id") if role == "tool" else None,
    }


def _scores(events: Events) -> dict[str, float]:
    results = (fields for event, fields in events if event == "gen_ai.evaluation.result")
    pairs = (
        (text(f, "gen_ai.evaluation.name"), number(f.get("gen_ai.evaluation.score.value"))) for f in results
    )
    return {name: value for name, value in pairs if name and value is not None}
