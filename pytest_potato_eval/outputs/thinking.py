"""Separating a model's thinking from its answer, where both arrive in one text."""

from __future__ import annotations

import re

_TAGS = "think|thinking|thought|thoughts|reasoning|scratchpad|seed:think"

OPENING = rf"<(?:{_TAGS})>|\[THINK\]|◁think▷|<\|begin_of_thought\|>|<\|channel\|>analysis<\|message\|>"
"""A pattern for the marks with which models open their thinking. Match it without regard to case."""

CLOSING = (
    rf"</(?:{_TAGS})>|\[/THINK\]|◁/think▷|<\|end_of_thought\|>"
    r"|(?:<\|end\|><\|start\|>assistant)?<\|channel\|>final<\|message\|>"
)
"""A pattern for the marks that close it."""

_MARK = re.compile(f"({OPENING})|{CLOSING}", re.IGNORECASE)


def has_thinking_mark(text: str) -> bool:
    return ("<" in text or "[" in text or "◁" in text) and _MARK.search(text) is not None


def without_thinking(text: str) -> str:
    """The text less its thinking.

    Thinking that is never closed runs to the end. A closing mark with no opening one ends thinking that began
    at the start, because some chat templates write the opening mark into the prompt.
    """
    kept: list[str] = []
    depth = position = 0
    for mark in _MARK.finditer(text):
        if mark[1]:
            if not depth:
                kept.append(text[position : mark.start()])
            depth += 1
        elif depth:
            depth -= 1
        else:
            kept.clear()
        position = mark.end()
    if not position:
        return text
    return "".join(kept if depth else [*kept, text[position:]]).strip()
