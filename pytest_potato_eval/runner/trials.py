"""One trial: call the target once, then score what it returned."""

from __future__ import annotations

import contextvars
import dataclasses
import functools
import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pytest_potato_eval.jsonvalues import is_plain
from pytest_potato_eval.masking import has_secrets, masked
from pytest_potato_eval.modelcalls.prices import cost_of
from pytest_potato_eval.outputs.objects import snapshot, type_name
from pytest_potato_eval.outputs.reading import read_json
from pytest_potato_eval.outputs.streams import Drained, drain, drain_async
from pytest_potato_eval.outputs.usage import Usage
from pytest_potato_eval.records import (
    LARGEST_SCORE,
    Example,
    Failure,
    ModelCall,
    Score,
    Trial,
)
from pytest_potato_eval.runner.asserts import Observations, checked
from pytest_potato_eval.runner.calling import NotApplicable
from pytest_potato_eval.runner.limits import LimitReached
from pytest_potato_eval.runner.outages import is_outage
from pytest_potato_eval.runner.scoring import as_failure, own_copy_of, score_outputs
from pytest_potato_eval.runner.suite import Suite, Target
from pytest_potato_eval.runner.suite_metrics import Metric
from pytest_potato_eval.runner.tries import Answer, Tries

USER_CALLS: contextvars.ContextVar[list[ModelCall]] = contextvars.ContextVar("user_calls")
"""Where a simulated user puts the model calls that it makes during a trial."""


@dataclass(frozen=True)
class TargetResult:
    """What a target may return in place of its outputs, to report what the call used.

    Args:
        outputs: What the target would otherwise return. The evaluators are given this.
        tokens: The tokens used, for the `tokens` metric. By default they are those of the model calls that
            the target was seen to make, or else the usage in `outputs`.
        cost: What the call cost, for the `cost` metric. By default it is the price of those tokens. Give it
            in US dollars if the suite has a `max_cost`.
    """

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
    tries: Tries | None = None,
) -> Trial:
    """Call the target and score its output. Any error but Ctrl-C is recorded, even `sys.exit(0)`.

    `tries` is given where it has already watched the model calls of the trial's fixtures.
    """
    tries, budget = tries or Tries.of_target(suite, example, repeat), suite.limits.budget
    user_calls: list[ModelCall] = []

    def once() -> Any:
        if suite.user:
            USER_CALLS.set(user_calls)
        return _drained(suite.calling(target)(own_copy_of(example), repeat))

    try:
        answer = tries.run(functools.partial(checked, once) if suite.counts_asserts else once, timeout)
        returned, seen = answer.value if suite.counts_asserts else (answer.value, None)
        returned = seen.outputs if seen and returned is None else returned
        reported = returned if isinstance(returned, TargetResult) else TargetResult(returned)
        # A conversation also waits for its simulated user, and for its turn under the rate limit.
        latency = max(answer.latency - getattr(reported, "waited", 0.0), 0.0)
        trial = _record(reported, None if target is recorded_outputs else latency, seen)
        trial = _with_usage(trial, suite, answer, tries.calls if target is not recorded_outputs else None)
    except NotApplicable as reason:
        trial = dataclasses.replace(skipped_trial(metrics, str(reason)), calls=tries.calls)
        budget.book(trial.calls)
    except (KeyboardInterrupt, LimitReached):
        raise
    except BaseException as error:
        failure = as_failure(error, suite.root, is_outage(error))
        trial = dataclasses.replace(failed_trial(metrics, failure), calls=tries.calls)
        budget.book(trial.calls)
    else:
        budget.book(trial.calls)
        scores = score_outputs(suite, example, repeat, metrics, trial, reported.outputs)
        object.__setattr__(trial, "scores", scores)  # Nothing else holds the trial, and `replace` is slow.
    return dataclasses.replace(trial, user_calls=tuple(user_calls)) if user_calls else trial


def _drained(returned: Any) -> Any:
    """What a target returned, with its streams read to the end. It is awaitable if they are async."""
    if not isinstance(returned, TargetResult):
        is_awaitable = type(returned) is not str and inspect.isawaitable(returned)
        return drained_async(returned) if is_awaitable else drain(returned)
    outputs = drain(returned.outputs)
    reported = dataclasses.replace(returned, outputs=outputs)
    return drained_async(reported) if inspect.isawaitable(outputs) else reported


async def drained_async(returned: Any) -> Any:
    """What a target returned, with its streams drained on the running loop."""
    if inspect.isawaitable(returned):
        returned = await returned
    if isinstance(returned, TargetResult):
        return dataclasses.replace(returned, outputs=await drain_async(returned.outputs))
    return await drain_async(returned)


def recorded_outputs(example: Example, repeat: int) -> Any:
    """The target of a suite that has none."""
    if "outputs" not in example.metadata:
        raise LookupError("the suite has no target, and this example has no recorded outputs")
    return example.metadata["outputs"]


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


def failed_trial(metrics: Sequence[Metric], failure: Failure) -> Trial:
    brief = Failure(message=failure.message, outage=failure.outage)
    return Trial(error=failure, scores=tuple(Score(key=metric.spec.key, error=brief) for metric in metrics))


def _record(reported: TargetResult, latency: float | None, seen: Observations | None) -> Trial:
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


def _with_usage(trial: Trial, suite: Suite, answer: Answer, seen: tuple[ModelCall, ...] | None) -> Trial:
    """Add the model calls, and their tokens and cost where the target reported none.

    `seen` has the calls of every try, and is None for recorded outputs, on which this run spent nothing. The
    metrics count only the try that answered.
    """
    calls = list(answer.calls)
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
    earlier = seen[: len(seen) - len(answer.calls)] if seen else ()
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
