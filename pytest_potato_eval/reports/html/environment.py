"""Jinja, set up so that whatever a template prints is text."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from pytest_potato_eval.reports import wording
from pytest_potato_eval.text import as_text, plural, printable

TEMPLATES = Path(__file__).with_name("templates")
STATIC = Path(__file__).with_name("static")

_BEYOND_ASCII = re.compile(r"[^\t\n\r -~]+")


def configure(environment: Environment) -> Environment:
    environment.autoescape = True
    environment.undefined = StrictUndefined
    environment.finalize = _visible
    environment.trim_blocks = environment.lstrip_blocks = True
    environment.globals["wording"] = wording
    environment.filters.update(
        number=wording.number, plural=plural, thousands="{:,}".format, brief=brief, pretty=pretty, when=when
    )
    return environment


def pretty(value: Any) -> str:
    """Text as it is; any other JSON value as indented JSON."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, indent=2)


def brief(value: Any, width: int = 160) -> str:
    """The start of a value on one line. A lone field stands for its object, as in {"question": ...}."""
    if isinstance(value, dict) and len(value) == 1 and isinstance(only := next(iter(value.values())), str):
        value = only
    text = as_text(value)
    line = " ".join(text[: 4 * width].split())
    return f"{line[:width]}…" if len(line) > width or len(text) > 4 * width else line


def when(timestamp: str) -> str:
    """A stored time, to the minute."""
    return timestamp[:16].replace("T", " ") + (" UTC" if timestamp.endswith(("+00:00", "Z")) else "")


def _visible(value: Any) -> Any:
    """Spell out lone surrogates, which UTF-8 cannot carry, and controls that would hide or reorder text."""
    if not isinstance(value, str) or value.isprintable():
        return value
    shown = _BEYOND_ASCII.sub(lambda match: printable(match[0]), value)
    return Markup(shown) if isinstance(value, Markup) else shown
