"""The schedule by itself, in this process: no store, no target and no pytest items."""

import dataclasses

import pytest

from pytest_potato_eval.gate import Baseline, ExperimentResults
from pytest_potato_eval.gate.early_stop import run_order
from pytest_potato_eval.gate.scores import to_row
from pytest_potato_eval.pipeline.schedule import Plan, Schedule
from pytest_potato_eval.records import (
    BaselineRef,
    Example,
    ExampleResult,
    Experiment,
    Failure,
    MetricSpec,
    ModelCall,
    Score,
    Trial,
)
from pytest_potato_eval.runner.limits import LimitReached
from pytest_potato_eval.runner.work import Task, Trials

IDS = run_order((f"e{n}" for n in range(60)), 0)
ERROR = Failure(message="RuntimeError: down")
OLD = Experiment(
    id="old", suite="s", dataset="d", dataset_version="v", created_at="", metrics=(MetricSpec(key="m"),)
)


def trial(score=1.0, **fields):
    return Trial(outputs=score, scores=(Score(key="m", score=score, **fields),))


def result(name, scores):
    return ExampleResult(example=Example(id=name, inputs=name), trials=tuple(map(trial, scores)))


def schedule_of(repeats=1, auto=0, **settings):
    """A schedule whose baseline passed every example six times."""
    refs = (BaselineRef(ref="old", experiment_id="old"),)
    new = dataclasses.replace(OLD, id="new", baselines=refs, repeats=repeats, max_repeats=auto)
    old = ExperimentResults(dataclasses.replace(OLD, repeats=6), lambda: [result(n, [1.0] * 6) for n in IDS])
    plan = Plan(**{"experiment": new, "example_ids": IDS, "order": IDS, "is_in_rounds": auto > 0, **settings})
    return Schedule(plan, [Baseline.load(old, "old", new)])


def take(schedule, score=lambda name, repeat: 1.0, names=IDS):
    """Carry out what is due in this round, and return the trials that were taken."""
    taken = []
    for name in names:
        if not schedule.stop:
            taken += [(name, task.repeat) for task in schedule.missing(name)]
            schedule.record(name, range(schedule.repeats_of(name)))
        if schedule.awaits_scores(name):
            scores = [score(name, repeat) for repeat in range(schedule.repeats_of(name))]
            schedule.settle(name, [to_row(result(name, scores), OLD.policy)])
    return taken


def flaky(name, repeat):
    return float(name != IDS[repeat] and name != IDS[-1 - repeat])


def test_fixed_repeats_are_one_round():
    schedule = schedule_of(repeats=3)
    assert schedule.missing(IDS[0]) == [Task(0), Task(1), Task(2)]
    assert (len(take(schedule, flaky)), schedule.next_round()) == (180, False)
    assert (schedule.ending().complete, schedule.ending().problems) == (True, ())


def test_a_clear_verdict_ends_the_rounds_and_an_unclear_one_adds_a_repeat():
    clear, unclear = schedule_of(auto=6), schedule_of(auto=6)
    take(clear)
    take(unclear, flaky)
    assert (clear.next_round(), clear.ending().complete) == (False, True)
    assert unclear.next_round()
    assert "ended in round 2" in unclear.ending().problems[0]
    assert take(unclear, flaky) == [(name, 1) for name in IDS]


def test_there_is_no_next_round_until_every_example_has_finished_this_one():
    schedule = schedule_of(auto=6)
    take(schedule, flaky, IDS[:-1])
    assert (schedule.next_round(), schedule.rounds) == (False, 1)
    assert schedule.ending().problems == ("1 of the 60 selected examples did not run",)
    take(schedule, flaky)
    assert schedule.next_round()


def test_an_example_with_its_own_repeats_takes_them_at_once():
    schedule = schedule_of(auto=6, own_repeats={IDS[30]: 6})
    assert len(take(schedule, flaky)) == 65
    assert schedule.next_round()
    assert len(take(schedule, flaky)) == 59


def test_early_stop_goes_by_the_planned_order_and_never_completes():
    schedule = schedule_of(stops_early=True)
    assert len(take(schedule, lambda *_: 0.0, IDS[30:])) == 30
    assert 5 < len(take(schedule, lambda *_: 0.0, IDS[:30])) < 30
    ending = schedule.ending()
    assert (ending.stopped_early, ending.complete, ending.problems) == (True, False, ())


@pytest.mark.parametrize("cap", [{"max_calls": 2}, {"max_cost": 1.0}])
def test_nothing_is_due_once_a_cap_has_refused_a_call(cap):
    schedule = schedule_of(**cap)
    schedule.budget.reserve(2)
    schedule.budget.book([ModelCall(cost=1.0)])
    assert not schedule.stop
    with pytest.raises(LimitReached):
        schedule.budget.reserve(1)
    assert take(schedule) == []
    assert f"it reached {next(iter(cap))}" in schedule.ending().problems[0]


@pytest.mark.parametrize(
    ("reuse", "due"),
    [
        ("keep", [Task(3), Task(4)]),
        ("retry errors", [Task(1), Task(2, frozenset("m")), Task(3), Task(4)]),
        ("rescore", [*(Task(repeat, frozenset("m")) for repeat in range(4)), Task(4)]),
    ],
)
def test_what_is_due_of_the_trials_that_an_earlier_run_holds(reuse, due):
    failed = Trial(error=ERROR, scores=(Score(key="m", error=ERROR),))
    held = [trial(), failed, trial(None, error=ERROR), Trial(scores=(Score(key="other", score=1),))]
    schedule = schedule_of(repeats=5)
    kept, _ = schedule.hold(Trials(Example(id=IDS[0], inputs=""), dict(enumerate(held)), {}), reuse)
    schedule.record(IDS[0], kept.by_repeat)
    assert schedule.missing(IDS[0]) == due


def test_a_baseline_that_is_still_to_be_scored_again_needs_a_task_but_no_call():
    schedule = schedule_of(repeats=2)
    kept, _ = schedule.hold(Trials(Example(id=IDS[0], inputs=""), {0: trial(), 1: trial()}), "keep")
    schedule.record(IDS[0], kept.by_repeat)
    assert schedule.missing(IDS[0]) == [Task(0, frozenset())]
