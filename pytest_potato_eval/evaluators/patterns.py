"""Users' regular expressions, which must not hang a run or a server."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from pytest_potato_eval.evaluators.base import UnscorableError
from pytest_potato_eval.text import one_line

if TYPE_CHECKING:
    import regex

TIMEOUT_SECONDS = 2.0
# `regex` writes out counted repeats as it compiles, where no timeout applies.
_MAX_UNROLLED = 200_000
_COUNT = re.compile(r"\{\s*(\d[\d\s]*)")
_GROUP_COUNT = re.compile(r"\)\s*\{\s*(\d[\d\s]*)")


@functools.lru_cache(maxsize=256)
def compile_pattern(pattern: str, ignore_case: bool = False) -> regex.Pattern[str]:
    import regex

    try:
        if _unrolled_size(pattern) > _MAX_UNROLLED:
            raise ValueError("its repeat counts are too large")
        return regex.compile(pattern, regex.IGNORECASE if ignore_case else 0)
    except (regex.error, ValueError, RecursionError, OverflowError) as error:
        raise UnscorableError(f"the pattern {one_line(pattern, 80)!r} is not usable: {error}.") from None


def _unrolled_size(pattern: str) -> int:
    """An upper bound, found by supposing that every repeated group holds all that comes before it."""
    size = position = 0
    for count in _COUNT.finditer(pattern):
        times = max(1, int("".join(count[1].split())))
        size += count.start() - position
        before = pattern[: count.start()].rstrip()
        follows_group = before.endswith((")", "}")) or "#" in before
        size = size * times if follows_group and _is_nested(before) else size + times * len(before)
        position = count.end()
    return size


def _is_nested(before: str) -> bool:
    return _COUNT.search(before) is not None


def search(
    pattern: str, text: str, *, ignore_case: bool = False, whole: bool = False
) -> regex.Match[str] | None:
    compiled = compile_pattern(pattern, ignore_case)
    method = compiled.fullmatch if whole else compiled.search
    found: regex.Match[str] | None = _timed(pattern, lambda: method(text, timeout=TIMEOUT_SECONDS))
    return found


def find_all(pattern: str, text: str) -> list[regex.Match[str]]:
    compiled = compile_pattern(pattern)
    found: list[regex.Match[str]] = _timed(
        pattern, lambda: list(compiled.finditer(text, timeout=TIMEOUT_SECONDS))
    )
    return found


def _timed(pattern: str, match: Callable[[], Any]) -> Any:
    try:
        return match()
    except (TimeoutError, MemoryError):
        raise UnscorableError(
            f"the pattern {one_line(pattern, 80)!r} is too slow: it was stopped after {TIMEOUT_SECONDS:g} s."
        ) from None
