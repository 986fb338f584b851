"""View models for metric tables: one run's verdicts with their intervals, or several runs' means."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from pytest_potato_eval.gate import MetricVerdict, Verdict
from pytest_potato_eval.gate.pairing import DUST, gain
from pytest_potato_eval.records import MEASURES, Aggregate, Experiment, MetricSpec
from pytest_potato_eval.reports.wording import is_whole_run, places_for


class Whisker(NamedTuple):
    """A confidence interval's positions in its drawing, in per cent of the width. A delta of 0 is at 50."""

    low: float
    point: float
    high: float


class VerdictRow(NamedTuple):
    metric: MetricVerdict
    tone: str
    best: list[bool]
    """Whether each of [the baseline's mean, this run's mean] is the better one."""
    whisker: Whisker | None
    aggregate: Aggregate | None


class AggregateCell(NamedTuple):
    aggregate: Aggregate
    best: bool
    other_settings: bool
    statistic: str
    """The name of its aggregate, if that is not the row's."""


class AggregateRow(NamedTuple):
    spec: MetricSpec
    figures: list[AggregateCell | None]

    @property
    def places(self) -> int:
        return places_for([figure.aggregate.mean for figure in self.figures if figure], self.spec)


def verdict_rows(verdict: Verdict, metrics: Sequence[MetricVerdict]) -> list[VerdictRow]:
    """One row per metric. Metrics between 0 and 1 share a drawing scale; any other has its own."""
    reach: dict[str, float] = {}
    for metric in metrics:
        ends = (abs(end or 0) for end in (metric.ci_low, metric.delta, metric.ci_high))
        reach[_scale(metric)] = max(reach.get(_scale(metric), 0), *ends)
    return [
        VerdictRow(
            metric,
            metric_tone(metric),
            _best(metric.spec, [metric.baseline_mean, metric.mean]),
            _whisker(metric, reach[_scale(metric)] or 1),
            None if metric.slice else verdict.experiment.aggregates.get(metric.key),
        )
        for metric in metrics
    ]


def aggregate_rows(experiments: Sequence[Experiment]) -> list[AggregateRow]:
    """One row per metric, with each experiment's mean.

    A mean computed with different evaluator settings from the first run's is flagged and never marked best.
    """
    specs: dict[str, MetricSpec] = {}
    for experiment in experiments:
        for spec in experiment.metrics:
            specs.setdefault(spec.key, spec)
    rows = []
    for key, spec in specs.items():
        found = [(run.aggregates.get(key), _is_alike(run, spec)) for run in experiments]
        best = _best(spec, [aggregate.mean if aggregate and alike else None for aggregate, alike in found])
        figures = [
            AggregateCell(aggregate, is_best, not alike, _other_statistic(run, spec)) if aggregate else None
            for run, (aggregate, alike), is_best in zip(experiments, found, best, strict=True)
        ]
        rows.append(AggregateRow(spec, figures))
    return rows


def metric_tone(metric: MetricVerdict) -> str:
    if not metric.passed:
        return "bad"
    return {"improved": "good", "regressed": "warn", "not_comparable": "warn", "inconclusive": "warn"}.get(
        metric.verdict, "neutral"
    )


def verdict_tone(verdict: Verdict) -> str:
    """The verdict's colour. A pass is green only if it is of a whole run and a gated metric was compared."""
    checked = any(metric.spec.gate and metric.delta is not None for metric in verdict.metrics)
    return _tone(verdict.passed, checked and is_whole_run(verdict.experiment))


def stored_tone(experiment: Experiment) -> str:
    return _tone(experiment.passed, bool(experiment.baselines) and is_whole_run(experiment))


def _tone(passed: bool | None, checked: bool) -> str:
    return "bad" if passed is False else "good" if passed and checked else "neutral"


def _best(spec: MetricSpec, means: Sequence[float | None]) -> list[bool]:
    """Flag the best of the means. If all are equal, none is flagged."""
    known = [gain(spec, mean) for mean in means if mean is not None]
    if not known or max(known) - min(known) <= DUST:
        return [False] * len(means)
    return [mean is not None and gain(spec, mean) >= max(known) - DUST for mean in means]


def _scale(metric: MetricVerdict) -> str:
    """The name of the metric's drawing scale: "" for the shared one, otherwise its key."""
    usual = all(0 <= (mean or 0) <= 1 for mean in (metric.mean, metric.baseline_mean))
    return "" if usual and metric.spec.evaluator not in MEASURES else metric.key


def _whisker(metric: MetricVerdict, reach: float) -> Whisker | None:
    if metric.ci_low is None or metric.delta is None or metric.ci_high is None:
        return None
    return Whisker(
        *(round(50 + 46 * end / reach, 2) for end in (metric.ci_low, metric.delta, metric.ci_high))
    )


def _other_statistic(experiment: Experiment, spec: MetricSpec) -> str:
    own = (metric.aggregate for metric in experiment.metrics if metric.key == spec.key)
    return next((name for name in own if name != spec.aggregate), "")


def _is_alike(experiment: Experiment, spec: MetricSpec) -> bool:
    """Whether the experiment's stored figure for the metric means the same as this one's."""
    same_figure = any((own.key, own.aggregate) == (spec.key, spec.aggregate) for own in experiment.metrics)
    return same_figure and experiment.change_of(spec).keeps_stored_scores
