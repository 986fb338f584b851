"""Evaluators that give several named scores, and evaluators that are meant for only some examples."""

import pytest

from tests.quiz import examples

CHECKS = """
import os

def both(outputs, reference_outputs, inputs):
    with open("scored.log", "a") as log:
        log.write("x")
    if str(inputs["n"]) == os.environ.get("CRASH"):
        raise ValueError("no")
    scores = {"right": outputs == reference_outputs, "short": len(outputs) < LIMIT}
    return {"short": scores["short"]} if os.environ.get("SILENT") else scores

LIMIT = %d
"""


@pytest.fixture
def named(quiz):
    quiz.workspace.write("checks.py", CHECKS % 20)
    quiz.configure(evaluators=["checks:both"])
    quiz.baseline()
    return quiz


def verdicts(quiz):
    return {metric["key"]: metric["verdict"] for metric in quiz.suite["metrics"]}


@pytest.mark.parametrize("door", ["run", "pytest", "-n2"])
def test_each_name_is_a_metric_from_one_call(named, door):
    assert len((named.path / "scored.log").read_text()) == 40
    gate = named.run if door == "run" else named.pytest
    ran = gate(*[door] * (door == "-n2"), code=1, WRONG="0-9")
    assert verdicts(named) == {"right": "regressed", "short": "no_change"}
    assert door == "run" or "10 xfailed" in ran.stdout
    named.workspace.cli("experiment", "compare", "baseline", "latest", code=1)


def test_an_error_counts_for_every_name_and_a_name_may_not_vanish(named):
    named.run(code=1, CRASH="3")
    assert [metric["errors"] for metric in named.suite["metrics"]] == [1, 1]
    named.run(code=1, SILENT="1", WRONG="0-39")
    assert named.metric("right")["errors"] == 40


def test_a_changed_function_scores_the_baseline_again(named):
    named.workspace.write("checks.py", CHECKS % 2)
    named.configure(evaluators=[{"name": "checks:both", "version": 2}])
    named.run()
    assert named.metric("short")["baseline_mean"] == named.metric("short")["mean"] == 5 / 40
    named.workspace.cli("experiment", "rescore", "baseline", "--report", "report.json")
    assert named.metric("short")["mean"] == 5 / 40


def test_names_through_shards_and_automatic_repeats(named):
    for shard in ("1/2", "2/2"):
        named.run("--shard", shard, WRONG="0-9")
    named.workspace.cli("experiment", "merge", "--report", "report.json", code=1)
    assert verdicts(named)["right"] == "regressed"
    named.run("--repeats", "auto", WRONG="0-2", code=1)
    assert named.suite["rounds"] > 1


def test_a_name_that_another_metric_has_is_an_error(named):
    named.configure(evaluators=["checks:both", {"name": "exact_match", "key": "right"}])
    assert "two metrics are called 'right'" in named.run("--baseline", "none", code=1).stdout
    named.configure(evaluators=[{"name": "checks:both", "key": "a"}, {"name": "exact_match", "key": "right"}])
    named.run("--baseline", "none")
    assert list(verdicts(named)) == ["a.right", "a.short", "right"]


@pytest.mark.parametrize("when", ["has_reference", ["category=maths"]])
def test_when_limits_an_evaluator(quiz, when):
    rows = [
        row | {"reference_outputs": None if n % 2 else ""} if n < 10 else row
        for n, row in enumerate(examples(40))
    ]
    quiz.workspace.write_jsonl("quiz.jsonl", rows)
    quiz.configure(dataset="quiz.jsonl", evaluators=[{"name": "exact_match", "when": when}])
    ran = quiz.plain_pytest("potato.yaml", "--potato-tag", "baseline")
    assert "exact_match left out 10 of 40 examples" in ran.stdout
    quiz.plain_pytest("potato.yaml", code=1, WRONG="0-19")
    assert (quiz.metric()["n"], quiz.metric()["worse"], quiz.metric()["errors"]) == (30, 10, 0)


@pytest.mark.parametrize(
    ("when", "named_in_error"), [("category=math", "maths"), ("has_ref", "has_reference")]
)
def test_a_when_that_matches_nothing_is_refused(quiz, when, named_in_error):
    quiz.configure(evaluators=[{"name": "exact_match", "when": when}])
    assert named_in_error in quiz.run(code=4).stderr
    assert not quiz.calls()
