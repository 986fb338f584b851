"""What a model sends back, and finding the JSON object in it."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.text import one_line

_LANDMARK = re.compile(r"""<(think(?:ing)?)>|(</think(?:ing)?>)|\{(?=\s*["'}])""")
_STRING_OR_LAST_COMMA = re.compile(r'("(?:[^"\\]|\\.)*")|,(?=\s*[}\]])', re.DOTALL)


class ModelError(PotatoEvalError):
    """A model could not be reached or gave nothing usable. It is an error in the run, never a score."""


class UnusableReplyError(ModelError):
    """One reply cannot be used. The model gets one more try."""


@dataclass(frozen=True)
class Usage:
    """What was paid for, and how many answers came free from the cache."""

    input_tokens: int = 0
    output_tokens: int = 0
    calls: int = 0
    cached: int = 0

    def __add__(self, other: Usage) -> Usage:
        return Usage(
            self.input_tokens + other.input_tokens,
            self.output_tokens + other.output_tokens,
            self.calls + other.calls,
            self.cached + other.cached,
        )


@dataclass(frozen=True)
class Reply:
    """One reply. `problem` says why it cannot be used, whatever its text: it was cut off, or refused."""

    text: str
    usage: Usage = Usage(calls=1)
    problem: str = ""


def read_object(text: str, schema: Mapping[str, Any]) -> dict[str, Any]:
    """The one object in a reply that is valid under the schema."""
    from jsonschema import Draft202012Validator
    from jsonschema.exceptions import best_match

    validator = Draft202012Validator(schema)
    found = [_with_choices_spelled_right(value, schema) for value in _objects(text)]
    if not found:
        raise UnusableReplyError("it holds no JSON object")
    # A valid answer beside an invalid one will not do: it may be quoted from the judged text.
    attempts = [value for value in found if value.keys() & schema.get("properties", value).keys()] or found
    for value in attempts:
        if error := best_match(validator.iter_errors(value)):
            raise UnusableReplyError(f"at {error.json_path}, {one_line(error.message, 160)}")
    if any(value != attempts[0] for value in attempts):
        raise UnusableReplyError("it holds several different answers")
    return attempts[0]


def _objects(text: str) -> list[dict[str, Any]]:
    """The JSON objects outside the model's thinking. A tag inside an object's string is only text."""
    found: list[dict[str, Any]] = []
    is_broken, position = False, 0
    while mark := _LANDMARK.search(text, position):
        position = mark.end()
        if mark[1]:
            position = text.find(f"</{mark[1]}>", position)
            if position < 0:
                raise UnusableReplyError("it ends in the middle of its thinking")
        elif mark[2]:  # Some chat templates write the opening tag themselves.
            found, is_broken = [], False
        elif decoded := _decode(text[mark.start() :]):
            found.append(decoded[0])
            position = mark.start() + decoded[1]
        else:
            is_broken = True
    if is_broken:
        raise UnusableReplyError("its JSON is broken or cut off")
    return found


def _decode(text: str) -> tuple[dict[str, Any], int] | None:
    """The object at the start of the text, and its length. A comma before a closing bracket is forgiven."""
    decoder = json.JSONDecoder(strict=False, parse_constant=_no_constant, object_pairs_hook=_no_repeats)
    try:
        return decoder.raw_decode(_STRING_OR_LAST_COMMA.sub(lambda match: match[1] or " ", text))
    except (ValueError, RecursionError):
        return None


def _no_constant(name: str) -> NoReturn:
    raise ValueError(name)


def _no_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(value := dict(pairs)) < len(pairs):
        raise ValueError("a key is repeated")
    return value


def _with_choices_spelled_right(value: dict[str, Any], schema: Mapping[str, Any]) -> dict[str, Any]:
    """Takes "Yes", and true, for the choice "yes"."""
    for key, rule in schema.get("properties", {}).items():
        choices = rule.get("enum", ())
        if choices and isinstance(given := value.get(key), str | int) and given not in choices:
            spellings = {str(given).strip().casefold()}
            if isinstance(given, bool):
                spellings.add("yes" if given else "no")
            value[key] = next((choice for choice in choices if str(choice).casefold() in spellings), given)
    return value
