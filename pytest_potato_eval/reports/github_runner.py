"""Output for the GitHub Actions runner: the step summary, annotations and step outputs."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal, TextIO

from pytest_potato_eval.gate import Verdict
from pytest_potato_eval.gate.side_by_side import SideBySide
from pytest_potato_eval.reports import wording
from pytest_potato_eval.reports.cases import gate_cases
from pytest_potato_eval.reports.markdown import LIMIT, render_markdown
from pytest_potato_eval.reports.not_run import NotRun, not_run_markdown
from pytest_potato_eval.reports.summary import summary
from pytest_potato_eval.text import one_line, printable

Level = Literal["error", "warning", "notice"]

SUMMARY_LIMIT = 1024 * 1024
"""In bytes. The runner discards a larger summary instead of truncating it."""
MAX_ANNOTATIONS_PER_LEVEL = 10

_MESSAGE_ESCAPES = str.maketrans({"%": "%25", "\r": "%0D", "\n": "%0A"})
_PROPERTY_ESCAPES = {**_MESSAGE_ESCAPES, **str.maketrans({":": "%3A", ",": "%2C"})}


def publish(
    verdicts: Sequence[Verdict],
    stream: TextIO,
    tables: Sequence[SideBySide] = (),
    not_run: Sequence[NotRun] = (),
) -> None:
    """Add the verdicts to the step summary, and annotate the run. A failure here changes no exit code."""
    stream.write("\n")  # The runner recognises a command only at the start of a line.
    for level in ("error", "warning", "notice"):
        found = [(title, text) for v in verdicts for kind, title, text in _annotations(v) if kind == level]
        found += [
            (n.headline, n.explanation) for n in not_run if level == ("error" if n.failed else "warning")
        ]
        if len(found) > MAX_ANNOTATIONS_PER_LEVEL:
            rest = len(found) - MAX_ANNOTATIONS_PER_LEVEL + 1
            found[-rest:] = [("potato-eval", f"{rest:,} more {level}s are in the step summary and the log.")]
        for title, text in found:
            annotate(level, text, title=title, stream=stream)
    try:
        _append_summary(verdicts, tables, not_run_markdown(not_run).encode())
    except OSError as error:
        annotate("warning", f"The step summary was not written: {error}", stream=stream)


def annotate(level: Level, text: str, *, title: str = "potato-eval", stream: TextIO | None = None) -> None:
    stream = stream or sys.stdout
    title = one_line(title).translate(_PROPERTY_ESCAPES)
    line = f"::{level} title={title}::{printable(text).translate(_MESSAGE_ESCAPES)}\n"
    encoding = stream.encoding or "utf-8"  # On Windows, a pipe uses a legacy code page.
    stream.write(line.encode(encoding, "backslashreplace").decode(encoding))
    stream.flush()


def prepend_to_summary(text: str) -> None:
    """Insert text above what this step has already written to its summary."""
    if name := os.environ.get("GITHUB_STEP_SUMMARY"):
        path = Path(name)
        written = path.read_bytes() if path.exists() else b""
        path.write_bytes((f"{text}\n\n".encode() + written)[:SUMMARY_LIMIT])


def set_output(name: str, value: str | Path) -> None:
    if path := os.environ.get("GITHUB_OUTPUT"):
        with Path(path).open("a", encoding="utf-8") as file:
            file.write(f"{name}={value}\n")


def _annotations(verdict: Verdict) -> Iterator[tuple[Level, str, str]]:
    title = f"{verdict.experiment.suite}: {wording.status(verdict)}"
    if verdict.failed:
        first, *rest = (one_line(c.message, 2000) for c in gate_cases(verdict) if c.outcome == "failed")
        yield from (("error", title, text) for text in (f"{summary(verdict)}\n{first}", *rest))
        return
    checked = verdict.experiment.complete and (verdict.comparisons or verdict.experiment.shard)
    lines = [summary(verdict), wording.run_line(verdict), *map(wording.comparison_line, verdict.comparisons)]
    yield "notice" if checked else "warning", title, "\n".join(lines)


def _append_summary(verdicts: Sequence[Verdict], tables: Sequence[SideBySide], start: bytes) -> None:
    if not (name := os.environ.get("GITHUB_STEP_SUMMARY")):
        return
    with Path(name).open("ab") as file:
        gap = b"\n\n" if file.tell() else b""
        room = SUMMARY_LIMIT - file.tell() - len(gap)
        text = start + render_markdown(verdicts, min(LIMIT, room) - len(start), tables).encode()
        if len(text) > room:
            raise OSError("it is full")
        file.write(gap + text)
