"""The verdict as JSON. This format is public: fields may be added, but never changed or removed."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

from pytest_potato_eval.gate import MetricVerdict, Verdict
from pytest_potato_eval.gate.side_by_side import SideBySide
from pytest_potato_eval.reports.not_run import NotRun
from pytest_potato_eval.reports.side_by_side import table_json
from pytest_potato_eval.reports.summary import summary

_METRIC_FIELDS = (
    *("key", "slice", "n", "errors", "mean", "baseline_mean", "delta", "ci_low", "ci_high"),
    *("p_value", "p_adjusted", "significant", "verdict", "baseline_id", "passed", "badge", "failures"),
    *("scored", "worse", "better", "detectable_drop", "pass_k", "flaky", "broken", "hints", "run_mean"),
)


def report_json(
    verdicts: Sequence[Verdict], tables: Sequence[SideBySide] = (), not_run: Sequence[NotRun] = ()
) -> dict[str, Any]:
    """The whole report. `passed` is null for a shard, which has no verdict, and false if no suite ran."""
    passed: bool | None = bool(verdicts) and not any(verdict.failed for verdict in verdicts)
    passed = passed and not any(one.failed for one in not_run)
    if passed and any(verdict.passed is None for verdict in verdicts):
        passed = None
    report = {"passed": passed, "suites": [verdict_json(verdict) for verdict in verdicts]}
    report["not_run"] = [one.to_json() for one in not_run]
    return {**report, "side_by_side": list(map(table_json, tables))} if tables else report


def verdict_json(verdict: Verdict) -> dict[str, Any]:
    experiment = verdict.experiment
    return {
        "name": experiment.suite,
        "experiment_id": experiment.id,
        "dataset": experiment.dataset,
        "dataset_version": experiment.dataset_version,
        "baseline_id": verdict.comparisons[0].baseline.id if verdict.comparisons else None,
        "complete": experiment.complete,
        "passed": verdict.passed,
        "summary": summary(verdict),
        "example_count": experiment.example_count,
        "rounds": experiment.repeats,
        "share": experiment.share,
        "calls": verdict.calls,
        "spending": [dataclasses.asdict(spent) for spent in experiment.spending],
        "stopped_early": experiment.stopped_early,
        "shard": experiment.shard,
        "tagged": verdict.tagged,
        "baselines": [
            {
                "ref": comparison.ref,
                "experiment_id": comparison.baseline.id,
                "created_at": comparison.baseline.created_at,
                "commit": comparison.baseline.provenance.get("git", {}).get("commit"),
                **{
                    count: getattr(comparison, count)
                    for count in ("paired", "left_out", "added", "removed", "edited")
                },
            }
            for comparison in verdict.comparisons
        ],
        "problems": verdict.problems,
        "notes": verdict.notes,
        "metrics": [_metric_json(metric) for metric in verdict.metrics],
    }


def _metric_json(metric: MetricVerdict) -> dict[str, Any]:
    return {
        **{name: getattr(metric, name) for name in _METRIC_FIELDS},
        "aggregate": metric.spec.aggregate,
        "confusion": metric.confusion and dataclasses.asdict(metric.confusion),
        "gated": metric.spec.gate,
        "higher_is_better": metric.spec.higher_is_better,
        "fell_most": [dataclasses.asdict(fall) for fall in metric.falls],
    }
