"""Scoring one output with a suite's evaluators."""

from __future__ import annotations

import dataclasses
import functools
import os
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pytest_potato_eval.evaluators.base import EvaluationResult
from pytest_potato_eval.evaluators.functions import to_results
from pytest_potato_eval.outputs.objects import snapshot
from pytest_potato_eval.records import (
    LEFT_OUT,
    NAMED,
    PASSED,
    Example,
    Failure,
    ModelCall,
    Score,
    Trial,
)
from pytest_potato_eval.runner.isolation import LiveOutput, copy_of
from pytest_potato_eval.runner.limits import unknown_cost, unknown_tokens
from pytest_potato_eval.runner.outages import is_outage
from pytest_potato_eval.runner.suite import Suite
from pytest_potato_eval.runner.suite_metrics import Metric
from pytest_potato_eval.runner.tries import Tries

_PACKAGE = str(Path(__file__).parents[1])

_LONGEST_TRACEBACK = 8000


def score_outputs(
    suite: Suite, example: Example, repeat: int, metrics: Sequence[Metric], trial: Trial, outputs: Any
) -> tuple[Score, ...]:
    """Each metric's score and named scores, in order. No evaluator sees what another did to its arguments."""
    given = {
        "outputs": outputs,
        "reference_outputs": example.reference_outputs,
        "inputs": example.inputs,
        "example": example,
        "repeat": repeat,
    }
    scores: dict[str, list[Score]] = {}
    theirs = []
    for metric in metrics:
        if (metric.when or trial.outputs is None) and (left_out := _left_out(metric, example, trial)):
            scores[metric.spec.key] = [left_out]
        elif metric.is_ours:  # Built-ins run first, before a user's evaluator can change the output.
            scores[metric.spec.key] = _score(suite, metric, trial, given.get)
        else:
            theirs.append(metric)
    if theirs:
        scores.update(_their_scores(suite, theirs, trial, given))
    found = [score for metric in metrics for score in scores[metric.spec.key]]
    return tuple(found if len(found) == len(metrics) else _without_clashes(suite, found))


def _their_scores(
    suite: Suite, metrics: Sequence[Metric], trial: Trial, given: Mapping[str, Any]
) -> Iterator[tuple[str, list[Score]]]:
    """The scores of users' own evaluators, each of which gets its own copy of the arguments."""
    readers = sum("outputs" in metric.arguments for metric in metrics) * (1 + suite.retries)
    live = LiveOutput(given["outputs"]) if trial.converted and readers > 1 else None

    def own_copy(key: str, name: str) -> Any:
        if name == "outputs" and trial.converted:
            return live.hand_to(key) if live else given[name]
        return own_copy_of(given[name]) if name == "example" else copy_of(given[name])

    for metric in metrics:
        yield metric.spec.key, _score(suite, metric, trial, functools.partial(own_copy, metric.spec.key))


def _left_out(metric: Metric, example: Example, trial: Trial) -> Score | None:
    if not metric.is_meant_for(example):
        why = f"it applies only when {', '.join(metric.when)}"
    elif trial.outputs is None and metric.spec.evaluator != PASSED and _missed_an_assert(trial):
        if metric.function is None and getattr(trial, metric.spec.evaluator) is not None:
            return None
        why = "an assert failed before there was an output"
    else:
        return None
    return Score(key=metric.spec.key, comment=why, metadata={LEFT_OUT: True})


def _missed_an_assert(trial: Trial) -> bool:
    return any(score.key == PASSED and score.score == 0 for score in trial.scores)


def _without_clashes(suite: Suite, scores: Sequence[Score]) -> list[Score]:
    """A named score whose name another metric has is an error of the evaluator that gave it."""
    taken = {metric.spec.key for metric in suite.metrics}
    kept: dict[str, Score] = {}
    for score in scores:
        if score.metric and (score.key in taken or score.key in kept):
            why = f"two metrics are called {score.key!r}. Rename one, or give its evaluator a `key`."
            kept[score.family] = Score(key=score.family, error=Failure(message=why))
        else:
            kept[score.key] = score
    return [score for score in kept.values() if not (score.metric and kept[score.family].error)]


