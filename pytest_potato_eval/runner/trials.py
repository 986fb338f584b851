"""One trial: call the target once, then score what it returned."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import os
import pickle
import traceback
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pytest_potato_eval.evaluators.functions import to_result
from pytest_potato_eval.jsonvalues import is_plain, to_json_value
from pytest_potato_eval.records import LARGEST_SCORE, Example, Failure, Score, Trial
from pytest_potato_eval.runner.calls import NotApplicable, call
from pytest_potato_eval.runner.metrics import Metric
from pytest_potato_eval.runner.suite import Suite, Target

_PACKAGE = str(Path(__file__).parents[1])
_LONGEST_TRACEBACK = 8000


@dataclass(frozen=True)
class TargetResult:
    """What a target returns in place of its bare outputs, to report what the call used."""

    outputs: Any
    _: dataclasses.KW_ONLY
    tokens: float | None = None
    cost: float | None = None


def run_trial(
    suite: Suite,
    example: Example,
    repeat: int,
    metrics: Sequence[Metric],
    target: Target,
    timeout: float | None,
) -> Trial:
    """Never raises but for Ctrl-C: whatever else goes wrong is recorded, `sys.exit(0)` included."""
    try:
        returned, latency = call(
            lambda: target(_copy(example), repeat), timeout=timeout, retries=suite.retries
        )
        reported = returned if isinstance(returned, TargetResult) else TargetResult(returned)
        trial = _record(reported, None if target is recorded_outputs else latency)
    except NotApplicable as reason:
        return skipped_trial(metrics, str(reason))
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        return failed_trial(metrics, _failure(error, suite.root))
    scores = score_outputs(suite, example, repeat, metrics, trial, reported.outputs)
    return dataclasses.replace(trial, scores=scores)


def recorded_outputs(example: Example, repeat: int) -> Any:
    """The target of a suite that has none."""
    if "outputs" not in example.metadata:
        raise LookupError("the suite has no target, and this example has no recorded outputs")
    return example.metadata["outputs"]


def score_outputs(
    suite: Suite, example: Example, repeat: int, metrics: Sequence[Metric], trial: Trial, outputs: Any
) -> tuple[Score, ...]:
    example = _copy(example)
    available = {
        "outputs": outputs,
        "reference_outputs": example.reference_outputs,
        "inputs": example.inputs,
        "example": example,
        "repeat": repeat,
    }
    return tuple(_score(suite, metric, trial, available) for metric in metrics)


def skipped_trial(metrics: Sequence[Metric], reason: str) -> Trial:
    scores = tuple(Score(key=metric.spec.key, comment=reason) for metric in metrics)
    return Trial(scores=scores, converted=True)  # Its None is no output, so it is never scored later.


def failed_trial(metrics: Sequence[Metric], failure: Failure) -> Trial:
    brief = Failure(message=failure.message)
    return Trial(error=failure, scores=tuple(Score(key=metric.spec.key, error=brief) for metric in metrics))


def _record(reported: TargetResult, latency: float | None) -> Trial:
    if inspect.isgenerator(reported.outputs) or inspect.isasyncgen(reported.outputs):
        raise TypeError("the target returned a generator: collect the stream and return the whole output")
    return Trial(
        outputs=to_json_value(reported.outputs),
        converted=not is_plain(reported.outputs),
        latency=None if latency is None else round(latency, 6),
        tokens=_amount("tokens", reported.tokens),
        cost=_amount("cost", reported.cost),
    )


def _amount(name: str, value: float | None) -> float | None:
    if value is not None and not abs(value) <= LARGEST_SCORE:  # NaN too.
        raise ValueError(f"the target reported {name}={value}")
    return None if value is None else float(value)


def _score(suite: Suite, metric: Metric, trial: Trial, available: dict[str, Any]) -> Score:
    key = metric.spec.key
    if metric.function is None:
        return _measure(metric, trial)
    function = functools.partial(metric.function, **{name: available[name] for name in metric.arguments})
    try:
        result = to_result(call(function, timeout=suite.timeout, retries=suite.retries)[0], key)
        return Score(
            key=key,
            score=result.score,
            value=to_json_value(result.value),
            comment=str(result.comment or ""),
            metadata=to_json_value(result.metadata) if result.metadata else {},
        )
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        return Score(key=key, error=_failure(error, suite.root))


def _measure(metric: Metric, trial: Trial) -> Score:
    name = metric.spec.evaluator
    if (amount := getattr(trial, name)) is not None:
        return Score(key=metric.spec.key, score=amount)
    remedy = "the suite has no target" if name == "latency" else f"return TargetResult(outputs, {name}=...)"
    return Score(key=metric.spec.key, error=Failure(message=f"no {name} was reported: {remedy}"))


def _copy(example: Example) -> Example:
    """Users' code may change what it is given. The example that we store and pair on must not change."""
    return Example(**pickle.loads(pickle.dumps(example.to_json())))


def _failure(error: BaseException, root: Path) -> Failure:
    report = traceback.TracebackException.from_exception(error)
    message = f"{type(error).__name__}: {report}".removesuffix(": ")
    theirs = [frame for frame in report.stack if not frame.filename.startswith(_PACKAGE)]
    report.stack = traceback.StackSummary.from_list(theirs)
    text = "".join(report.format()) if theirs else ""
    # A baseline is committed, so the project's files go by their paths inside it.
    text = text.replace(f'File "{root}{os.sep}', 'File "')
    return Failure(message=message, traceback=text[-_LONGEST_TRACEBACK:])
