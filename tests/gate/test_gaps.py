"""Errors, missing scores and changed examples or evaluators: none may look like a pass."""

import dataclasses

import pytest

from pytest_potato_eval import PotatoEvalError, TargetResult
from pytest_potato_eval.evaluators import ExactMatch
from pytest_potato_eval.pipeline.baselines import compare
from pytest_potato_eval.records import BaselineRef
from pytest_potato_eval.reports.next_steps import next_steps
from tests.quiz import examples

ONES = [1] * 100


@pytest.mark.parametrize(
    "bad", [OSError("down"), SystemExit(0), "evaluator error", float("nan"), float("inf"), "0.9"], ids=repr
)
@pytest.mark.parametrize("gated", [True, False])
def test_one_error_fails_by_default_and_is_never_tagged(lab, bad, gated):
    verdict = lab.run([bad, *ONES[1:]], {"gate": gated}, tag="baseline")
    assert (verdict.passed, verdict.tagged, verdict.metrics[0].errors, verdict.metrics[0].n) == (
        False,
        None,
        1,
        99,
    )


@pytest.mark.parametrize(("errors", "passed"), [(5, True), (6, False)])
def test_max_error_rate_is_a_limit(lab, errors, passed):
    verdict = lab.run(["evaluator error"] * errors + ONES[errors:], gate={"max_error_rate": 0.05})
    assert (verdict.passed, verdict.metrics[0].errors, verdict.metrics[0].mean) == (
        passed,
        errors,
        1 - errors / 100,
    )


@pytest.mark.parametrize(
    ("metric", "score", "worst"), [({}, 1, 0), ({}, -4, -8), ({"higher_is_better": False}, 4, 8)]
)
def test_a_tolerated_target_error_scores_as_the_worst_value(lab, metric, score, worst):
    lab.baseline([score] * 99 + [worst], metric)
    verdict = lab.run([OSError()] * 20 + [score] * 79 + [worst], metric, gate={"max_error_rate": 0.5})
    assert verdict.metrics[0].verdict == "regressed"
    assert verdict.metrics[0].delta == pytest.approx(0.2 * (worst - score))
    assert verdict.metrics[0].falls[0].comment == "OSError"


def test_no_score_is_an_error_only_where_the_baseline_had_one(lab):
    lab.baseline([None, *ONES[1:]])
    assert lab.run([None, *ONES[1:]])
    verdict = lab.run([None, None, *ONES[2:]])
    assert (verdict.passed, verdict.metrics[0].errors) == (False, 1)
    assert "q001: no score, where the baseline had one" in verdict.metrics[0].failures[0]


@pytest.mark.parametrize("scores", [[None] * 40, ["evaluator error"] * 40])
def test_a_run_that_scored_nothing_fails(lab, scores):
    verdict = lab.run(scores, gate={"max_error_rate": 1})
    assert (verdict.passed, verdict.problems) == (False, ("no example was scored, so nothing was checked",))


def test_added_removed_and_edited_examples_are_counted_and_left_unpaired(lab):
    lab.baseline(ONES)
    lab.store.add_examples("lab", examples(30, start=100))
    lab.store.delete_examples("lab", ["q000", "q001"])
    lab.store.update_examples("lab", [{**row, "reference_outputs": "new"} for row in examples(20, start=2)])
    verdict = lab.run([0] * 22 + [1] * 78 + [0] * 30, gate={"new_examples": "ignore"})
    (comparison,) = verdict.comparisons
    assert (comparison.paired, comparison.added, comparison.removed, comparison.edited) == (78, 30, 2, 20)
    assert (verdict.passed, verdict.metrics[0].n, verdict.metrics[0].scored) == (True, 78, 128)


@pytest.mark.parametrize(("added", "outcome"), [(40, "no_change"), (41, "not_comparable")])
def test_under_half_paired_is_not_comparable(lab, added, outcome):
    lab.baseline(ONES[:40])
    lab.store.add_examples("lab", examples(added, start=40))
    verdict = lab.run(ONES)
    assert (verdict.metrics[0].verdict, verdict.passed) == (outcome, outcome == "no_change")


def test_a_filtered_run_compares_with_the_same_examples_of_a_full_baseline(lab):
    lab.baseline([1] * 10 + [0] * 90)
    verdict = lab.run([1] * 100, filter="category=safety")
    assert (verdict.metrics[0].n, verdict.metrics[0].baseline_mean, verdict.comparisons[0].removed) == (
        10,
        1,
        0,
    )


ANSWERS = [f" {2 * n} " for n in range(100)]


def test_a_changed_evaluator_scores_the_baselines_outputs_again(lab):
    baseline = lab.baseline(ANSWERS, evaluators=[ExactMatch(strip=False)]).experiment
    assert baseline.aggregates["exact_match"].mean == 0
    verdict = lab.run(["?"] * 30 + ANSWERS[30:], evaluators=[ExactMatch(strip=True)])
    (metric,) = verdict.metrics
    assert (metric.baseline_mean, metric.mean, metric.verdict) == (1, 0.7, "regressed")
    assert lab.store.experiments.get(baseline.id) == baseline
    assert compare(lab.store, verdict.experiment).metrics == verdict.metrics