def _score(suite: Suite, metric: Metric, trial: Trial, argument: Callable[[str], Any]) -> list[Score]:
    """The metric's score, followed by any named scores."""
    key, function = metric.spec.key, metric.function
    if function is None and metric.spec.evaluator == PASSED:
        return [score for score in trial.scores if score.family == PASSED] or [Score(key=PASSED)]
    if function is None:
        return [_measure(metric, trial)]

    def evaluate() -> Any:
        return function(**{name: argument(name) for name in metric.arguments})

    # A built-in that only computes has nothing to watch, to pace or to try again.
    is_simple = metric.is_ours and not metric.asks_a_model and suite.timeout is None
    tries = None if is_simple else Tries.of_evaluator(suite)
    calls: tuple[ModelCall, ...] = ()
    try:
        try:
            returned = tries.run(evaluate, suite.timeout).value if tries else evaluate()
        finally:
            if tries:
                suite.limits.budget.book(calls := tries.calls)
        result = to_results(returned, key)
        if not isinstance(result, dict):
            return [_as_score(key, result, calls)]
        # With a `key` of its own, one function can serve twice.
        prefix = "" if key == metric.spec.evaluator else f"{key}."
        named = [_as_score(prefix + name, one, metric={"of": key}) for name, one in result.items()]
        if own := next((score for score in named if score.key == key), None):
            named.remove(own)
            return [dataclasses.replace(own, metric=None, calls=calls), *named]
        return [Score(key=key, metadata={NAMED: list(result)}, calls=calls), *named]
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        outage = is_outage(error, of_evaluator=True, asks_a_model=metric.asks_a_model)
        return [Score(key=key, error=as_failure(error, suite.root, outage), calls=calls)]


def _as_score(
    key: str,
    result: EvaluationResult,
    calls: tuple[ModelCall, ...] = (),
    metric: dict[str, Any] | None = None,
) -> Score:
    return Score(
        key=key,
        score=result.score,
        value=snapshot(result.value),
        comment=str(result.comment or ""),
        metadata=snapshot(result.metadata) if result.metadata else {},
        calls=calls,
        metric=metric,
    )


def _measure(metric: Metric, trial: Trial) -> Score:
    name = metric.spec.evaluator
    if (amount := getattr(trial, name)) is not None:
        return Score(key=metric.spec.key, score=amount)
    why = {"tokens": unknown_tokens, "cost": unknown_cost}.get(name, lambda _: "the suite has no target")
    remedy = f"Return the model's whole reply, or from Python a TargetResult(outputs, {name}=...)"
    unseen = f"no model call was seen, and the output has no usage. {remedy}"
    message = f"no {name} was reported: {why(trial.calls) or unseen}"
    return Score(key=metric.spec.key, error=Failure(message=message))


def own_copy_of(example: Example) -> Example:
    """Users' code may change what it is given. The example that we store and pair on must not change."""
    return Example(
        id=example.id,
        inputs=copy_of(example.inputs),
        reference_outputs=copy_of(example.reference_outputs),
        metadata=copy_of(example.metadata) if example.metadata else {},
        split=example.split,
    )


def as_failure(error: BaseException, root: Path, outage: bool) -> Failure:
    report = traceback.TracebackException.from_exception(error)
    message = f"{type(error).__name__}: {report}".removesuffix(": ")
    theirs = [frame for frame in report.stack if not frame.filename.startswith(_PACKAGE)]
    report.stack = traceback.StackSummary.from_list(theirs)
    text = "".join(report.format()) if theirs else ""
    # A baseline is committed, so make paths relative to the project.
    text = text.replace(f'File "{root}{os.sep}', 'File "')
    return Failure(message=message, traceback=text[-_LONGEST_TRACEBACK:], outage=outage)
