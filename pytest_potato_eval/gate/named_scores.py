"""Metrics that are known only once a run has results: the named scores of an evaluator or of a test.

Each belongs to one of the suite's own metrics, which its `of` names. It takes that metric's settings, and
shares its errors.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

from pytest_potato_eval.gate.scores import Cell, Row
from pytest_potato_eval.records import PASSED, EvaluatorChange, Experiment, MetricSpec

_TESTS_SETTINGS = ("of", "higher_is_better", "pass_at", "pass_at_is_default", "min_effect", "gate")


def with_named_scores(
    experiment: Experiment, rows: Iterable[Row], baselines: Iterable[Experiment] = ()
) -> Experiment:
    """The experiment, with a metric for each named score in the rows.

    A name that an unchanged evaluator or test gave in a baseline is kept too, so that its absence is a lost
    score.
    """
    own = {metric.key: metric for metric in experiment.metrics if not metric.of}
    found: dict[str, dict[str, Any]] = {
        old.key: {name: getattr(old, name) for name in (_TESTS_SETTINGS if old.of == PASSED else ("of",))}
        for baseline in baselines
        for old in baseline.metrics
        if old.of in own and baseline.change_of(own[old.of]) is EvaluatorChange.NONE
        if old.of != PASSED or baseline.provenance.get("test") == experiment.provenance.get("test")
    }
    given = [(key, cell.metric) for row in rows for key, cell in row.cells.items() if cell.metric]
    # A bool brings a pass_at with it, which a case that scored None must not take away.
    found.update(sorted(given, key=lambda item: item[1].get("pass_at") is not None))
    if not found:
        return experiment
    metrics = []
    for parent in own.values():
        # What a test scores is on a scale of its own, so no setting of `passed` suits it.
        base = MetricSpec(key="", evaluator=PASSED) if parent.evaluator == PASSED else parent
        named = sorted(
            key for key, settings in found.items() if settings["of"] == parent.key and key not in own
        )
        metrics += [parent, *(dataclasses.replace(base, key=key, **found[key]) for key in named)]
    return dataclasses.replace(experiment, metrics=tuple(metrics))


def cell_of(cells: Mapping[str, Cell], metric: MetricSpec) -> Cell | None:
    """An example's results on a metric. It is None where the metric was not run."""
    if not metric.of or (parent := cells.get(metric.of)) is None:
        return cells.get(metric.key)
    cell = cells.get(metric.key, Cell())
    # A test that missed may have stopped before it got to the score, and `passed` counts that.
    reached = parent.values.count(1.0) if metric.of == PASSED else parent.named + len(parent.values)
    missing = reached + parent.skips - cell.trials
    return dataclasses.replace(
        cell,
        faults=cell.faults + parent.faults,
        outages=cell.outages + parent.outages,
        skips=cell.skips + max(missing, 0),
        declined=parent.declined,
        error=cell.error or parent.error,
        skip_reason=cell.skip_reason or parent.skip_reason,
        left_out=parent.left_out,
    )


def stands_for_others(metric: MetricSpec, experiment: Experiment, rows: Iterable[Row]) -> bool:
    """Whether all of the metric's scores were named, so that it has nothing of its own to show."""
    return any(other.of == metric.key for other in experiment.metrics) and not any(
        row.cells[metric.key].values for row in rows if metric.key in row.cells
    )
