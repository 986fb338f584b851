"""The record of one trial: what the target returned and used, or why it has no output."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

from pytest_potato_eval.jsonvalues import is_plain
from pytest_potato_eval.masking import has_secrets, masked
from pytest_potato_eval.modelcalls.prices import cost_of
from pytest_potato_eval.outputs.objects import snapshot, type_name
from pytest_potato_eval.outputs.reading import read_json
from pytest_potato_eval.outputs.streams import Drained
from pytest_potato_eval.outputs.usage import Usage
from pytest_potato_eval.records import LARGEST_SCORE, Failure, ModelCall, Score, Trial
from pytest_potato_eval.runner.asserts import Observations
from pytest_potato_eval.runner.calling import TargetResult
from pytest_potato_eval.runner.suite import Suite
from pytest_potato_eval.runner.suite_metrics import Metric


def without_secrets(trial: Trial) -> Trial:
    """The trial with the values of secrets masked, so that it can be stored."""
    if not has_secrets():
        return trial
    found: set[str] = set()
    data = masked(trial.to_json(), found)
    if not found:
        return trial
    scores = [
        {**hidden, "key": score.key} for score, hidden in zip(trial.scores, data["scores"], strict=True)
    ]
    return Trial.from_json({**data, "scores": scores, "masked": sorted(found)})


def skipped_trial(metrics: Sequence[Metric], reason: str) -> Trial:
    scores = tuple(Score(key=metric.spec.key, comment=reason) for metric in metrics)
    return Trial(scores=scores, converted=True)  # A skipped trial has no output to rescore.


def was_skipped(trial: Trial) -> bool:
    return trial.converted and trial.outputs is None


def failed_trial(metrics: Sequence[Metric], failure: Failure) -> Trial:
    brief = Failure(message=failure.message, outage=failure.outage)
    return Trial(error=failure, scores=tuple(Score(key=metric.spec.key, error=brief) for metric in metrics))


def answered_trial(reported: TargetResult, latency: float | None, seen: Observations | None) -> Trial:
    """A trial that has an output, and as yet only the scores that a test gave itself."""
    outputs, is_object = snapshot(reported.outputs), not is_plain(reported.outputs)
    return Trial(
        outputs=outputs,
        scores=seen.scores if seen else (),
        converted=is_object,
        output_type=_type_of(reported.outputs) if is_object else "",
        latency=None if latency is None else round(latency, 6),
        tokens=_amount("tokens", reported.tokens),
        cost=_amount("cost", reported.cost),
    )


def with_usage(
    trial: Trial, suite: Suite, answered: Sequence[ModelCall], seen: tuple[ModelCall, ...] | None
) -> Trial:
    """Add the model calls, and their tokens and cost where the target reported none.

    `seen` has the calls of every try, and is None for recorded outputs, on which this run spent nothing. The
    metrics count only those of the try that `answered`.
    """
    calls = list(answered)
    if not calls and isinstance(trial.outputs, dict | list):
        calls = [
            ModelCall(
                model=usage.model,
                input_tokens=usage.input,
                output_tokens=usage.output,
                cost=_price(usage, suite),
            )
            for usage in read_json(trial.outputs).usage
        ]
    if trial.cost is not None and (calls or suite.max_cost):  # The target's own word outranks a price list.
        share = trial.cost / (len(calls) or 1)
        calls = [dataclasses.replace(call, cost=share) for call in calls or [ModelCall()]]
    if not (calls or seen):
        return trial
    # Unwatched, the output may tell of only some calls. A `cost` metric added later must not compare with
    # that.
    cost = _total([call.cost for call in calls]) if suite.watches_calls else None
    earlier = seen[: len(seen) - len(answered)] if seen else ()
    return dataclasses.replace(
        trial,
        calls=() if seen is None else (*earlier, *calls),
        tokens=_total([call.tokens for call in calls]) if trial.tokens is None else trial.tokens,
        cost=cost if trial.cost is None else trial.cost,
    )


def _price(usage: Usage, suite: Suite) -> float | None:
    try:
        return cost_of(usage, suite.prices)
    except Exception:  # A broken price list leaves the cost unknown. It is not the target's error.
        return None


def _total(amounts: Sequence[float | None]) -> float | None:
    """The sum, unless some part is unknown."""
    known = [amount for amount in amounts if amount is not None]
    return round(float(sum(known)), 12) if known and len(known) == len(amounts) else None


def _type_of(outputs: Any) -> str:
    """The output's type, or for a plain list or mapping that of the first object in it."""
    if isinstance(outputs, Drained):
        return outputs.source
    items = outputs.values() if type(outputs) is dict else outputs if type(outputs) is list else ()
    inner = next((_type_of(item) for item in items if not is_plain(item)), None)
    return f"{type_name(outputs)} of {inner}" if inner else type_name(outputs)


def _amount(name: str, value: float | None) -> float | None:
    if value is not None and not abs(value) <= LARGEST_SCORE:  # NaN too.
        raise ValueError(f"the target reported {name}={value}")
    return None if value is None else float(value)
