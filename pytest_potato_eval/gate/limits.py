"""The checks that need no statistics: errors, bounds on the mean, and misses that are not allowed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from pytest_potato_eval.gate.pairing import Entry
from pytest_potato_eval.gate.scores import Row
from pytest_potato_eval.records import GatePolicy, MetricSpec
from pytest_potato_eval.text import one_line, plural

DUST = 1e-12
"""A mean that equals its bound must not cross it by rounding."""

_IDS_SHOWN = 5


def error_failures(entries: Sequence[Entry], policy: GatePolicy) -> Iterator[str]:
    errored = [entry for entry in entries if entry.errors]
    errors = sum(entry.errors for entry in errored)
    trials = sum(entry.new.trials for entry in entries)
    if errors and errors / trials > policy.max_error_rate + DUST:
        first = errored[0]
        yield (
            f"{plural(errors, 'error')} in {plural(trials, 'result')} ({errors / trials:.1%}); "
            f"max_error_rate is {policy.max_error_rate:g}. "
            f"First, {one_line(first.row.id, 60)}: {one_line(first.error)}"
        )


def bound_failures(metric: MetricSpec, mean: float | None) -> Iterator[str]:
    if mean is None:
        if metric.min_mean is not None or metric.max_mean is not None:
            yield "no example has a score, so the bound on its mean was not checked"
    elif metric.min_mean is not None and mean < metric.min_mean - DUST:
        yield f"the mean {mean:.4g} is under min_mean {metric.min_mean:g}"
    elif metric.max_mean is not None and mean > metric.max_mean + DUST:
        yield f"the mean {mean:.4g} is over max_mean {metric.max_mean:g}"


def miss_failures(entries: Sequence[Entry], metric: MetricSpec, policy: GatePolicy) -> Iterator[str]:
    if policy.must_pass and metric.gate:
        required = [entry for entry in entries if entry.row.must_pass]
        if missed := [e for e in required if e.errors or any(map(metric.misses, e.new.values))]:
            yield f"{plural(len(missed), 'must_pass example')} did not pass: {_ids([e.row for e in missed])}"
    if policy.strict:
        means = [(entry, entry.new.mean(None)) for entry in entries]
        if rows := [entry.row for entry, mean in means if mean is not None and metric.misses(mean)]:
            yield f"{plural(len(rows), 'example')} missed in strict mode: {_ids(rows)}"


def unchecked_failures(rows: Sequence[Row], metrics: Sequence[MetricSpec]) -> Iterator[str]:
    """A must_pass example has not passed if every metric that could fail it was run and gave no score."""
    keys = [metric.key for metric in metrics if metric.gate and metric.pass_at is not None]
    required = (row for row in rows if row.must_pass)
    if unchecked := [r for r in required if all(key in r.cells and not r.cells[key].values for key in keys)]:
        yield f"{plural(len(unchecked), 'must_pass example')} got no score: {_ids(unchecked)}"


def _ids(rows: Sequence[Row]) -> str:
    shown = ", ".join(one_line(row.id, 60) for row in rows[:_IDS_SHOWN])
    return shown + (", ..." if len(rows) > _IDS_SHOWN else "")
