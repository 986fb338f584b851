"""Users' text inside Markdown.

Backslash escapes are not enough: GitHub makes mentions, references and links out of the rendered text, and
spares only code. So whatever is not a plain word or number goes in a code span.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable

from pytest_potato_eval.text import printable

_WORD = r"[^\W\d_]+(?:'s)?"
_NUMBER = r"[+-]?\d+(?:[.,]\d+)*(?:e[+-]\d+)?%?"
_PLAIN = re.compile(rf"\(?(?:{_WORD}|{_NUMBER})\)?[.,:;?]?")
_LIST_MARKER = re.compile(r"\d+[.)]")


def code(text: str) -> str:
    """One line, as a code span."""
    text = printable(" ".join(text.split())) or " "
    ticks = _ticks(text, at_least=1)
    return f"{ticks} {text} {ticks}" if "`" in text else f"`{text}`"


def prose(text: str) -> str:
    """A sentence that may quote users' text, as one line."""
    words = text.split()
    if words and _LIST_MARKER.fullmatch(words[0]):
        return code(text)
    runs = itertools.groupby(words, key=lambda word: bool(_PLAIN.fullmatch(word)))
    return " ".join(" ".join(run) if is_plain else _quote(" ".join(run)) for is_plain, run in runs)


def block(lines: Iterable[str]) -> str:
    text = printable("\n".join(lines))
    fence = _ticks(text, at_least=3)
    return f"{fence}text\n{text}\n{fence}"


def row(cells: Iterable[str]) -> str:
    """A table splits on pipes before it looks for code spans."""
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def _quote(text: str) -> str:
    """The sentence's own punctuation stays outside the span."""
    parts = re.fullmatch(r"(\(?)(.+?)(\)?[.,:;]?)", text)
    return f"{parts[1]}{code(parts[2])}{parts[3]}" if parts and parts[2] == parts[2].strip() else code(text)


def _ticks(text: str, *, at_least: int) -> str:
    return "`" * max([at_least, *(len(run) + 1 for run in re.findall("`+", text))])
