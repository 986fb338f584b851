"""Reading a trajectory in any format as a list of steps.

An unknown format is an error. Treating it as "no tool calls" would give a wrong score.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pytest_potato_eval.errors import UnscorableError
from pytest_potato_eval.outputs.calls import ToolCall, UnknownShapeError
from pytest_potato_eval.outputs.objects import json_or_text
from pytest_potato_eval.outputs.steps import HINTS_AT_CALLS, Fields, Said, Step, fields_of, read_item

# Keys under which a record holds its trajectory. The general ones count only when no other is there.
_WRAPPERS = (
    "messages",
    "conversation",
    "trajectory",
    "traj",
    "contents",
    "tool_calls",
    "tools_called",
    "expected_tool_calls",
    "expected_tools",
    "expected_trajectory",
)
_GENERAL_WRAPPERS = ("output", "outputs", "response", "message", "steps", "actions", "calls")
_DEFINITIONS = ("tools", "functions", "tool_definitions", "available_tools")
_MAX_NESTING = 20


def read_steps(trajectory: Any) -> list[Step]:
    steps = _read(_decoded(trajectory), 0)
    if not _calls(steps) and any(isinstance(step, Said) and step.role == "tool" for step in steps):
        raise UnscorableError("the trajectory has results of tools but no calls that can be read.")
    return steps


def _calls(steps: list[Step]) -> list[ToolCall]:
    return [step for step in steps if isinstance(step, ToolCall)]


def _decoded(value: Any) -> Any:
    """A trajectory from a spreadsheet's cell is JSON text."""
    may_be_json = isinstance(value, str) and value.lstrip().startswith(("[", "{"))
    return json_or_text(value) if may_be_json else value


def _read(value: Any, depth: int) -> list[Step]:
    if depth > _MAX_NESTING:
        raise UnscorableError("the trajectory holds itself or is nested too deep.")
    if isinstance(value, list | tuple):
        return _read_list(value, depth)
    fields = fields_of(value)
    if fields is None:
        raise UnknownShapeError("this as messages or tool calls", value)
    steps = read_item(fields)
    return _read_record(fields, depth) if steps is None else list(steps)


def _read_list(items: Sequence[Any], depth: int) -> list[Step]:
    if items and all(isinstance(item, dict) and _is_exchange(item) for item in items):
        return _read_exchanges(items, depth)
    steps: list[Step] = []
    for item in items:
        found = read_item(item)
        if found is None and fields_of(item) is None:
            raise UnknownShapeError("this as a message, a call or a tool's name", item)
        steps.extend(_read(item, depth + 1) if found is None else found)
    return steps


def _read_record(fields: Fields, depth: int) -> list[Step]:
    """A provider's response, or a record that holds a trajectory under one of the usual keys."""
    if _is_exchange(fields):
        return _read_exchanges([fields], depth)
    for key, inner in (("choices", "message"), ("candidates", "content")):  # OpenAI; Gemini
        if isinstance(fields.get(key), list) and fields[key]:
            # Where Gemini's SDK runs the tools itself, the calls are not in the final message.
            earlier = fields.get("automatic_function_calling_history") or []
            return _read(earlier, depth + 1) + _read((fields_of(fields[key][0]) or {}).get(inner), depth + 1)
    keys = [key for key in _WRAPPERS if fields.get(key) is not None]
    keys = keys or [key for key in _GENERAL_WRAPPERS if _is_structure(fields.get(key))]
    if not keys:
        raise UnknownShapeError("this as messages or tool calls", fields)
    readings = {key: _read(_decoded(fields[key]), depth + 1) for key in keys}
    with_calls = [key for key, steps in readings.items() if _calls(steps)]
    if any(_calls(readings[key]) != _calls(readings[with_calls[0]]) for key in with_calls[1:]):
        raise UnscorableError(f"{' and '.join(with_calls)} hold different calls.")
    unread = [key for key in fields if key not in keys and _may_hold_calls(key, fields[key])]
    if unread and not with_calls:
        raise UnscorableError(f"{keys[0]} holds no calls, but {unread[0]} may.")
    return readings[(with_calls or keys)[0]]


def _may_hold_calls(key: Any, value: Any) -> bool:
    is_hinted = HINTS_AT_CALLS.search(str(key)) or str(key).endswith("steps")
    return bool(is_hinted and key not in _DEFINITIONS and isinstance(value, list | tuple) and value)


def _is_structure(value: Any) -> bool:
    return isinstance(value, list | tuple) or fields_of(value) is not None


def _is_exchange(fields: Fields) -> bool:
    return _is_structure(fields.get("request")) and _is_structure(fields.get("response"))


def _read_exchanges(exchanges: Sequence[Fields], depth: int) -> list[Step]:
    """Read recorded request and response pairs. The last request repeats all the earlier messages."""
    request = fields_of(exchanges[-1]["request"]) or {}
    history = request.get("input", request)  # The Responses API's name for it.
    steps: list[Step] = [Said("user", history)] if isinstance(history, str) else _read(history, depth + 1)
    remaining = iter(_calls(steps))
    for exchange in exchanges[:-1]:
        if not all(call in remaining for call in _calls(_read(exchange["response"], depth + 1))):
            raise UnscorableError("the last request does not repeat the calls of the responses before it.")
    return [*steps, *_read(exchanges[-1]["response"], depth + 1)]


def dspy_react_steps(fields: dict[str, Any], has_history: bool) -> list[Any] | None:
    """The calls and results of dspy.ReAct as chat messages, less the call with which it finishes."""
    events: list[tuple[Any, Any, Any]] = []
    if has_history and isinstance(fields.get("history"), dict):
        for event in fields["history"].get("messages", ()):
            made = event.get("tool_calls") or {}
            results = (made.get("tool_call_results") or {}).get("tool_call_results", ())
            by_id = {result.get("call_id"): result.get("value") for result in results}
            events += [(c["name"], c["args"], by_id.get(c.get("id"))) for c in made.get("tool_calls", ())]
    elif isinstance(steps := fields.get("trajectory"), dict):
        numbers = [key.removeprefix("tool_name_") for key in steps if key.startswith("tool_name_")]
        events = [
            (steps[f"tool_name_{n}"], steps.get(f"tool_args_{n}"), steps.get(f"observation_{n}"))
            for n in numbers
        ]
    elif isinstance(fields.get("tool_calls"), dict):
        return [
            {"name": call["name"], "args": call["args"]}
            for call in fields["tool_calls"].get("tool_calls", ())
        ]
    else:
        return None
    return [
        step
        for name, args, result in events
        if name != ("submit" if has_history else "finish")
        for step in ({"name": name, "args": args}, {"role": "tool", "content": result})
    ]
