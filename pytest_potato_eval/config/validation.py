"""Validating settings against potato.schema.json, with error messages that say what to change."""

from __future__ import annotations

import functools
import json
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pytest_potato_eval.errors import PotatoEvalError, did_you_mean
from pytest_potato_eval.text import one_line

if TYPE_CHECKING:
    from jsonschema import ValidationError

SCHEMA_PATH = Path(__file__).with_name("potato.schema.json")

_TYPE_WORDS = {
    "array": "a list",
    "boolean": "true or false",
    "integer": "a whole number",
    "null": "null",
    "number": "a number",
    "object": "a mapping",
    "string": "text",
}


def check_config(settings: Any, source: str) -> None:
    _check(settings, _schema(), source)


def check_suite(settings: Any, source: str) -> None:
    """Check one suite's settings, as a marker gives them."""
    _check(settings, {"$ref": "#/$defs/suite", "$defs": _schema()["$defs"]}, source)


def suite_keys() -> set[str]:
    return set(_schema()["$defs"]["suite"]["properties"])


@functools.cache
def _schema() -> dict[str, Any]:
    return dict(json.loads(SCHEMA_PATH.read_text(encoding="utf-8")))


def _check(settings: Any, schema: dict[str, Any], source: str) -> None:
    from jsonschema import Draft202012Validator, validators

    # NaN passes every bound, and would then turn a threshold off.
    types = Draft202012Validator.TYPE_CHECKER.redefine_many(
        {
            "integer": lambda _, value: type(value) is int,
            "number": lambda _, value: type(value) is int or (type(value) is float and math.isfinite(value)),
        }
    )
    validator = validators.extend(Draft202012Validator, type_checker=types)(schema)  # type: ignore[no-untyped-call]
    lines = [f"{source}: {line}" for error in validator.iter_errors(settings) for line in _explain(error)]
    if lines:
        raise PotatoEvalError("\n".join(dict.fromkeys(lines)))


def _explain(error: ValidationError) -> Iterator[str]:
    where = _dotted(error.absolute_path) or "the top level"
    schema: Any = error.schema
    expected: Any = error.validator_value
    value: Any = error.instance
    # A misplaced key must not reach a CI log.
    is_secret = any(word in f"{where} {value!r}" for word in ("api_key", "headers"))
    shown = "this value" if is_secret else one_line(repr(value), 60)
    if error.validator == "additionalProperties":
        for key in value:
            if key not in schema["properties"]:
                hint = did_you_mean(str(key), schema["properties"])
                yield f"{_dotted([*error.absolute_path, str(key)])}: unknown key {key!r}.{hint}"
    elif error.validator == "enum":
        yield f"{where}: {shown} is not allowed.{did_you_mean(str(value), expected)}"
    elif error.validator == "type":
        kinds = [expected] if isinstance(expected, str) else expected
        words = schema.get("x-expected") or " or ".join(_TYPE_WORDS[kind] for kind in kinds)
        yield f"{where}: must be {words}, not {shown}."
    else:
        yield f"{where}: {error.message}."


def _dotted(path: Iterable[Any]) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).removeprefix(".")
