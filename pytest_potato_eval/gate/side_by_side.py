"""Several runs on the examples that they share, and which are significantly worse than the best.

Nothing here is part of a verdict.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from pytest_potato_eval import stats
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.gate.metric_scores import MetricScores
from pytest_potato_eval.gate.pairing import DUST, Entry, gain, mean_of
from pytest_potato_eval.gate.scores import ExperimentResults, Row, cell_of, stands_for_others, to_row
from pytest_potato_eval.records import MEASURES, Experiment, GatePolicy, MetricSpec
from pytest_potato_eval.text import plural, some


@dataclass(frozen=True)
class RunFigure:
    """One run's figure on one metric. `unclear` is behind the best by no more than noise could explain."""

    value: float | None
    standing: Literal["best", "worse", "unclear"] | None = None
    p_adjusted: float | None = None


@dataclass(frozen=True)
class Contender:
    """One run's row. `cost` and `latency` are means for a call of the target, or None where unknown."""

    experiment: Experiment
    figures: dict[str, RunFigure]
    errors: int
    cost: float | None
    latency: float | None


@dataclass(frozen=True)
class SideBySide:
    """The whole table. `examples` counts those that every run has, with the same inputs and reference."""

    name: str
    examples: int
    confidence: float
    metrics: Sequence[MetricSpec] = ()
    runs: Sequence[Contender] = ()
    notes: Sequence[str] = ()


class _TrialFacts(NamedTuple):
    failed: bool
    has_error: bool
    """Whether the target or any evaluator raised."""
    cost: float | None
    latency: float | None


def side_by_side(name: str, runs: Sequence[ExperimentResults]) -> SideBySide:
    """Compare the runs, with the first one's confidence, clusters and seed."""
    experiments = [run.experiment for run in runs]
    policy = experiments[0].policy
    read = [_read(run, policy) for run in runs]
    shared = sorted(set(read[0]).intersection(*read[1:]))
    rows = [[own[key][0] for key in shared] for own in read]
    calls = [[call for key in shared for call in own[key][1]] for own in read]
    metrics = [
        metric
        for metric in experiments[0].metrics
        if metric.evaluator not in MEASURES
        and all(experiment.change_of(metric).keeps_stored_scores for experiment in experiments)
    ]
    notes = list(_notes(experiments, metrics, len(set().union(*read)) - len(shared)))
    metrics = [m for m in metrics if not stands_for_others(m, experiments[0], itertools.chain(*rows))]
    # Any run could have come out best, so every pair counts as a comparison, though only some are made.
    comparisons = len(metrics) * math.comb(len(runs), 2)
    columns, with_errors = {}, []
    for metric in metrics:
        try:
            entries = _entries(metric, rows)
            columns[metric.key] = _figures(metric, policy, entries, comparisons)
        except PotatoEvalError as error:
            notes.append(f"{metric.key} could not be compared: {error}")
            continue
        if any(entry.errors for own in entries for entry in own):
            with_errors.append(metric.key)
    if with_errors:
        notes.append(f"In {some(with_errors)}, each error or missing score counts as the worst score.")
    if any(call.failed for own in calls for call in own):
        notes.append("A call that failed counts as the slowest and the most expensive in the table.")
    costs, latencies = _per_call(calls, "cost"), _per_call(calls, "latency")
    contenders = [
        Contender(
            experiment,
            {key: column[index] for key, column in columns.items()},
            sum(call.has_error for call in calls[index]),
            costs[index],
            latencies[index],
        )
        for index, experiment in enumerate(experiments)
    ]
    shown = [metric for metric in metrics if metric.key in columns]
    return SideBySide(name, len(shared), policy.confidence, shown, contenders, notes)


def _read(run: ExperimentResults, policy: GatePolicy) -> dict[tuple[str, str], tuple[Row, list[_TrialFacts]]]:
    found = {}
    for result in run.results():
        row = to_row(result, policy)
        calls = [
            _TrialFacts(bool(t.error), bool(t.error) or any(s.error for s in t.scores), t.cost, t.latency)
            for t in result.trials
        ]
        found[row.id, row.fingerprint] = row, calls
    return found


def _entries(metric: MetricSpec, rows: Sequence[Sequence[Row]]) -> list[list[Entry]]:
    """Each run's scores on the same examples. Leaving out its errors would flatter a run, so they score."""
    examples = [
        (same, cells)
        for same in zip(*rows, strict=True)
        if len(cells := [cell for row in same if (cell := cell_of(row.cells, metric))]) == len(rows)
        and any(cell.values or cell.errors for cell in cells)
    ]
    seen = [value for _, cells in examples for cell in cells for value in cell.values]
    worst = (min if metric.higher_is_better else max)([0.0, 1.0, *seen])
    entries: list[list[Entry]] = [[] for _ in rows]
    for same, cells in examples if seen else ():
        # A whole-run metric needs the reference of an example that failed, which another run's tally has.
        tallied = next((cell for cell in cells if cell.tallies), None)
        for own, row, cell in zip(entries, same, cells, strict=True):
            missing = cell.trials - len(cell.values)
            scores = cell.values + [worst] * missing
            own.append(Entry(row, cell, tallied, mean_of(scores), None, missing, scores, []))
    return entries


def _figures(
    metric: MetricSpec, policy: GatePolicy, entries: Sequence[Sequence[Entry]], comparisons: int
) -> list[RunFigure]:
    """Test each run against the best, with Bonferroni's correction for this many comparisons."""
    means = [MetricScores(metric, policy, None, own).mean for own in entries]
    values = [mean for mean in means if mean is not None]
    if len(values) < len(means):
        return [RunFigure(mean) for mean in means]
    top = max(values, key=lambda value: gain(metric, value))
    best, figures = entries[values.index(top)], []
    for value, own in zip(values, entries, strict=True):
        if abs(value - top) <= DUST:
            figures.append(RunFigure(value, "best"))
            continue
        paired = [
            entry._replace(old=other.new, before=other.after, old_scores=other.new_scores)
            for entry, other in zip(own, best, strict=True)
        ]
        series = dataclasses.replace(
            MetricScores(metric, policy, None, paired).series, gated=True, share=1 / comparisons
        )
        (change,) = stats.compare([series], confidence=policy.confidence, seed=policy.seed)
        is_worse = change.significant and gain(metric, change.delta) < 0
        p_adjusted = min(1.0, change.p_adjusted * comparisons)
        figures.append(RunFigure(value, "worse" if is_worse else "unclear", p_adjusted))
    return figures


def _per_call(calls: Sequence[Sequence[_TrialFacts]], measure: str) -> list[float | None]:
    """Each run's mean cost or latency. It is unknown if any answered call lacks it, or none was answered."""
    worst = max((getattr(call, measure) or 0.0 for own in calls for call in own), default=0.0)
    means = []
    for own in calls:
        answered = [getattr(call, measure) for call in own if not call.failed]
        is_known = answered and None not in answered
        means.append(mean_of(answered + [worst] * (len(own) - len(answered))) if is_known else None)
    return means


def _notes(experiments: Sequence[Experiment], metrics: Sequence[MetricSpec], unshared: int) -> Iterator[str]:
    if unshared:
        yield f"Left out: {plural(unshared, 'example')} that not every run has in the same form."
    keys = {metric.key for run in experiments for metric in run.metrics if metric.evaluator not in MEASURES}
    if others := sorted(keys - {metric.key for metric in metrics}):
        yield f"Left out: {some(others)}, which not every run scored with the same evaluator."
    if len({run.provenance.get("git", {}).get("commit") for run in experiments}) > 1:
        yield "These runs are from different commits."
