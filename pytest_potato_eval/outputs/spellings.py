"""Times and decimals stored as JSON text, compared by value because they can be written in several ways."""

from __future__ import annotations

import re
from datetime import datetime, time, timedelta
from decimal import Decimal
from typing import Any

TYPES_WITH_SPELLINGS = (datetime, time, timedelta, Decimal)

_TIME = r"\d\d:\d\d:\d\d(?:\.\d{3}|\.\d{6})?(?:Z|[-+]\d\d:\d\d)?"
_SPELLING = re.compile(rf"(\d{{4}}-\d\d-\d\d[T ]{_TIME})|({_TIME})|(-?(?:0|[1-9]\d*)(?:\.\d+)?)", re.ASCII)


class Spelled(str):
    """The JSON text of a time or a decimal. It equals every spelling of that value.

    So a datetime equals both `2024-05-08T09:30:00Z` and `2024-05-08 09:30:00+00:00`, and Decimal("2.50")
    equals 2.5. Text that an app wrote itself is never this lenient, since its format may be under test.
    """

    value: Any

    def __new__(cls, text: str, value: Any = None) -> Spelled:
        spelled = super().__new__(cls, text)
        spelled.value = value
        return spelled

    @classmethod
    def of(cls, value: Any) -> Spelled:
        is_time = isinstance(value, datetime | time)
        return cls(value.isoformat().replace("+00:00", "Z") if is_time else str(value), value)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, int | float) and not isinstance(other, bool):
            return isinstance(self.value, Decimal) and self.value == Decimal(str(other))
        if not isinstance(other, str):
            return False
        if str(other).upper() in (self.upper(), str(self.value).upper()):
            return True
        theirs = parse_spelling(other.upper())
        # One instant in two time zones is two different answers.
        return bool(theirs == self.value and _offset(theirs) == _offset(self.value))

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


def parse_spelling(text: str) -> datetime | time | Decimal | None:
    """The time or the decimal that the text spells, if it spells one."""
    if not (match := _SPELLING.fullmatch(text)):
        return None
    if match[3]:
        return Decimal(text)
    try:
        return (datetime if match[1] else time).fromisoformat(text.replace("Z", "+00:00"))
    except ValueError:
        return None


def with_spellings(stored: Any) -> Any:
    """An object's stored JSON, in which each time or decimal is again compared by its value."""
    if isinstance(stored, dict):
        return {key: with_spellings(item) for key, item in stored.items()}
    if isinstance(stored, list):
        return list(map(with_spellings, stored))
    parsed = parse_spelling(stored) if isinstance(stored, str) else None
    return stored if parsed is None else Spelled(stored, parsed)


def _offset(value: Any) -> timedelta | None:
    return value.utcoffset() if isinstance(value, datetime | time) else None
