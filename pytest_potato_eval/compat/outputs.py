"""Objects as the first release stored them: a dataclass with all of its fields, and others as their `str`."""

from __future__ import annotations

import ast
import re
from typing import Any

from pytest_potato_eval.outputs.objects import KIND, snapshot, unreadable

_OPAQUE_REPR = re.compile(r"<([\w.<>]+) object .*at 0x[0-9a-fA-F]+>|<(Response) \[\d{3}[^]]*\]>")
_KNOWN_REPR = re.compile(r"""(?:Prediction|CompletedProcess)\(.*\)|b(['"]).*\1""", re.DOTALL)
_ANY_REPR = re.compile(r"(?:namespace|[A-Z]\w*)\(\s*\w+=.*\)", re.DOTALL)


def upgraded(stored: Any) -> Any:
    """An object that the first release stored, in the form in which this release stores it."""
    is_repr = isinstance(stored, str) and _ANY_REPR.fullmatch(stored)
    return _from_repr(stored) if is_repr else _from_first_release(stored)


def guessed_type(stored: Any) -> str:
    """What can be told of the type of an object that the first release stored."""
    value = upgraded(stored)
    if isinstance(value, dict) and KIND in value:
        return str(value.get("type", value[KIND]))
    if isinstance(value, dict):
        return f"object with the fields {', '.join(list(value)[:5])}"
    return "list of objects" if isinstance(value, list) else "object that was stored as text"


def _from_first_release(value: Any) -> Any:
    if isinstance(value, str):
        if opaque := _OPAQUE_REPR.fullmatch(value):
            return unreadable(opaque[1] or "Response (of httpx or requests)")
        return _from_repr(value) if _KNOWN_REPR.fullmatch(value) else value
    if isinstance(value, list):
        return list(map(_from_first_release, value))
    if not isinstance(value, dict):
        return value
    if value.keys() >= {"output", "_state", "_new_message_index"}:
        messages, start = value["_state"]["message_history"], value["_new_message_index"]
        run = {"output": value["output"], "history": messages[:start], "messages": messages[start:]}
        return {KIND: "pydantic_ai.run", **run, "usage": value["_state"].get("usage")}
    if value.keys() >= {"final_output", "new_items", "context_wrapper"}:
        asked = value.get("input") or []
        history = [{"role": "user", "content": asked}] if isinstance(asked, str) else asked
        run = {"final_output": value["final_output"], "history": history, "new_items": value["new_items"]}
        return {KIND: "openai_agents.run", **run}
    return {key: _from_first_release(item) for key, item in value.items()}


def _from_repr(text: str) -> Any:
    """The fields in text such as `Prediction(answer='Lyon')`. It is parsed, and never run."""
    try:
        return snapshot(_evaluated(ast.parse(text, mode="eval").body))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return unreadable(text.partition("(")[0][:80])


def _evaluated(node: ast.expr) -> Any:
    if isinstance(node, ast.List | ast.Tuple):
        return list(map(_evaluated, node.elts))
    if isinstance(node, ast.Dict):
        return {
            str(key and _evaluated(key)): _evaluated(v) for key, v in zip(node.keys, node.values, strict=True)
        }
    if not isinstance(node, ast.Call):
        return ast.literal_eval(node)
    name = ast.unparse(node.func)
    if node.args:
        return unreadable(name)
    fields = {keyword.arg: _evaluated(keyword.value) for keyword in node.keywords}
    if name == "CompletedProcess":
        return {KIND: "process", "returncode": fields.get("returncode"), "stdout": fields.get("stdout")}
    return {KIND: "dspy.prediction", **fields} if name == "Prediction" else fields
