"""The Jinja environment and filters. Everything that a template prints is escaped."""

from __future__ import annotations

import contextlib
import itertools
import json
import re
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined
from markupsafe import Markup, escape

from pytest_potato_eval.errors import UnscorableError
from pytest_potato_eval.masking import masked
from pytest_potato_eval.reports import side_by_side, wording
from pytest_potato_eval.reports.html import scoreboard
from pytest_potato_eval.reports.next_steps import next_steps
from pytest_potato_eval.reports.summary import summary
from pytest_potato_eval.runner.conversation.scripts import read_script
from pytest_potato_eval.text import as_text, one_line, plural, printable

TEMPLATES = Path(__file__).with_name("templates")
STATIC = Path(__file__).with_name("static")

_BEYOND_ASCII = re.compile(r"[^\t\n\r -~]+")
_RIGHT_TO_LEFT = r"[\u0590-\u08ff\u200f\ufb1d-\ufdff\ufe70-\ufefc\U00010800-\U00010fff\U0001e800-\U0001efff]+"
_RIGHT_TO_LEFT_WORDS = re.compile(rf"{_RIGHT_TO_LEFT}(?:[ _\u200c\u200d-]{_RIGHT_TO_LEFT})*")


def configure(environment: Environment) -> Environment:
    environment.autoescape = True
    environment.undefined = StrictUndefined
    environment.finalize = _escape_unprintable
    environment.trim_blocks = environment.lstrip_blocks = True
    environment.globals.update(
        wording=wording,
        scoreboard=scoreboard,
        table_wording=side_by_side,
        summary_of=summary,
        next_steps=next_steps,
    )
    environment.filters.update(
        number=wording.number, plural=plural, thousands="{:,}".format, abridged=one_line
    )
    environment.filters.update(brief=brief, gist=gist, isolated=isolated, pretty=pretty, when=when)
    return environment


def pretty(value: Any) -> str:
    """Format a value with secrets masked: a string unchanged, anything else as indented JSON."""
    value = masked(value)
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, indent=2)


def brief(value: Any, width: int = 160) -> str:
    """The start of a value, on one line."""
    text = masked(as_text(value))
    line = " ".join(text[: 4 * width].split())
    return f"{line[:width]}…" if len(line) > width or len(text) > 4 * width else line


def isolated(text: str) -> Markup:
    """Set apart the right-to-left words in a line of ours, which would reverse the figures after them."""
    if isinstance(text, Markup):
        return text
    return Markup(_RIGHT_TO_LEFT_WORDS.sub(r"<bdi>\g<0></bdi>", str(escape(masked(text)))))


def gist(inputs: Any) -> str:
    """Summarise an example's inputs in one line, as its only field, a chat's last message or the user's
    turns.
    """
    if isinstance(inputs, list) and inputs and isinstance(inputs[-1], dict) and inputs[-1].get("content"):
        return gist(inputs[-1]["content"])
    if isinstance(inputs, list):
        with contextlib.suppress(UnscorableError, TypeError, AttributeError):  # It is some other list.
            return brief(" · ".join(map(gist, read_script(inputs).turns)))
    if not isinstance(inputs, dict) or not inputs:
        return brief(inputs)
    if len(inputs) == 1 and isinstance(only := next(iter(inputs.values())), str | list):
        return gist(only)
    return brief(" · ".join(f"{name}: {gist(item)}" for name, item in itertools.islice(inputs.items(), 8)))


def when(timestamp: str) -> str:
    """Format a stored ISO timestamp to the minute."""
    return timestamp[:16].replace("T", " ") + (" UTC" if timestamp.endswith(("+00:00", "Z")) else "")


def _escape_unprintable(value: Any) -> Any:
    """Spell out lone surrogates, which UTF-8 cannot carry, and controls that would hide or reorder text."""
    if not isinstance(value, str) or value.isprintable():
        return value
    shown = _BEYOND_ASCII.sub(lambda match: printable(match[0]), value)
    return Markup(shown) if isinstance(value, Markup) else shown
