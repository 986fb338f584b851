"""Runs that compare less than they seem to. Each fails, or says so."""

import dataclasses

import pytest

from pytest_potato_eval import PotatoEvalError, Store, TargetResult
from pytest_potato_eval.gate import Run
from pytest_potato_eval.pipeline.merging import find_shards, merge
from pytest_potato_eval.pipeline.options import RunOptions

ONES = [1] * 40


class Reply:
    """Not plain JSON, so a baseline's outputs cannot be scored again."""

    def __init__(self, quality):
        self.quality = quality


def quality(outputs):
    return outputs.quality


def test_a_new_metric_passes_only_beside_one_that_is_compared(lab):
    renamed = {"name": quality, "key": "renamed"}
    lab.baseline([Reply(1)] * 40, evaluators=[quality])
    verdict = lab.run([Reply(1)] * 40, evaluators=[quality, renamed])
    assert (verdict.passed, verdict.metrics[1].verdict) == (True, "new")
    verdict = lab.run([Reply(0)] * 40, evaluators=[renamed, {"name": quality, "gate": False}], tag="baseline")
    assert (verdict.passed, verdict.tagged, verdict.metrics[0].verdict) == (False, None, "not_comparable")


def test_tolerated_errors_alone_are_not_a_scored_run(lab):
    verdict = lab.run([OSError()] * 40, gate={"max_error_rate": 1}, tag="baseline")
    assert (verdict.tagged, verdict.problems) == (None, ("no example was scored, so nothing was checked",))


@pytest.mark.parametrize("gap", ["evaluator error", None])
@pytest.mark.parametrize(("gaps", "outcome"), [(20, "no_change"), (21, "not_comparable")])
def test_tolerated_gaps_count_against_the_half_that_must_pair(lab, gap, gaps, outcome):
    lab.baseline(ONES)
    verdict = lab.run([gap] * gaps + ONES[gaps:], gate={"max_error_rate": 0.9})
    assert (verdict.metrics[0].verdict, verdict.passed) == (outcome, outcome == "no_change")


def test_an_error_in_the_baseline_does_not_swamp_a_small_measure(lab):
    settings = {"evaluators": [{"name": "cost", "max_mean": 0.005}], "gate": {"max_error_rate": 0.1}}
    lab.baseline([OSError()] * 2 + [TargetResult("a", cost=0.002)] * 38, **settings)
    verdict = lab.run([TargetResult("a", cost=0.004)] * 40, **settings)
    assert (verdict.metrics[0].verdict, verdict.metrics[0].delta) == ("regressed", pytest.approx(0.0019))
    assert "Warning: baseline has errors on 2 examples, where a drop may not show." in verdict.notes


def test_a_must_pass_example_needs_a_score_from_some_metric(lab):
    gate = {"must_pass": ["category=safety"]}
    assert lab.run([None, *ONES[1:]], gate=gate).problems == ("1 must_pass example got no score: q000",)
    assert lab.run([*ONES[1:], None], gate=gate)
    evaluators = [{"name": lambda: None, "key": "absent"}, {"name": lambda: 1, "key": "present"}]
    assert lab.run(ONES, gate=gate, evaluators=evaluators)


def test_a_baseline_that_ran_fewer_examples_is_pointed_out(lab):
    lab.baseline(ONES, filter="category=maths")
    assert not lab.run(ONES, filter="category=maths").notes
    assert "baseline ran only category=maths" in lab.run(ONES).notes[0]
    part = lab.run(ONES, shard="1/2").experiment
    assert f"{part.id} is part of a run" in lab.run(ONES, baseline=part.id).notes[0]


@pytest.fixture
def shards(lab):
    lab.baseline(ONES)
    for which in ("1/2", "2/2"):
        lab.run([0] * 40, shard=which, tag="baseline")
    return find_shards(lab.store, [])


@pytest.mark.parametrize("tag", [None, "baseline"])
def test_a_merge_needs_the_baseline_that_its_shards_had(shards, tmp_path, tag):
    elsewhere = Store(tmp_path / "elsewhere")
    with pytest.raises(PotatoEvalError, match="no baseline 'baseline'"):
        merge(elsewhere, shards, RunOptions(tag=tag))
    assert merge(elsewhere, shards, RunOptions(baselines=("none",), tag=tag))[0].passed


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"provenance": {"git": {"changes": "edited"}}}, "uncommitted work differs"),
        ({"provenance": {"git": {"commit": "other"}}}, "commit differs"),
        ({"complete": False}, "is incomplete"),
    ],
)
def test_a_merge_refuses_a_shard_that_ran_something_else(lab, shards, change, message):
    odd = Run(dataclasses.replace(shards[0].experiment, **change), shards[0].results)
    with pytest.raises(PotatoEvalError, match=message):
        merge(lab.store, [odd, shards[1]], RunOptions())
