"""One seeded suite gives the same trials and the same verdict through every door."""

import sys
from collections import Counter

import pytest

from tests.plugin.test_rounds import APP, DROPPED
from tests.quiz import Quiz
from tests.workspace import Workspace

RUN_SUITE = "from pytest_potato_eval import run_suite; run_suite('quiz', report='report.json')"


def run_suite(quiz):
    quiz.workspace.run(sys.executable, "-c", RUN_SUITE, env=DROPPED)
    return quiz.calls()


def shards(quiz):
    quiz.run("--shard=1/2", **DROPPED)
    calls = quiz.calls()
    quiz.pytest("--potato-shard=2/2", "-n2", **DROPPED)
    quiz.workspace.cli("experiment", "merge", "--report", "report.json", code=1)
    return calls + quiz.calls()


def resume(quiz):
    quiz.run(DIE="7/1", code=9, **DROPPED)
    calls = quiz.calls() - Counter([7])
    quiz.pytest("--potato-resume", "-n2", code=1, **DROPPED)
    return calls + quiz.calls()


def through(method, *args):
    return lambda quiz: getattr(quiz, method)(*args, code=1, **DROPPED) and quiz.calls()


DOORS = {
    "pytest": through("pytest"),
    "threads": through("pytest", "--potato-concurrency=4"),
    "n2": through("pytest", "-n2"),
    "n3-loadgroup": through("pytest", "-n3", "--dist=loadgroup"),
    "run-threads": through("run", "--concurrency=4"),
    "run_suite": run_suite,
    "shards": shards,
    "resume": resume,
}


def last_run(quiz):
    results = quiz.store.experiments.results(quiz.suite["experiment_id"])
    trials = {one.example.id: [(trial.outputs, trial.scores) for trial in one.trials] for one in results}
    return trials, quiz.suite["metrics"], quiz.suite["rounds"]


@pytest.fixture(scope="module", params=[3, "auto"])
def seeded(request, tmp_path_factory):
    """The project, and what `potato-eval run` finds in it."""
    quiz = Quiz(Workspace(tmp_path_factory.mktemp("parity")))
    quiz.workspace.write("app.py", APP)
    quiz.configure(repeats=request.param)
    quiz.baseline()
    quiz.run(code=1, **DROPPED)
    assert 1 < quiz.suite["rounds"] < 6
    return quiz, request.param, last_run(quiz)


@pytest.mark.parametrize("door", DOORS)
def test_every_door_takes_the_same_trials_and_gives_the_same_verdict(seeded, door):
    quiz, repeats, (trials, metrics, rounds) = seeded
    quiz.calls()
    calls = DOORS[door](quiz)
    if (door, repeats) != ("shards", "auto"):
        assert last_run(quiz) == (trials, metrics, rounds)
        assert calls == dict.fromkeys(range(40), rounds)
        return
    # No shard can see the verdict, so each says that it takes every repeat.
    assert {name: own[:rounds] for name, own in last_run(quiz)[0].items()} == trials
    assert [metric["verdict"] for metric in quiz.suite["metrics"]] == [m["verdict"] for m in metrics]
    assert calls == dict.fromkeys(range(40), 6)
    assert "takes all 6 repeats, because a shard" in quiz.run("--shard=1/40").stdout
    quiz.store.experiments.delete(quiz.suite["experiment_id"])
