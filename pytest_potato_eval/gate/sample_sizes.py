"""How many examples or repeats it would take to catch a drop, given the noise between two runs."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from pytest_potato_eval import stats
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.gate.comparisons import line_up_all
from pytest_potato_eval.gate.metric_scores import MetricScores
from pytest_potato_eval.gate.pairing import Baseline
from pytest_potato_eval.gate.scores import ExperimentResults, to_row
from pytest_potato_eval.records import Experiment

_ASSUMED_PAIRS = 2000


@dataclass(frozen=True, kw_only=True)
class Need:
    """None means that no number will do, or for `repeats` that the runs had none to measure by."""

    key: str
    pairs: int | None = None
    examples: int | None
    repeats: int | None = None


def measured_needs(candidate: ExperimentResults, baseline: Baseline, drop: float) -> list[Need]:
    policy = candidate.experiment.policy
    rows = [to_row(result, policy) for result in candidate.results()]
    gated = [
        scores
        for scores in line_up_all(candidate.experiment, rows, [baseline])
        if scores.comparable and scores.metric.gate
    ]
    if not gated:
        raise PotatoEvalError("the two runs have no gated metric in common to measure noise by.")
    return [
        _need(scores, candidate.experiment, drop, _comparisons(scores, gated))
        for scores in gated
        if scores.slice is None and scores.is_mean
    ]


def assumed_need(drop: float, flip_rate: float, metrics: int) -> Need:
    """For pass/fail scores of which `flip_rate` change between two runs of an unchanged system."""
    flips = round(flip_rate * _ASSUMED_PAIRS / 2)
    series = stats.Series([1.0, -1.0] * flips + [0.0] * (_ASSUMED_PAIRS - 2 * flips))
    return Need(key="pass/fail", examples=stats.examples_needed(drop, series, comparisons=metrics))


def _need(scores: MetricScores, run: Experiment, drop: float, comparisons: int) -> Need:
    """Like `detects`, it counts on every round that the run could take, and on its share of the rate."""
    confidence, correction = run.policy.confidence, run.policy.correction
    series = dataclasses.replace(
        scores.series,
        growth=max(run.max_repeats / run.repeats, 1),
        share_at_last=run.share if scores.method.shares_rate else 1.0,
    )
    draws = [cell.values for pair in scores.pairs for cell in (pair.entry.new, pair.entry.old) if cell]
    repeats = None
    if any(len(values) > 1 for values in draws):
        repeats = stats.repeats_needed(
            drop, series, draws, confidence=confidence, correction=correction, comparisons=comparisons
        )
    examples = stats.examples_needed(
        drop, series, confidence=confidence, correction=correction, comparisons=comparisons
    )
    return Need(key=scores.metric.key, pairs=len(scores.pairs), examples=examples, repeats=repeats)


def _comparisons(own: MetricScores, gated: Sequence[MetricScores]) -> int:
    """How many comparisons share the level.

    The joint correction leaves out copies and those that did not move.
    """
    if own.policy.correction != "joint":
        return len(gated)
    moved = {tuple(scores.series.differences) for scores in gated if any(scores.series.differences)}
    return len({*moved, tuple(own.series.differences)})
