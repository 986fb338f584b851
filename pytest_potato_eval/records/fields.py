"""Noticing a stored field that this release does not know. Ignoring it could change a verdict."""

from __future__ import annotations

from collections.abc import Mapping, Set
from typing import Any

from pytest_potato_eval.errors import PotatoEvalError


class UnknownFieldError(PotatoEvalError):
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
