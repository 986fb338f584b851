"""Users' regular expressions, which must not hang a run or a server."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from pytest_potato_eval.errors import UnscorableError
from pytest_potato_eval.text import one_line

if TYPE_CHECKING:
    import regex

_Found = TypeVar("_Found")
TIMEOUT_SECONDS = 2.0
# No timeout applies while `regex` prepares a pattern. It writes out counted repeats, and its tables for a
# literal take up to the cube of the length: 1,500 equal characters take about as long as the timeout.
_MAX_LENGTH = 1500
_MAX_UNROLLED = 200_000
_TOKEN = re.compile(r"\\.|\[\^?\]?(?:\\.|[^\]\\])*\]|\{(\d+)[,\d]*\}|.", re.DOTALL)
# Comments, verbose mode and nested sets can hide a bracket from _TOKEN.
_HIDES_BRACKETS = re.compile(r"\(\?(?:#|[\w-]*[xV])|\[:")


@functools.lru_cache(maxsize=256)
def compile_pattern(pattern: str, ignore_case: bool = False) -> regex.Pattern[str]:
    import regex

    try:
        if len(pattern) > _MAX_LENGTH:
            raise ValueError(f"it is too large, at over {_MAX_LENGTH:,} characters")
        if _unrolled_size(pattern) > _MAX_UNROLLED:
            raise ValueError("its repeat counts are too large")
        return regex.compile(pattern, regex.IGNORECASE if ignore_case else 0)
    except (regex.error, ValueError, RecursionError, OverflowError) as error:
        raise UnscorableError(f"the pattern {one_line(pattern, 80)!r} is not usable: {error}.") from None


def _unrolled_size(pattern: str) -> int:
    """About how many atoms the pattern has once `x{3}` is written as `xxx`."""
    if _HIDES_BRACKETS.search(pattern):  # Suppose the worst: that each repeat holds all the others.
        squeezed = re.sub(r"\s", "", re.sub(r"(\{[\d\s]*)(?:#.*\n[\d\s]*)+", r"\g<1>999999", pattern))
        return math.prod(max(1, int(count)) for count in re.findall(r"\{(\d+)", squeezed))
    groups, last = [0], 0  # The size of each open group, and of the atom that a count would repeat.
    for token in _TOKEN.finditer(pattern):
        if token[1]:
            repeated = last * max(1, int(token[1]))
            groups[-1] += repeated - last
            last = repeated
        elif token[0] == "(":
            groups.append(0)
        else:
            last = groups.pop() if token[0] == ")" and len(groups) > 1 else 1
            groups[-1] += last
    return sum(groups)


def search(
    pattern: str, text: str, *, ignore_case: bool = False, whole: bool = False
) -> regex.Match[str] | None:
    compiled = compile_pattern(pattern, ignore_case)
    method = compiled.fullmatch if whole else compiled.search
    return _timed(pattern, lambda: method(text, timeout=TIMEOUT_SECONDS))


def find_all(pattern: str, text: str) -> list[regex.Match[str]]:
    compiled = compile_pattern(pattern)
    return _timed(pattern, lambda: list(compiled.finditer(text, timeout=TIMEOUT_SECONDS)))


def _timed(pattern: str, match: Callable[[], _Found]) -> _Found:
    try:
        return match()
    except (TimeoutError, MemoryError):
        raise UnscorableError(
            f"the pattern {one_line(pattern, 80)!r} is too slow: it was stopped after {TIMEOUT_SECONDS:g} s."
        ) from None
