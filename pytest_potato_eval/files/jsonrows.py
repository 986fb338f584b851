"""Parsing JSON and JSONL, keeping the line number of each row for error messages."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator
from typing import Any

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.files.limits import MAX_ROW_CHARS, TOO_DEEP, TOO_LONG, too_deep

_BATCH_CHARS = 1 << 15
_SPACE = re.compile(r"[ \t\r\n]*")
CONFLICT_MARKER = re.compile(r"^(?:<{7}|>{7}) ", re.MULTILINE)


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{text} is not a JSON number; write null, or quote it")
    return number


_decode = json.JSONDecoder(parse_float=_finite, parse_constant=_finite).raw_decode


def parse_json(text: str, source: str, line: int = 1) -> Any:
    """One JSON value, within the limits. `line` is where the text starts in `source`."""
    cursor = _Cursor(text, source, line)
    value = cursor.value()
    cursor.expect_end()
    return value


def jsonl_items(text: str, source: str) -> Iterator[tuple[int, Any]]:
    start, first = 0, 1
    while start < len(text):
        end = text.find("\n", start + _BATCH_CHARS)
        end = len(text) if end < 0 else end
        lines = text[start:end].split("\n")  # Not splitlines(): U+2028 may stand inside a JSON string.
        if (values := _plain_batch(lines)) is not None:
            yield from enumerate(values, first)
        else:
            for number, line in enumerate(lines, first):
                if len(line) > MAX_ROW_CHARS:
                    raise PotatoEvalError(f"{source}, line {number}: {TOO_LONG}.")
                if line := line.strip().lstrip("\ufeff"):  # Files joined with `cat` keep their marks.
                    yield number, parse_json(line, source, number)
        start, first = end + 1, first + len(lines)


def _plain_batch(lines: list[str]) -> list[Any] | None:
    """Parse many lines in one call, for speed. Returns None if they must be parsed one by one."""
    if max(map(len, lines)) > MAX_ROW_CHARS:
        return None
    source = "[" + ",\n".join(lines) + "]"
    try:
        values, end = _decode(source)
    except (ValueError, RecursionError):
        return None
    if end < len(source) or len(values) != len(lines) or any(map(too_deep, values, lines)):
        return None
    return list(values)


def json_items(text: str, source: str, keys: tuple[str, ...]) -> Iterator[tuple[int, Any]]:
    """The items of a list that is the document or stands under one of `keys`; else each value in turn."""
    cursor = _Cursor(text, source)
    if cursor.peek() == "[":
        yield from cursor.items()
    elif cursor.peek() == "{" and (wrapped := _wrapped_items(_Cursor(text, source), keys)) is not None:
        yield from wrapped
        return
    else:
        while cursor.peek():
            yield cursor.line(), cursor.value()
    cursor.expect_end()


def json_object(text: str, source: str) -> dict[str, Any]:
    """The document if it is one object, or else {}. Its lists are read as `json_items` reads them."""
    cursor, found = _Cursor(text, source), {}
    for _ in cursor.members("{", "}") if cursor.peek() == "{" else ():
        key = cursor.value()
        cursor.expect(":")
        found[str(key)] = [item for _, item in cursor.items()] if cursor.peek() == "[" else cursor.value()
    return {} if cursor.peek() else found


def _wrapped_items(cursor: _Cursor, keys: tuple[str, ...]) -> list[tuple[int, Any]] | None:
    found = None
    for _ in cursor.members("{", "}"):
        key = cursor.value()
        cursor.expect(":")
        if key not in keys or cursor.peek() != "[":
            cursor.value()
        elif found is None:
            found = list(cursor.items())
        else:
            raise cursor.error("a second list of rows; keep one in a file")
    return None if cursor.peek() else found


class _Cursor:
    """A position in JSON text. It tracks line numbers, and leaves parsing each value to the json module."""

    def __init__(self, text: str, source: str, line: int = 1) -> None:
        self._text, self._source = text, source
        self._at = self._counted = 0
        self._line = line

    def peek(self) -> str:
        space = _SPACE.match(self._text, self._at)
        self._at = space.end() if space else self._at
        return self._text[self._at : self._at + 1]

    def line(self) -> int:
        self._line += self._text.count("\n", self._counted, self._at)
        self._counted = self._at
        return self._line

    def error(self, problem: str) -> PotatoEvalError:
        if CONFLICT_MARKER.match(self._text, self._at):
            problem = "a git conflict marker; finish the merge"
        return PotatoEvalError(f"{self._source}, line {self.line()}: {problem}.")

    def expect(self, mark: str) -> None:
        if self.peek() != mark:
            raise self.error(f"not valid JSON: expected {mark!r}")
        self._at += 1

    def expect_end(self) -> None:
        if self.peek():
            raise self.error("not valid JSON: more text follows the value")

    def value(self) -> Any:
        self.peek()
        try:
            value, end = _decode(self._text, self._at)
        except json.JSONDecodeError as error:
            self._at = error.pos
            raise self.error(
                f"not valid JSON: {error.msg.removesuffix(' at')} at column {error.colno}"
            ) from None
        except ValueError as error:
            raise self.error(str(error)) from None
        except RecursionError:
            raise self.error(TOO_DEEP) from None
        if end - self._at > MAX_ROW_CHARS:
            raise self.error(TOO_LONG)
        if too_deep(value, self._text[self._at : end]):
            raise self.error(TOO_DEEP)
        self._at = end
        return value

    def members(self, opening: str, closing: str) -> Iterator[None]:
        """Stop at the start of each member of a list or an object. The caller reads it."""
        self.expect(opening)
        while self.peek() != closing:
            yield
            if self.peek() != closing:
                self.expect(",")
        self.expect(closing)

    def items(self) -> Iterator[tuple[int, Any]]:
        for _ in self.members("[", "]"):
            yield self.line(), self.value()
