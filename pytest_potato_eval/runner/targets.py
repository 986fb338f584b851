"""What a target is given, and what it may return."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.outputs.streams import drain, drain_async
from pytest_potato_eval.records import Example

Target = Callable[[Example, int], Any]
"""The code under test, given an example and the repeat. It may return an awaitable."""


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


def as_target(function: Callable[..., Any], arguments: Mapping[str, Any]) -> Target:
    """A user's function as a target. `arguments` are keywords for it, from a matrix."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # Some built-ins have none.
        return lambda example, _: function(example.inputs, **arguments)
    except TypeError as error:
        raise PotatoEvalError(str(error)) from None
    names = [name for name in list(signature.parameters)[1:] if name in ("example", "repeat")]
    try:
        signature.bind(None, **dict.fromkeys(names), **arguments)
    except TypeError as error:
        if arguments:
            raise PotatoEvalError(
                f"it cannot be called with the inputs and {', '.join(arguments)}: {error}."
            ) from None
        raise PotatoEvalError(
            f"a target takes the inputs, then `example` and `repeat` if it names them: {error}."
        ) from None

    def target(example: Example, repeat: int) -> Any:
        available = {"example": example, "repeat": repeat}
        return function(example.inputs, **{name: available[name] for name in names}, **arguments)

    return target


def drained(returned: Any) -> Any:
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
