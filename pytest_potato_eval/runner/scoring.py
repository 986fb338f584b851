"""Scoring one output, live or stored, with a suite's evaluators."""

from __future__ import annotations

import dataclasses
import functools
import os
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pytest_potato_eval.errors import UnscorableError
from pytest_potato_eval.evaluators.base import EvaluationResult
from pytest_potato_eval.evaluators.functions import to_results
from pytest_potato_eval.masking import unmasked
from pytest_potato_eval.outputs.objects import snapshot
from pytest_potato_eval.outputs.spellings import with_spellings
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
from pytest_potato_eval.records.examples import CaseExample
from pytest_potato_eval.runner.isolation import LiveOutput, copy_of
from pytest_potato_eval.runner.libraries.logged import LIBRARY
from pytest_potato_eval.runner.limits import Budget, Pacer, Tries, is_outage, unknown_cost, unknown_tokens
from pytest_potato_eval.runner.suite import Suite
from pytest_potato_eval.runner.suite_metrics import Metric
from pytest_potato_eval.runner.trials import failed_trial, skipped_trial, was_skipped

_PACKAGE = str(Path(__file__).parents[1])

_LONGEST_TRACEBACK = 8000


@dataclasses.dataclass(frozen=True)
class Unscorable:
    """The metrics that cannot score a stored trial, and why not."""

    keys: frozenset[str]
    why: str
    remedy: str


class UnreadFailure(Failure):
    """The evaluator found nothing that it could read in the output or the reference."""

    __slots__ = ()


def unscorable(trial: Trial, metrics: Iterable[Metric]) -> Unscorable | None:
    """What keeps these metrics from scoring a stored trial as they would have scored it live."""
    if trial.error or was_skipped(trial):
        return None
    try:
        if trial.masked:
            unmasked(trial.outputs)
    except KeyError as name:
        return Unscorable(
            frozenset(metric.spec.key for metric in metrics),
            f"its outputs held the value of {name.args[0]}, which was masked and is not set now",
            "Set that variable to the value that it had",
        )
    # A user's evaluator could read an object and its stored form differently.
    if theirs := frozenset(m.spec.key for m in metrics if trial.converted and not m.is_ours):
        return Unscorable(theirs, not_readable(trial), "Run the suite again, or have the target return JSON")
    return None


def not_readable(trial: Trial) -> str:
    kind = _stored_type(trial)
    return f"its outputs were of the type {kind}, whose stored form this evaluator cannot score"


