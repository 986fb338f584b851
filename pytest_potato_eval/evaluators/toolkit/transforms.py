"""Applying the steps of a promptfoo transform to an output, as JavaScript would."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.evaluators.toolkit.answers import field_of, single
from pytest_potato_eval.evaluators.toolkit.patterns import find_all
from pytest_potato_eval.files.jsonrows import parse_json
from pytest_potato_eval.files.promptfoo_assertions import SPACES, Pattern, Step
from pytest_potato_eval.outputs.objects import is_framework, snapshot
from pytest_potato_eval.outputs.reading import NoAnswerError, read
from pytest_potato_eval.text import shown

_OF_TEXT: dict[str, Callable[..., Any]] = {
    "trim": lambda text: text.strip(SPACES),
    "trimStart": lambda text: text.lstrip(SPACES),
    "trimEnd": lambda text: text.rstrip(SPACES),
    "toLowerCase": str.lower,
    "toUpperCase": str.upper,
    "split": str.split,
    "replace": lambda text, old, new: _replaced(text, old, new, 1),
    "replaceAll": lambda text, old, new: _replaced(text, old, new, -1),
    "match": lambda text, pattern: _matched(text, pattern),
    "slice": lambda text, start, end=None: _cut(text, start, end),
    "substring": lambda text, start, end=2**40: _cut(text, *sorted((max(start, 0), max(end, 0)))),
}


def transformed(outputs: Any, steps: Sequence[Step]) -> Any:
    """Raises NoAnswerError where the steps do not fit the output, which is the app's miss."""
    value = field_of(outputs, None, "output")
    if not isinstance(value, str):
        if steps[0][0] in _OF_TEXT and not isinstance(value, list):
            value = single(read(value), "output")
        else:
            value = read(value).answer() if is_framework(value) else snapshot(value)
    for name, *arguments in steps:
        if (result := _apply(value, name, *arguments)) is None:
            step = "JSON.parse" if name == "parse" else shown(arguments[0]) if name == "get" else f"{name}()"
            raise NoAnswerError(f"the transform's {step} gave nothing for {shown(value)}")
        value = result
    return value


def _apply(value: Any, name: str, *arguments: Any) -> Any:
    key = arguments[0] if arguments else None
    # promptfoo parses a structured reply before a transform reads a field, and here a target may have.
    if name == "parse" or (name == "get" and isinstance(key, str)):
        try:
            value = parse_json(value, "") if isinstance(value, str) else value
        except PotatoEvalError:
            return None
        return value if name == "parse" else value.get(key) if isinstance(value, dict) else None
    if isinstance(value, str) and name in _OF_TEXT:
        return _OF_TEXT[name](value, *arguments)
    if isinstance(value, list) and name == "pop":
        return value[-1] if value else None
    if isinstance(value, str | list) and name in ("get", "at"):
        (index,) = arguments
        return value[index] if (0 if name == "get" else -len(value)) <= index < len(value) else None
    if isinstance(value, list) and name == "slice":
        return value[slice(*(*arguments, None)[:2])]
    if isinstance(value, list) and name == "join" and all(type(item) in (str, int) for item in value):
        return arguments[0].join(map(str, value))
    return value.get(str(key)) if isinstance(value, dict) and name == "get" else None


def _cut(text: str, start: int, end: int | None) -> str:
    """JavaScript counts in UTF-16."""
    units = text.encode("utf-16-le", "surrogatepass")
    return units[2 * start : None if end is None else 2 * end].decode("utf-16-le", "replace")


def _matched(text: str, pattern: Pattern) -> list[str | None] | None:
    if not (found := find_all(pattern.text, text)):
        return None
    return [match[0] for match in found] if pattern.is_global else [found[0][0], *found[0].groups()]


def _replaced(text: str, old: str | Pattern, new: str, count: int) -> str:
    if isinstance(old, str):
        return text.replace(old, new, count)
    for match in reversed(find_all(old.text, text)[: None if old.is_global else 1]):
        text = text[: match.start()] + _with_groups(new, match.groups("")) + text[match.end() :]
    return text


def _with_groups(new: str, groups: Sequence[str]) -> str:
    return re.sub(r"\$(\d)", lambda n: groups[int(n[1]) - 1] if int(n[1]) <= len(groups) else n[0], new)
