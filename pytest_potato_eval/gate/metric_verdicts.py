"""One metric's verdict, from its entries and the statistics on them."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any

from pytest_potato_eval import stats
from pytest_potato_eval.gate.metric_scores import MetricScores
from pytest_potato_eval.gate.pairing import DUST, gain, min_effect
from pytest_potato_eval.gate.rules import Findings, is_broken, violations
from pytest_potato_eval.gate.verdicts import Confusion, MetricVerdict, Outcome
from pytest_potato_eval.gate.whole_run_metrics import LABEL_STATISTICS, confusion_of
from pytest_potato_eval.records import GatePolicy, MetricSpec

_REPEATS_IF_FLAKY = 3  # With fewer, some example of a flaky suite misses every time by chance.


def figures(
    scores: MetricScores, change: stats.Change | None = None, stopped_at: float | None = None
) -> MetricVerdict:
    """A metric's figures, before any rule is applied.

    `change` is what the bootstrap found, and `stopped_at` the early-stop test's p-value if that saw a drop.
    """
    baseline = scores.baseline
    verdict = MetricVerdict(
        spec=scores.metric,
        slice=scores.slice,
        baseline_id=baseline.experiment.id if baseline else None,
        baseline_ref=baseline.ref if baseline else None,
        scored=len(scores.scores),
        n=len(scores.scores),
        errors=sum(entry.errors for entry in scores.entries),
        mean=scores.mean,
        verdict="new",
        badge="new" if scores.scores else "no scores",
        confusion=_confusion(scores, compared=change is not None),
        **(_repeat_findings(scores) if scores.slice is None else {}),
    )
    return _compared(verdict, scores, change, stopped_at) if change else verdict


def _confusion(scores: MetricScores, *, compared: bool) -> Confusion | None:
    if scores.metric.aggregate not in LABEL_STATISTICS or scores.slice is not None:
        return None
    entries = [pair.entry for pair in scores.pairs] if compared else scores.scored_entries
    return confusion_of(scores.metric, entries, with_baseline=compared) if entries else None


def judged(findings: Findings) -> MetricVerdict:
    """The metric's verdict, with the rules applied."""
    verdict, failures = findings.verdict, violations(findings)
    if outcome := next((failure.outcome for failure in failures if failure.outcome), None):
        badge = verdict.badge if outcome == verdict.verdict else outcome.replace("_", " ")
        verdict = dataclasses.replace(verdict, verdict=outcome, badge=badge)
    if not verdict.spec.gate:
        verdict = dataclasses.replace(verdict, badge=f"{verdict.badge} (not gated)")
        failures = [failure for failure in failures if not failure.about_baseline]
    return dataclasses.replace(verdict, failures=tuple(failures))


def _compared(
    verdict: MetricVerdict,
    scores: MetricScores,
    change: stats.Change,
    stopped_at: float | None,
) -> MetricVerdict:
    metric, policy, pairs = scores.metric, scores.policy, scores.pairs
    outcome, badge = _outcome(metric, policy, change)
    if stopped_at is not None:
        outcome, badge = "regressed", "regressed (stopped early)"
        change = dataclasses.replace(change, significant=True, p_value=stopped_at, p_adjusted=stopped_at)
    detectable = None if scores.at_floor else change.detectable_drop
    gains = [gain(metric, pair.after - pair.before) for pair in pairs]
    before, after = scores.paired_means
    return dataclasses.replace(
        verdict,
        n=len(pairs),
        mean=after,
        baseline_mean=before,
        delta=change.delta,
        ci_low=change.ci_low,
        ci_high=change.ci_high,
        p_value=change.p_value,
        p_adjusted=change.p_adjusted,
        significant=change.significant,
        detectable_drop=detectable and max(detectable, min_effect(metric, policy)),
        verdict=outcome,
        badge=badge,
        worse=sum(amount < -DUST for amount in gains),
        better=sum(amount > DUST for amount in gains),
    )


def _outcome(metric: MetricSpec, policy: GatePolicy, change: stats.Change) -> tuple[Outcome, str]:
    if not change.significant:
        return "no_change", "n.s. after correction" if change.excludes_zero else "no change"
    amount = gain(metric, change.delta)
    if amount > 0:
        return "improved", "improved"
    if -amount < min_effect(metric, policy) - DUST:
        return "no_change", "under min_effect"
    return "regressed", "regressed"


def _repeat_findings(scores: MetricScores) -> dict[str, Any]:
    metric = scores.metric
    if metric.pass_at is None or all(e.row.repeats < 2 or e.new.trials < 2 for e in scores.entries):
        return {}

    def passes(values: Iterable[float]) -> int:
        return sum(not metric.misses(value) for value in values)

    tried = [
        (entry, passes(entry.new.values), len(entry.new.values) + entry.new.faults)
        for entry in scores.entries
    ]
    tried = [(entry, passed, trials) for entry, passed, trials in tried if trials]
    whole = [(passed, trials) for entry, passed, trials in tried if trials == entry.new.trials]
    enough = 1 if scores.policy.max_broken is not None else _REPEATS_IF_FLAKY if scores.varies else 2
    broken = [entry for entry in scores.entries if is_broken(entry, metric)]
    if any(entry.row.repeats < enough for entry in broken):  # A list of only the rest would mislead.
        broken = []
    return {
        "pass_k": tuple(stats.pass_hat_k(*zip(*whole, strict=True))) if whole else (),
        "flaky": tuple(entry.row.id for entry, passed, trials in tried if 0 < passed < trials),
        "broken": tuple(entry.row.id for entry in broken if entry.new.trials >= enough),
    }
