"""The verdict as Markdown: one text for the report file, the step summary and the pull request's comment."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pytest_potato_eval.gate import MetricVerdict, Verdict
from pytest_potato_eval.gate.side_by_side import SideBySide
from pytest_potato_eval.gate.verdicts import Hint
from pytest_potato_eval.reports import wording
from pytest_potato_eval.reports.markup import block, code, prose, row
from pytest_potato_eval.reports.next_steps import next_steps
from pytest_potato_eval.reports.side_by_side import table_markdown
from pytest_potato_eval.reports.summary import summary
from pytest_potato_eval.reports.terminal import fall_lines
from pytest_potato_eval.text import one_line, plural

LIMIT = 60_000
"""In bytes. A comment holds 65,536 characters, and the action adds a few lines of its own."""

_SHORTENED = "_Shortened to fit. The JSON and HTML reports have everything._"


class _Detail(NamedTuple):
    """How much of a suite to show. `falls` is the number of worsened examples listed per metric."""

    falls: int
    rows: int | None = None
    """How many of a suite's metrics get a row, the failed ones first. None for all."""


_DETAILS = (_Detail(5), _Detail(1), _Detail(0), _Detail(0, 100), _Detail(0, 20), _Detail(0, 3))


def render_markdown(
    verdicts: Sequence[Verdict], limit: int = LIMIT, tables: Sequence[SideBySide] = ()
) -> str:
    """Render as much detail as fits in `limit` bytes.

    To save space, examples are dropped first, then table rows, and finally whole suites, passing ones first.
    The side-by-side tables come last, and are dropped if they would take more than half of the space.
    """
    if tables:
        ending = _join(list(map(table_markdown, tables)))
        if len(ending.encode()) > limit // 2:
            ending = "_The side-by-side table does not fit. The JSON and HTML reports have it._\n"
        return f"{render_markdown(verdicts, limit - len(ending.encode()) - 1)}\n{ending}"
    verdicts = sorted(verdicts, key=lambda verdict: not verdict.failed)
    for detail in _DETAILS:
        blocks = [text for verdict in verdicts for text in _suite(verdict, detail)]
        text = _join(blocks if detail is _DETAILS[0] else [*blocks, _SHORTENED])
        if len(text.encode()) <= limit:
            return text
    return _headlines(verdicts, limit)


def _join(blocks: Sequence[str]) -> str:
    return "\n\n".join(filter(None, blocks)) + "\n"


def _headlines(verdicts: Sequence[Verdict], limit: int) -> str:
    """The shortest form of the report: one heading per suite, for as many suites as fit."""
    failed = sum(verdict.failed for verdict in verdicts)
    ending = [f"**{failed:,} of {plural(len(verdicts), 'suite')} failed.**", _SHORTENED]
    room, shown = limit - len(_join(ending).encode()), []
    for headline in map(_headline, verdicts):
        room -= len(headline.encode()) + 2
        if room < 0:
            break
        shown.append(headline)
    return _join([*shown, *ending])


def _headline(verdict: Verdict) -> str:
    checked = verdict.passed and verdict.comparisons and wording.is_whole_run(verdict.experiment)
    sign = "❌" if verdict.failed else "✅" if checked else "⚠️"
    return f"### {sign} {code(one_line(verdict.experiment.suite))}: {wording.status(verdict)}"


def _suite(verdict: Verdict, detail: _Detail) -> Iterator[str]:
    shown = sorted(verdict.metrics, key=lambda metric: metric.passed)[: detail.rows]
    kept = set(map(id, shown))
    yield _headline(verdict)
    yield prose(summary(verdict))
    yield _bullets(list(_failures(verdict, shown, detail)))
    yield prose(wording.run_line(verdict))
    for comparison, metrics in wording.groups(verdict):
        if comparison:
            yield prose(wording.comparison_line(comparison))
        yield _table(verdict, [metric for metric in metrics if id(metric) in kept])
    if hidden := [metric for metric in verdict.metrics if id(metric) not in kept]:
        failed = sum(not metric.passed for metric in hidden)
        yield f"Not shown: {plural(len(hidden), 'row')}, of which {failed:,} failed."
    if detail.falls:
        yield from _falls(verdict, detail.falls)
        yield _bullets(
            [f"{_name(verdict, m)}: {prose(line)}" for m in shown for line in wording.repeat_lines(m)]
        )
    yield from [prose(remark.text) for remark in wording.remarks(verdict)][: detail.rows]
    for purpose, command in next_steps(verdict):
        yield f"{purpose}: {code(command)}"


def _name(verdict: Verdict, metric: MetricVerdict) -> str:
    return code(one_line(wording.metric_name(verdict, metric)))


def _bullets(lines: Sequence[str]) -> str:
    return "\n".join(f"- {line}" for line in lines)


def _failures(verdict: Verdict, metrics: Sequence[MetricVerdict], detail: _Detail) -> Iterator[str]:
    for problem in verdict.problems[: detail.rows]:
        yield f"Failed: {prose(one_line(problem, 600))}."
    for metric in metrics:
        for failure in metric.failures:
            yield f"{_name(verdict, metric)}: {prose(one_line(failure, 600))}"


def _table(verdict: Verdict, metrics: Sequence[MetricVerdict]) -> str:
    if not metrics:
        return ""
    header, *rows = wording.table(verdict, metrics)
    lines = [row(header), row([":--", *["--:"] * (len(header) - 2), ":--"])]
    for metric, (label, *figures, badge) in zip(metrics, rows, strict=True):
        lines.append(row([code(label), *figures, badge if metric.passed else f"**{badge}**"]))
    return "\n".join(lines)


def _hint(hint: Hint) -> str:
    """An evaluator's comment stays in one piece, as code."""
    start = prose(one_line(hint.removesuffix(hint.comment), 300))
    return f"{start} {code(hint.comment)}" if hint.comment else start


def _falls(verdict: Verdict, count: int) -> Iterator[str]:
    shown: set[str] = set()
    for metric in verdict.metrics:
        # One broken example tends to get worse on every metric, so list it only once.
        falls = [fall for fall in metric.falls[:count] if fall.example_id not in shown]
        if falls and not metric.passed:
            shown.update(fall.example_id for fall in falls)
            yield f"{_name(verdict, metric)}: {metric.worse:,} worse, {metric.better:,} better."
            yield _bullets([f"Where it fell: {_hint(hint)}." for hint in metric.hints])
            yield "<details><summary>These fell most</summary>"
            yield block(line for fall in falls for line in fall_lines(fall, metric.spec))
            yield "</details>"
