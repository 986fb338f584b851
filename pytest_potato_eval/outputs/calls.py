"""One tool call, and the ways that its name and arguments are written."""

from __future__ import annotations

import ast
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pytest_potato_eval.errors import UnscorableError
from pytest_potato_eval.jsonvalues import to_json_value
from pytest_potato_eval.text import one_line, shown

NAME_KEYS = ("name", "tool", "tool_name")
_ARGUMENT_KEYS = (
    "args",
    "arguments",
    "kwargs",
    "tool_kwargs",
    "input",
    "tool_input",
    "input_parameters",
    "parameters",
    "params",
)
# What a call with no arguments may still carry. Any other field might be its arguments, under another name.
_LABELS = {
    *NAME_KEYS,
    *_ARGUMENT_KEYS,
    "id",
    "call_id",
    "tool_call_id",
    "type",
    "index",
    "status",
    "unparsed",
}
_LABELS |= {"output", "result", "error"}

_NAME = r"[^\W\d][\w.:/-]*"
_CALL_START = re.compile(rf"[\s,;]*({_NAME})\(")
_TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|(?<!\w)'(?:\\.|[^'\\])*'|[][(){},"]""", re.DOTALL)
_KEYWORD = re.compile(r"([\w.-]+)\s*=(?!=)(.*)", re.DOTALL)


class UnknownShapeError(UnscorableError):
    """Part of a trajectory has an unknown format. It may hold tool calls, so it cannot be skipped."""

    def __init__(self, what: str, value: Any) -> None:
        if isinstance(value, Mapping):
            found = f"a mapping with the keys {one_line(', '.join(map(str, value)), 120) or '(none)'}"
        elif isinstance(value, str | int | float | None):
            found = shown(value)
        else:
            found = f"a {type(value).__name__}"
        super().__init__(f"cannot read {what}: {found}.")


@dataclass(frozen=True)
class ToolCall:
    """One call of a tool by an agent.

    Args:
        name: The tool's name.
        args: The arguments by name. Empty if they could not be parsed.
        unparsed: The raw text of arguments that could not be parsed, or else None.
    """

    name: str
    args: dict[str, Any] = field(default_factory=dict)
    unparsed: str | None = None

    def __str__(self) -> str:
        pairs = ", ".join(f"{name}={shown(value)}" for name, value in self.args.items())
        return f"{one_line(self.name, 80)}({one_line(self.unparsed or pairs, 120)})"


def call_from_fields(fields: Mapping[str, Any]) -> ToolCall:
    """A call from its name and arguments, under any of their usual keys."""
    name = next((fields[key] for key in NAME_KEYS if fields.get(key)), None)
    if not isinstance(name, str):
        raise UnknownShapeError("a tool call that has no name", fields)
    if fields.get("unparsed"):
        return ToolCall(name, {}, str(fields["unparsed"]))
    key = next((key for key in _ARGUMENT_KEYS if fields.get(key) is not None), None)
    if key is None:
        if any(value is not None and label not in _LABELS for label, value in fields.items()):
            raise UnknownShapeError(f"the arguments of {name}", fields)
        return ToolCall(name)
    call = _with_arguments(name, fields[key])
    if call.unparsed and key.endswith("input") and not call.unparsed.lstrip().startswith("{"):
        return ToolCall(name, {"input": fields[key]})  # A tool that takes free text.
    return call


def _with_arguments(name: str, arguments: Any) -> ToolCall:
    value = to_json_value(arguments)
    for _ in range(2):  # Some gateways encode the JSON twice.
        if isinstance(value, str):
            value = _literal(value) if value.strip() else None
    if isinstance(value, dict | None):
        return ToolCall(name, value or {})
    return ToolCall(name, {}, arguments if isinstance(arguments, str) else json.dumps(value))


def is_tool_name(text: str) -> bool:
    return re.fullmatch(_NAME, text) is not None


def calls_from_text(text: str) -> list[ToolCall] | None:
    """The calls in text such as `search({"q": 1})` or `search(q=1)`, or None if it is anything else."""
    calls: list[ToolCall] = []
    position, text = 0, text.strip().strip("`").rstrip(";")
    while position < len(text):
        start = _CALL_START.match(text, position)
        if not start:
            return None
        pieces, position = _split_arguments(text, start.end())
        if pieces is None:
            return [*calls, ToolCall(start[1], {}, text[start.end() :] or "(")]
        calls.append(_from_pieces(start[1], pieces))
    return calls or None


def _split_arguments(text: str, start: int) -> tuple[list[str] | None, int]:
    """The arguments up to the closing bracket, and where that ends; None if they are cut off."""
    pieces, depth = [], 0
    for token in _TOKEN.finditer(text, start):
        mark = token[0]
        if mark == '"':
            break
        if depth == 0 and mark in (",", ")"):
            pieces.append(text[start : token.start()].strip())
            start = token.end()
            if mark == ")":
                return [piece for piece in pieces if piece], start
        elif mark in ("(", "[", "{"):
            depth += 1
        elif mark in (")", "]", "}"):
            depth -= 1
    return None, len(text)


def _from_pieces(name: str, pieces: list[str]) -> ToolCall:
    if len(pieces) == 1 and pieces[0].startswith("{"):
        return _with_arguments(name, pieces[0])
    args = {}
    for index, piece in enumerate(pieces):
        keyword = _KEYWORD.fullmatch(piece)
        key, text = (keyword[1], keyword[2].strip()) if keyword else (f"arg{index}", piece)
        args[key] = _literal(text)
    return ToolCall(name, args)


def _literal(text: str) -> Any:
    """The value of JSON or of a Python literal, else the text itself."""
    try:
        return to_json_value(json.loads(text, strict=False))
    except (ValueError, RecursionError):
        pass
    try:
        return to_json_value(ast.literal_eval(text.strip()))
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return text