class Scorer:
    """Calls a suite's evaluators, from any thread, and books what they cost to `budget`."""

    def __init__(self, suite: Suite, budget: Budget | None = None) -> None:
        self._suite, self._budget = suite, budget or Budget()
        self._pacer = Pacer()  # Not the target's, since a judge may have another provider.

    def score(
        self, example: Example, repeat: int, metrics: Sequence[Metric], trial: Trial, outputs: Any
    ) -> tuple[Score, ...]:
        """Each metric's score and named scores. No evaluator sees what another did to its arguments."""
        given = {
            "outputs": outputs,
            "reference_outputs": example.reference_outputs,
            "inputs": example.inputs,
            "example": example,
            "repeat": repeat,
            "measures": {"latency": trial.latency, "cost": trial.cost},
        }
        scores: dict[str, list[Score]] = {}
        theirs = []
        for metric in metrics:
            if (metric.when or trial.outputs is None) and (left_out := _left_out(metric, example, trial)):
                scores[metric.spec.key] = [left_out]
            elif metric.is_ours:  # Built-ins go first, before a user's evaluator can change the output.
                scores[metric.spec.key] = self._score(metric, trial, given.get)
            else:
                theirs.append(metric)
        if theirs:
            scores.update(self._their_scores(theirs, trial, given))
        found = [score for metric in metrics for score in scores[metric.spec.key]]
        return tuple(found if len(found) == len(metrics) else _without_clashes(self._suite, found))

    def score_stored(
        self, example: Example, repeat: int, metrics: Sequence[Metric], trial: Trial
    ) -> tuple[Score, ...]:
        """As `score`, for a stored trial. Metrics that are `unscorable` there give no score."""
        if trial.error:
            return failed_trial(metrics, trial.error).scores
        if was_skipped(trial):
            return skipped_trial(metrics, trial.scores[0].comment if trial.scores else "").scores
        obstacle = unscorable(trial, metrics)
        if not (able := [m for m in metrics if not (obstacle and m.spec.key in obstacle.keys)]):
            return ()
        outputs = unmasked(trial.outputs) if trial.masked else trial.outputs
        outputs = _revived(trial, outputs) if trial.converted else outputs
        return self.score(example, repeat, able, trial, outputs)

    def _their_scores(
        self, metrics: Sequence[Metric], trial: Trial, given: Mapping[str, Any]
    ) -> Iterator[tuple[str, list[Score]]]:
        """The scores of users' own evaluators, each of which gets its own copy of the arguments."""
        readers = sum("outputs" in metric.arguments for metric in metrics) * (1 + self._suite.retries)
        live = LiveOutput(given["outputs"]) if trial.converted and readers > 1 else None

        def own_copy(key: str, name: str) -> Any:
            if name == "outputs" and trial.converted:
                return live.hand_to(key) if live else given[name]
            return own_copy_of(given[name]) if name == "example" else copy_of(given[name])

        for metric in metrics:
            key = metric.spec.key
            yield key, self._score(metric, trial, functools.partial(own_copy, key))

    def _score(self, metric: Metric, trial: Trial, argument: Callable[[str], Any]) -> list[Score]:
        """The metric's score, followed by any named scores."""
        suite, key, function = self._suite, metric.spec.key, metric.function
        if function is None and metric.spec.evaluator == PASSED:
            return [score for score in trial.scores if score.family == PASSED] or [Score(key=PASSED)]
        if function is None:
            return [_measure(metric, trial)]

        def evaluate() -> Any:
            return function(**{name: argument(name) for name in metric.arguments})

        # A built-in that only computes has nothing to watch, to pace or to try again.
        is_simple = metric.is_ours and not metric.asks_a_model and suite.timeout is None
        tries = None if is_simple else Tries(suite, self._pacer)
        calls: tuple[ModelCall, ...] = ()
        try:
            try:
                returned = tries.run(evaluate, suite.timeout).value if tries else evaluate()
            finally:
                if tries:
                    self._budget.book(calls := tries.calls)
            result = to_results(returned, key)
            if not isinstance(result, dict):
                return [_as_score(key, result, calls)]
            # With a `key` of its own, one function can serve twice.
            prefix = "" if key == metric.spec.evaluator else f"{key}."
            keys = {metric.spec.evaluator: key} if metric.checks else {}
            named = [_as_score(keys.get(n, prefix + n), one, metric={"of": key}) for n, one in result.items()]
            if own := next((score for score in named if score.key == key), None):
                named.remove(own)
                return [dataclasses.replace(own, metric=None, calls=calls), *named]
            return [Score(key=key, metadata={NAMED: list(result)}, calls=calls), *named]
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            outage = is_outage(error, of_evaluator=True, asks_a_model=metric.asks_a_model)
            return [Score(key=key, error=as_failure(error, suite.root, outage), calls=calls)]


def _revived(trial: Trial, outputs: Any) -> Any:
    """A trial's stored objects, given as `outputs`, as a built-in would see the live ones."""
    if trial.is_untyped:
        from pytest_potato_eval.compat.outputs import upgraded

        outputs = upgraded(outputs)
    return with_spellings(outputs)


def _stored_type(trial: Trial) -> str:
    """The type of a trial's stored objects, for a message."""
    if not trial.is_untyped:
        return trial.output_type
    from pytest_potato_eval.compat.outputs import guessed_type

    return guessed_type(trial.outputs)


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
    """A named score whose name another metric has is an error of the evaluator that gave it.

    One that a test gave to another library makes way instead, since the test did not choose it for us.
    """
    taken = {metric.spec.key for metric in suite.metrics}
    chosen = taken | {score.key for score in scores if score.family != PASSED}
    kept: dict[str, Score] = {}
    for score in scores:
        if score.family == PASSED and score.key in chosen and LIBRARY in score.metadata:
            score = dataclasses.replace(score, key=f"{score.key} ({score.metadata[LIBRARY]})")
        if score.metric and (score.key in taken or score.key in kept):
            why = f"two metrics are called {score.key!r}. Rename one, or give its evaluator a `key`."
            kept[score.family] = Score(key=score.family, error=Failure(message=why))
        else:
            kept[score.key] = score
    return [score for score in kept.values() if not (score.metric and kept[score.family].error)]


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
    if isinstance(example, CaseExample):  # Its own code expects the objects that the case was given.
        inputs, reference = example.own("inputs"), example.own("expected_output")
        metadata = copy_of(example.metadata)
        return dataclasses.replace(example, inputs=inputs, reference_outputs=reference, metadata=metadata)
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
    kind = UnreadFailure if type(error) is UnscorableError else Failure
    return kind(message=message, traceback=text[-_LONGEST_TRACEBACK:], outage=outage)
