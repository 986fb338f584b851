"""JSON values: making them from Python objects, writing them, hashing them and checking their fields."""

from __future__ import annotations

import dataclasses
import enum
import hashlib
import json
import math
from collections.abc import Mapping, Set
from typing import Any

from pytest_potato_eval.errors import PotatoEvalError

MAX_DEPTH = 200


_canonical = json.JSONEncoder(check_circular=False, sort_keys=True, separators=(",", ":")).encode


def digest(value: Any) -> str:
    """A short hash of a JSON value that ignores key order. It is stored, so it must never change."""
    return hashlib.sha256(_canonical(value).encode("ascii")).hexdigest()[:16]


def to_json_value(value: Any, _depth: int = 0) -> Any:
    """A copy of any object in plain JSON types. What has no JSON form becomes its text."""
    kind = type(value)
    if value is None or kind is str or kind is bool or kind is int:
        return value
    if _depth > MAX_DEPTH:
        raise ValueError(f"the value holds itself or is nested more than {MAX_DEPTH} deep")
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else str(float(value))
    if isinstance(value, Mapping):
        return {str(key): to_json_value(item, _depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json_value(item, _depth + 1) for item in value]
    return to_json_value(_unwrap(value), _depth + 1)


def _unwrap(value: Any) -> Any:
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, int):
        return int(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    for method in ("model_dump", "to_dict", "tolist"):  # pydantic and SDK objects; numpy
        if callable(getattr(type(value), method, None)):
            return getattr(value, method)()
    return "".join(str(value))  # join drops a str subclass


def is_plain(value: Any) -> bool:
    """Whether the value is made only of JSON types, so that storing it loses nothing."""
    kind = type(value)
    if kind is dict:
        return all(type(key) is str and is_plain(item) for key, item in value.items())
    if kind is list:
        return all(map(is_plain, value))
    return value is None or kind in (str, bool, int) or (isinstance(value, float) and math.isfinite(value))


class UnknownFieldError(PotatoEvalError):
    """A stored field that this release does not know. Ignoring it could change a verdict."""

    def __init__(self, name: str) -> None:
        super().__init__(
            f"the field {name!r} is unknown to this release. "
            "A newer release wrote it: upgrade pytest-potato-eval."
        )


def refuse_unknown(data: Mapping[str, Any], known: Set[str]) -> None:
    if not data.keys() <= known:
        raise UnknownFieldError(min(data.keys() - known))


def fields_of(record: Any) -> Set[str]:
    """A dataclass's field names. `dataclasses.fields` would be slow for each of a million scores."""
    fields: dict[str, Any] = record.__dataclass_fields__
    return fields.keys()
