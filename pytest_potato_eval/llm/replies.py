"""What a model sends back, and finding the JSON object in it."""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

from pytest_potato_eval.errors import ModelError
from pytest_potato_eval.llm.wrapping import doubt_about, is_copied
from pytest_potato_eval.outputs.thinking import CLOSING, OPENING
from pytest_potato_eval.text import one_line

_THINKING_OR_OBJECT = re.compile(
    rf"(?P<named>`(?:{OPENING}|{CLOSING})`|(?:{OPENING}|{CLOSING}) tags?\b)"
    rf"|(?P<opening>{OPENING})|(?P<closing>{CLOSING})"
    r"""|\{(?=\s*(?:["'}]|\W?(?P<bare_key>\w+)\W?\s*[:=]))""",
    re.IGNORECASE,
)
_CLOSING = re.compile(CLOSING, re.IGNORECASE)
_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"|,(?=\s*[}\]])|[{}]', re.DOTALL)
_ESCAPE = re.compile(r'(\\(?:["\\/bfnrt]|u[0-9a-fA-F]{4}))|\\(.)', re.DOTALL)


class UnusableReplyError(ModelError):
    """One reply cannot be used. The model gets one more try."""


@dataclass(frozen=True)
class Spending:
    """The tokens and calls that were paid for, and the number of answers that came from the cache."""

    input_tokens: int = 0
    output_tokens: int = 0
    calls: int = 0
    cached: int = 0

    def __add__(self, other: Spending) -> Spending:
        return Spending(
            self.input_tokens + other.input_tokens,
            self.output_tokens + other.output_tokens,
            self.calls + other.calls,
            self.cached + other.cached,
        )


@dataclass(frozen=True)
class Completion:
    """One reply. `problem` says why it cannot be used, whatever its text: it was cut off, or refused."""

    text: str
    usage: Spending = Spending(calls=1)
    problem: str = ""


@dataclass(frozen=True)
class _ReplyObject:
    """An object in a reply, the text since the object or thinking before it, and where it ends."""

    value: dict[str, Any]
    before: str
    end: int


def read_object(text: str, schema: Mapping[str, Any], data: str = "") -> dict[str, Any]:
    """The one object that a reply gives as its own answer, valid under the schema.

    `data` is the text that the model was asked about. An object that is copied from it is no answer.
    """
    from jsonschema import Draft202012Validator
    from jsonschema.exceptions import best_match

    validator, keys = Draft202012Validator(schema), schema.get("properties", {}).keys()
    if not (found := _objects(text, keys)):
        raise UnusableReplyError("it holds no JSON object")
    # Every attempt must be valid: a lone valid one may have been quoted from the judged text.
    attempts = [each for each in found if each.value.keys() & keys] or found
    values = [_normalise_choices(dict(each.value), schema) for each in attempts]
    for value in values:
        if error := best_match(validator.iter_errors(value)):
            raise UnusableReplyError(f"at {error.json_path}, {one_line(error.message, 160)}")
    if any(value != values[0] for value in values):
        raise UnusableReplyError("it holds several different answers")
    last = attempts[-1]
    if is_copied({key: value for key, value in last.value.items() if key in keys}, data):
        raise UnusableReplyError("its JSON object is copied from the text that it was asked about")
    if doubt := doubt_about(values[0], last.before, text[last.end :]):
        raise UnusableReplyError(doubt)
    return values[0]


def _objects(text: str, keys: Collection[str]) -> list[_ReplyObject]:
    """The JSON objects outside the model's thinking. A tag inside an object's string is only text."""
    found: list[_ReplyObject] = []
    is_broken, position, prose_start = False, 0, 0
    while mark := _THINKING_OR_OBJECT.search(text, position):
        position = mark.end()
        if mark["named"]:  # The model speaks of a tag, and does not use it.
            continue
        if mark["opening"]:
            position = prose_start = _end_of_thinking(text, mark)
        elif mark["closing"]:  # Some chat templates write the opening tag themselves.
            found, is_broken, prose_start = [], False, position
        elif decoded := _decode(text, mark.start()):
            value, position = decoded
            found.append(_ReplyObject(value, text[prose_start : mark.start()], position))
            prose_start = position
        elif not mark["bare_key"] or mark["bare_key"].casefold() in keys:
            is_broken = True
    if is_broken:
        raise UnusableReplyError("its JSON is broken or cut off")
    return found


def _end_of_thinking(text: str, opening: re.Match[str]) -> int:
    """Only a mark of the same kind closes thinking, which may quote marks of other kinds."""

    def kind(mark: str) -> str:
        return "special token" if "|" in mark else mark.replace("/", "").casefold()

    for closing in _CLOSING.finditer(text, opening.end()):
        if kind(closing[0]) == kind(opening[0]):
            return closing.end()
    raise UnusableReplyError("it ends in the middle of its thinking")


def _decode(text: str, start: int) -> tuple[dict[str, Any], int] | None:
    """The object that starts there, and where it ends."""
    depth = 0
    for token in _TOKEN.finditer(text, start):
        depth += (token[0] == "{") - (token[0] == "}")
        if not depth:
            mended = _TOKEN.sub(_repair_token, text[start : token.end()])
            try:
                value = json.loads(
                    mended, strict=False, parse_constant=_no_constant, object_pairs_hook=_no_repeats
                )
            except (ValueError, RecursionError):
                return None
            return value, token.end()
    return None


def _repair_token(token: re.Match[str]) -> str:
    """Repair two common mistakes: a trailing comma, and a backslash that starts no escape, as in LaTeX."""
    if token[0] == ",":
        return ""
    return _ESCAPE.sub(lambda escape: escape[1] or ("'" if escape[2] == "'" else f"\\{escape[0]}"), token[0])


def _no_constant(name: str) -> NoReturn:
    raise ValueError(name)


def _no_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(value := dict(pairs)) < len(pairs):
        raise ValueError("a key is repeated")
    return value


def _normalise_choices(value: dict[str, Any], schema: Mapping[str, Any]) -> dict[str, Any]:
    """Map near misses such as "Yes" or true to the schema's enum value "yes"."""
    for key, rule in schema.get("properties", {}).items():
        choices = rule.get("enum", ())
        if choices and isinstance(given := value.get(key), str | int) and given not in choices:
            spellings = {str(given).strip().casefold()}
            if isinstance(given, bool):
                spellings.add("yes" if given else "no")
            value[key] = next((choice for choice in choices if str(choice).casefold() in spellings), given)
    return value
