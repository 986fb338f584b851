"""Coordinates for charts of each metric's mean and interval over a suite's recent runs."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from pytest_potato_eval.records import MEASURES, Aggregate, Experiment, MetricSpec
from pytest_potato_eval.reports.wording import places_for

MAX_RUNS = 30
_MIN_RANGE = 0.25
_TOP, _BOTTOM = 8, 92  # Per cent of the drawing's height, which leaves room for the marks.


class Point(NamedTuple):
    """`x`, `y`, `low` and `high` are per cent of the drawing, from its top left."""

    experiment: Experiment
    aggregate: Aggregate
    x: float
    y: float
    low: float
    high: float


class Trend(NamedTuple):
    spec: MetricSpec
    points: list[Point]
    joins: list[tuple[Point, Point]]
    """Neighbours whose evaluator had the same settings. A line across a change would mislead."""
    floor: float
    ceiling: float

    @property
    def places(self) -> int:
        return places_for([point.aggregate.mean for point in self.points], self.spec)


def comparable_runs(experiments: Sequence[Experiment], suite: str) -> list[Experiment]:
    """The recent complete runs with the newest one's splits and filters, oldest first.

    `experiments` must be ordered newest first. Rescores are left out, since their outputs are older.
    """
    own = (run for run in experiments if run.suite == suite and not run.is_rescored)
    whole = [run for run in own if run.complete and not run.shard]
    alike = [run for run in whole if (run.splits, run.filters) == (whole[0].splits, whole[0].filters)]
    return alike[:MAX_RUNS][::-1]


def trends(runs: Sequence[Experiment]) -> list[Trend]:
    return list(filter(None, (_trend(runs, spec) for spec in runs[-1].metrics))) if runs else []


def _trend(runs: Sequence[Experiment], spec: MetricSpec) -> Trend | None:
    found = []
    for index, run in enumerate(runs):
        if (aggregate := run.aggregates.get(spec.key)) and (mean := aggregate.mean) is not None:
            ends = [mean if end is None else end for end in (aggregate.ci_low, aggregate.ci_high)]
            found.append((run, aggregate, round(100 * (index + 0.5) / len(runs), 2), [mean, *ends]))
    if not found:
        return None
    seen = [value for *_, values in found for value in values]
    floor, ceiling = min(seen), max(seen)
    if floor >= 0 and ceiling <= 1 and spec.evaluator not in MEASURES:  # Noise must not fill the drawing.
        floor = max(min(floor, ceiling - _MIN_RANGE), 0)
        ceiling = max(ceiling, floor + _MIN_RANGE)

    def height(value: float) -> float:
        share = (value - floor) / (ceiling - floor) if ceiling > floor else 0.5
        return round(_BOTTOM - share * (_BOTTOM - _TOP), 2)

    points = [Point(run, aggregate, x, *map(height, values)) for run, aggregate, x, values in found]
    joins = [(a, b) for a, b in itertools.pairwise(points) if _settings(a, spec) == _settings(b, spec)]
    return Trend(spec, points, joins, floor, ceiling)


def _settings(point: Point, spec: MetricSpec) -> list[tuple[str, ...]]:
    own = (metric for metric in point.experiment.metrics if metric.key == spec.key)
    return [(m.settings_digest, m.aggregate, m.version or m.code_digest + m.values_digest) for m in own]