def test_a_new_evaluator_is_compared_too(lab):
    lab.baseline(ANSWERS, evaluators=["json_valid"])
    verdict = lab.run(["0.5"] * 30 + ANSWERS[30:], evaluators=["exact_match"])
    assert verdict.metrics[0].verdict == "regressed"
    assert "No longer measured, so not checked against baseline: json_valid." in verdict.notes


def test_stored_runs_with_different_settings_are_not_comparable(lab):
    old = lab.baseline(ANSWERS, evaluators=[ExactMatch(strip=False)]).experiment
    new = lab.baseline(ANSWERS, evaluators=[ExactMatch(strip=True)]).experiment
    verdict = compare(lab.store, new, [BaselineRef(ref="old", experiment_id=old.id)])
    assert (verdict.passed, verdict.metrics[0].verdict) == (False, "not_comparable")


def test_outputs_stored_in_another_form_are_not_scored_again(lab):
    @dataclasses.dataclass
    class Reply:
        quality: int

    def quality(outputs, scale):
        return getattr(outputs, "quality", 0) * scale

    lab.baseline([Reply(1)] * 40, evaluators=[{"name": quality, "params": {"scale": 1}}])
    verdict = lab.run([Reply(1)] * 40, evaluators=[{"name": quality, "params": {"scale": 0.5}}])
    assert (verdict.passed, verdict.metrics[0].verdict) == (False, "not_comparable")


@pytest.mark.parametrize("measure", ["tokens", "cost"])
def test_what_a_target_reports_can_be_gated(lab, measure):
    lab.baseline([TargetResult("a", **{measure: 100})] * 40, evaluators=[measure])
    assert lab.run([TargetResult("a", **{measure: 90})] * 40, evaluators=[measure])
    assert (
        lab.run([TargetResult("a", **{measure: 150})] * 40, evaluators=[measure]).metrics[0].verdict
        == "regressed"
    )
    assert lab.run(["a"] * 40, evaluators=[measure]).metrics[0].errors == 40


def test_latency_is_recorded_and_can_be_gated(lab):
    verdict = lab.run(ONES, evaluators=[{"name": "latency", "max_mean": -1}])
    recorded = [result.trials[0].latency for result in lab.store.experiments.results(verdict.experiment.id)]
    assert verdict.metrics[0].mean == pytest.approx(sum(recorded) / 100)
    assert "over max_mean" in verdict.metrics[0].failures[0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"gate": {"must_pass": ["category=saftey"]}}, "Did you mean 'safety'"),
        ({"gate": {"slice_by": ["categry"]}}, "Did you mean 'category'"),
        ({"gate": {"cluster_by": "thread"}}, "no example has the cluster_by key 'thread'"),
        ({"filter": ["category=safety", "category=math"]}, "Did you mean 'maths'"),
        ({"split": "tset"}, "Did you mean 'test'"),
        ({"baseline": "main"}, "no baseline 'main'"),
        ({"baseline": ["none", "main"]}, "must stand alone"),
        ({"tag": "none"}, "none"),
        ({"gate": {"min_effect": float("nan")}}, "must be a number"),
        ({"evaluators": ["exact_match", "exact_match"]}, "two metrics are called 'exact_match'"),
        ({"evaluators": [{"name": "exact_match", "gate": False, "min_mean": 1}]}, "would turn off min_mean"),
        ({"evaluators": [lambda outpts: 1]}, "outputs"),
        ({"target": lambda inputs, client: 1}, "client"),
        ({"shard": "3/2"}, "I/N"),
        ({"shard": "1/2", "early_stop": True}, "cannot stop early"),
        ({"gate": {"cluster_by": "category"}, "early_stop": True}, "independent examples"),
    ],
)
def test_a_setting_that_would_check_nothing_is_refused_before_any_call(lab, settings, message):
    with pytest.raises(PotatoEvalError, match=message):
        lab.run([KeyboardInterrupt()] * 40, **settings)
    assert lab.store.experiments.list() == []


def test_a_baseline_of_zeros_is_pointed_out_and_claims_no_power(lab):
    assert "value is 0 on every example in this run" in lab.baseline([0] * 40).notes[0]
    verdict = lab.run([0] * 40)
    assert "value is 0 on every example in baseline" in verdict.notes[0]
    assert verdict.metrics[0].detectable_drop is None


def test_a_run_that_crashed_is_not_offered_as_the_baseline(lab):
    lab.baseline(ONES)
    assert list(next_steps(lab.run([0] * 100)))
    assert not list(next_steps(lab.run([OSError()] * 100)))


def test_a_baseline_under_another_tag_is_pointed_out(lab):
    lab.baseline(ONES, tag="main")
    assert "set gate.baseline to main" in lab.run(ONES).notes[0]
