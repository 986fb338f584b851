"""Early stopping: an anytime-valid test that can only ever fail a run."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence

from pytest_potato_eval import stats
from pytest_potato_eval.gate.pairing import Baseline, gain, like_for_like, line_up, min_effect, pairs_of
from pytest_potato_eval.gate.scores import Row
from pytest_potato_eval.records import MEASURES, Experiment, MetricSpec


def run_order(example_ids: Iterable[str], seed: int) -> list[str]:
    """A seeded random order that follows from the ids alone, so a verdict can replay it."""
    return sorted(example_ids, key=lambda id: hashlib.sha256(ascii((seed, id)).encode()).digest())


class DropWatch:
    """Watches every gated metric against every baseline. Rows must come in `run_order`."""

    def __init__(self, experiment: Experiment, baselines: Sequence[Baseline]) -> None:
        self._policy = policy = experiment.policy
        watched = [
            (baseline, metric) for baseline in baselines for metric in experiment.metrics if metric.gate
        ]
        alpha = stats.early_stop_alpha(policy.confidence) / max(len(watched), 1)

        def detector(baseline: Baseline, metric: MetricSpec) -> stats.DropDetector:
            share = experiment.share if baseline.method.shares_rate else 1.0
            return stats.DropDetector(alpha=alpha * share, min_effect=min_effect(metric, policy))

        self._tests = [
            (baseline, metric, detector(baseline, metric))
            for baseline, metric in watched
            if metric.evaluator not in MEASURES
            and metric.aggregate == "mean"
            and min_effect(metric, policy) < 1
        ]
        self.drops: dict[tuple[str, str], float] = {}
        """The anytime-valid p-value of each regression shown, by baseline id and metric."""

    def observe(self, row: Row) -> None:
        for test in list(self._tests):
            baseline, metric, detector = test
            entries = line_up([row], metric, self._policy, baseline)
            for pair in pairs_of(like_for_like(entries, metric, baseline)):
                if not (0 <= pair.before <= 1 and 0 <= pair.after <= 1):  # The test needs bounded scores.
                    self._tests.remove(test)
                elif detector.update(gain(metric, pair.after - pair.before)):
                    self.drops[baseline.experiment.id, metric.key] = detector.p_value


def replay(
    experiment: Experiment, rows: Iterable[Row], baselines: Sequence[Baseline]
) -> dict[tuple[str, str], float]:
    """The regressions that a watch over these rows shows."""
    by_id = {row.id: row for row in rows}
    watch = DropWatch(experiment, baselines)
    for example_id in run_order(by_id, experiment.policy.seed):
        watch.observe(by_id[example_id])
    return watch.drops
