"""Users' text, made safe to print in a terminal, a CI log or XML."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from typing import Any

from pytest_potato_eval.masking import masked

# Control characters, line and direction overrides, lone surrogates, and the non-characters that XML forbids.
_UNPRINTABLE = re.compile(
    "[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
# GitHub's runner obeys "::" after indentation and "##[" anywhere in a line.
_LEADING_COLONS = re.compile(r"^([^\S\n]*)::", re.MULTILINE)
# pytest cannot select an id that holds "::" or a bracket. "%" is escaped too, so no two ids become one.
_NOT_IN_IDS = re.compile(r"[\[\]%\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]|:(?=:)|^:|:$")


class Caution(str):
    """A note that reports set off from the others. Any new text that is made from it is a plain str."""


def warning(text: str) -> Caution:
    return Caution(f"Warning: {text}")


def printable(text: str) -> str:
    """Escape control characters and CI workflow commands, and mask secrets."""
    text = _UNPRINTABLE.sub(lambda match: match[0].encode("unicode_escape").decode("ascii"), masked(text))
    return _LEADING_COLONS.sub(r"\1: :", text).replace("##[", "## [")


def as_text(value: Any) -> str:
    """Text as it is; any other JSON value as JSON."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def one_line(value: Any, width: int = 200) -> str:
    """A printable line of at most about `width` characters. A long value keeps its start and its end."""
    text = " ".join(masked(as_text(value)).split())  # A secret that was cut in two could not be masked.
    if len(text) > width:
        head = width * 2 // 3
        text = f"{text[:head]} ... {text[head - width + 5 :]}"
    return printable(text)


def some_lines(text: str, most: int = 12, width: int = 300) -> list[str]:
    """The first printable lines of a text whose layout matters, such as pytest's explanation of an assert."""
    lines = [line.rstrip() for line in masked(text).strip().splitlines() if line.strip()]
    kept = [printable(line) if len(line) <= width else one_line(line, width) for line in lines[:most]]
    return kept + [f"... and {plural(len(lines) - most, 'more line')}"] * (len(lines) > most)


def shown(value: Any) -> str:
    """Format a value briefly for a message. Text is quoted, so that "1" and 1 look different."""
    if isinstance(value, str) and len(value) <= 78:  # Its spaces are kept: they may be the difference.
        return printable(json.dumps(value, ensure_ascii=False))
    if isinstance(value, str):
        value = masked(value)
        value = value[:400] + value[400:][-400:]
    return one_line([value], 82)[1:-1]


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some(names: Sequence[str]) -> str:
    """The first five names, joined with commas."""
    return ", ".join(names[:5]) + (", ..." if len(names) > 5 else "")


def id_part(name: str) -> str:
    """Percent-encode the characters that cannot be in pytest's node id."""
    return _NOT_IN_IDS.sub(
        lambda match: "".join(f"%{b:02X}" for b in match[0].encode("utf-8", "surrogatepass")), name
    )
