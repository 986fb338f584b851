"""Reading a test's exceptions as outcomes, and deciding whether an item passes from its example's scores."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import pytest

from pytest_potato_eval.gate.pairing import line_up
from pytest_potato_eval.gate.rules import Rule, rule_failed_by
from pytest_potato_eval.gate.scores import to_row, with_named_scores
from pytest_potato_eval.records import (
    PASSED,
    ExampleResult,
    Experiment,
    Failure,
    GatePolicy,
    MetricSpec,
    Score,
)
from pytest_potato_eval.runner.asserts import Observations
from pytest_potato_eval.runner.calling import NotApplicable
from pytest_potato_eval.text import one_line, plural, printable, some_lines

_WORST_FIRST = ("failed", "xfailed", "passed", "skipped")


class Outcome(NamedTuple):
    kind: Literal["passed", "failed", "xfailed", "skipped"]
    text: str = ""
    error: tuple[str, str] | None = None
    """Where the error that failed the item was raised, and its message."""


def skips() -> tuple[type[BaseException], ...]:
    """The exceptions that skip a test. unittest's can be raised only if that module is loaded."""
    return pytest.skip.Exception, getattr(sys.modules.get("unittest"), "SkipTest", pytest.skip.Exception)


@contextlib.contextmanager
def pytest_outcomes(seen: Observations | None) -> Iterator[None]:
    """Turn pytest's exceptions into ones that the runner knows, since it does not import pytest.

    Where asserts count, so do `pytest.fail` and a `pytest.raises` that saw nothing raised.
    """
    try:
        yield
    except skips() as skip:
        raise NotApplicable(str(skip)) from None
    except pytest.fail.Exception as failure:
        if seen is None:
            raise
        raise AssertionError(failure.msg or "the test called pytest.fail") from None


def worst_outcome(cases: Sequence[ExampleResult], experiment: Experiment, key: str) -> Outcome:
    """The outcome of an item that has one case, or one for each of its subtests."""
    outcomes = [outcome_of(case, experiment, key) for case in cases]
    worst = min(outcomes, key=lambda outcome: _WORST_FIRST.index(outcome.kind))
    if len(cases) == 1 or not worst.text:
        return worst
    count, first = sum(one.kind == worst.kind for one in outcomes), cases[outcomes.index(worst)].example.id
    return worst._replace(
        text=f"{count:,} of {plural(len(cases), 'case')}, first {one_line(first)}: {worst.text}"
    )


def outcome_of(result: ExampleResult, experiment: Experiment, key: str) -> Outcome:
    """The outcome of the item for the metric `key`, or for every metric if that is "".

    A miss or an error fails the item only if it breaks a rule by itself, such as `must_pass`. Otherwise it is
    an expected failure, and the gate judges it together with the other examples. An item that reports on
    several metrics, as on an evaluator's named scores, gets the worst of their outcomes.
    """
    if any(score.metric for trial in result.trials for score in trial.scores):
        experiment = with_named_scores(experiment, [to_row(result, experiment.policy)])
    metrics = (metric for metric in experiment.metrics if key in ("", metric.of or metric.key))
    outcomes = (_outcome(result, experiment, metric) for metric in metrics)
    return min(outcomes, key=lambda outcome: _WORST_FIRST.index(outcome.kind))


def _outcome(result: ExampleResult, experiment: Experiment, metric: MetricSpec) -> Outcome:
    key = metric.key
    scores, error, mean = result.scores(key), _first_error(result, key), result.mean(key)
    misses = [score for score in scores if score.score is not None and metric.misses(score.score)]
    rule = _rule_failed(result, metric, experiment.policy) if error or misses else None
    if error:
        culprit, failure = error
        summary = f"the {culprit} raised {one_line(failure.message, 500)}"
        if rule is None:
            return Outcome("xfailed", summary)
        frames = [line for line in failure.traceback.splitlines() if line.startswith('  File "')]
        origin = "\n".join([culprit, "" if culprit == "target" else key, *frames])
        text = printable(f"{summary}\n\n{failure.traceback}".strip())
        return Outcome("failed", text, (origin, failure.message))
    if mean is None:
        return Outcome("skipped", one_line(scores[0].comment or f"{key} does not apply"))
    if rule:
        text = _miss(metric, misses[0].score or 0, misses[0]) + _evidence(result, misses[0])
        return Outcome("failed", f"{rule.name}: {text}")
    return (
        Outcome("xfailed", _miss(metric, mean, misses[0]))
        if misses and metric.misses(mean)
        else Outcome("passed")
    )


def _rule_failed(result: ExampleResult, metric: MetricSpec, policy: GatePolicy) -> Rule | None:
    (entry,) = line_up([to_row(result, policy)], metric, policy, None)
    return rule_failed_by(entry, metric, policy)


def _first_error(result: ExampleResult, key: str) -> tuple[str, Failure] | None:
    for trial in result.trials:
        if trial.error:
            return "target", trial.error
        for score in trial.scores:
            if score.key == key and score.error:
                return "evaluator", score.error
    return None


def _miss(metric: MetricSpec, value: float, score: Score) -> str:
    if metric.key == metric.evaluator == PASSED:
        return "\n".join(some_lines(score.comment))
    side = "under" if metric.higher_is_better else "over"
    text = f"{one_line(metric.key)} scored {value:.3g}, {side} pass_at {metric.pass_at:g}"
    return f"{text}: {one_line(score.comment, 500)}" if score.comment else text


def _evidence(result: ExampleResult, score: Score) -> str:
    outputs = next(trial.outputs for trial in result.trials if any(own is score for own in trial.scores))
    shown = {"input": result.example.inputs, "output": outputs, "reference": result.example.reference_outputs}
    return "".join(
        f"\n{label}: {one_line(value, 500)}" for label, value in shown.items() if value not in (None, {})
    )
