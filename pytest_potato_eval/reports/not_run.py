"""Suites that have a baseline and were turned off. They have no verdict, so every report names them apart."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from pytest_potato_eval.reports.cases import GateCase
from pytest_potato_eval.reports.markup import code, prose
from pytest_potato_eval.reports.terminal import Line
from pytest_potato_eval.text import one_line, plural

_MOST_IN_MARKDOWN = 20


@dataclass(frozen=True, kw_only=True)
class NotRun:
    """A suite that was selected and has a baseline, but of which pytest left nothing to compare."""

    suite: str
    reason: str
    baseline_ref: str
    baseline_id: str
    is_strict: bool
    only_warns: bool
    """Whether the baseline is from a release in which this could not fail a run."""

    @property
    def failed(self) -> bool:
        return self.is_strict and not self.only_warns

    @property
    def status(self) -> str:
        return "FAILED (not run)" if self.failed else "not run"

    @property
    def headline(self) -> str:
        return f"{one_line(self.suite)}: {self.status}"

    @property
    def explanation(self) -> str:
        cause = f"Nothing was compared with {one_line(self.baseline_ref)}. {self.reason.rstrip('.')}."
        if self.failed:
            return f"{cause} That fails under --potato-strict. To leave the suite out, deselect it."
        if self.is_strict:
            return (
                f"{cause} Warning: an earlier release recorded that baseline, so --potato-strict lets "
                "this pass. Record the baseline again to make it fail."
            )
        return cause

    def lines(self) -> Iterator[Line]:
        yield Line(self.headline, "red" if self.failed else "yellow", bold=True)
        yield Line(self.explanation)

    def case(self) -> GateCase:
        message = f"{one_line(self.suite)} was not run. {self.explanation}"
        return GateCase(None, "failed" if self.failed else "skipped", message, message)

    def to_json(self) -> dict[str, Any]:
        return {
            "name": self.suite,
            "reason": self.reason,
            "baseline_id": self.baseline_id,
            "failed": self.failed,
            "message": self.explanation,
        }


def not_run_markdown(not_run: Sequence[NotRun]) -> str:
    """What goes above the verdicts in Markdown. It is empty if every suite ran."""
    blocks = []
    for one in sorted(not_run, key=lambda one: not one.failed)[:_MOST_IN_MARKDOWN]:
        sign = "❌" if one.failed else "⚠️"
        blocks += [f"### {sign} {code(one_line(one.suite))}: {one.status}", prose(one.explanation)]
    if rest := not_run[_MOST_IN_MARKDOWN:]:
        blocks.append(f"{plural(len(rest), 'more suite')} did not run. The JSON and HTML reports name them.")
    return "".join(f"{text}\n\n" for text in blocks)
