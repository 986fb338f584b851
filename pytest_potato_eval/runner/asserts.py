"""What a test finds out by itself: whether its asserts held, and what it told the `potato_case` fixture."""

from __future__ import annotations

import contextvars
import inspect
import re
import traceback
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from types import EllipsisType
from typing import Any, NamedTuple

from pytest_potato_eval.evaluators.base import EvaluationResult
from pytest_potato_eval.evaluators.functions import to_result
from pytest_potato_eval.records import PASSED, Example, Score
from pytest_potato_eval.runner.calling import NotApplicable
from pytest_potato_eval.runner.libraries.attaching import Libraries
from pytest_potato_eval.runner.libraries.logged import Logged

_LONGEST_COMMENT = 4000
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")


@dataclass
class Observations(Logged):
    """What one try of a test found. `miss` is the explanation of the assert that failed, if one did."""

    named: dict[str, Score] = field(default_factory=dict)
    miss: str | None = None
    subtests: dict[str, Subtest] = field(default_factory=dict)
    """By name, the subtests that are cases of their own. The tries of one trial share this."""
    asserts_outside: bool = False
    reaches_all: Callable[[], bool] = bool
    """Once the test has ended, whether the app had no say in which subtests its own body has."""
    has_ended: bool = False
    """Whether the test came to its end or to a miss, though some subtest may have had an error."""
    test: Observations | None = None
    """For a subtest, what its test found."""

    @property
    def scores(self) -> tuple[Score, ...]:
        is_right = self.miss is None
        own = Score(key=PASSED, score=float(is_right), value=is_right, comment=self.miss or "")
        logged = (series.scores(name) for name, series in self.series.items() if name not in self.named)
        return own, *self.named.values(), *(score for scores in logged for score in scores)


class Subtest(NamedTuple):
    """What one subtest found. The time from `started` to `ended` begins where the one before it ended."""

    example: Example
    seen: Observations
    error: Exception | None
    started: float
    ended: float
    is_in_body: bool
    """Whether the test's own body opened it, and not a helper or a fixture."""

    @property
    def has_failed(self) -> bool:
        return self.error is not None and not isinstance(self.error, NotApplicable)


class Checked(NamedTuple):
    returned: Any
    observations: Observations


current_observations: contextvars.ContextVar[Observations | None] = contextvars.ContextVar(
    "observations", default=None
)
LIBRARIES = Libraries(current_observations)


class PotatoCase:
    """The `potato_case` fixture, through which a test shows its output and adds scores of its own.

    Args:
        observations: Where they go. By default nowhere, so a test without the marker still runs.
    """

    def __init__(self, observations: Observations | None = None) -> None:
        self.observations = observations or Observations()

    @property
    def _seen(self) -> Observations:
        """The test's observations, or inside a subtest that is a case, the subtest's."""
        inner = current_observations.get()
        return inner if inner and inner.test is self.observations else self.observations

    def output(self, value: Any) -> Any:
        """Store what the app answered, for the reports and for any evaluators, and return it.

        Args:
            value: Anything that a target may return, but not a stream that is still to be read.
        """
        self._seen.outputs = value
        return value

    def score(
        self,
        name: str,
        value: Any,
        *,
        higher_is_better: bool = True,
        pass_at: float | EllipsisType | None = ...,
        min_effect: float | None = None,
        gate: bool = True,
    ) -> None:
        """Add a score, which is gated as a metric of its own.

        Args:
            name: The metric's name.
            value: A bool, a number or an `EvaluationResult`. None means that it does not apply.
            higher_is_better: Whether it is a fall that is a regression.
            pass_at: A worse score is a miss, and with None no score is. By default a gated bool passes or
                misses, and a number is never a miss, since its scale is unknown.
            min_effect: A smaller change never fails.
            gate: With false, the metric is only reported.
        """
        if not isinstance(name, str) or not name or name in (PASSED, *self._seen.named):
            raise ValueError(f"potato_case.score needs a name that this test has not used, not {name!r}.")
        result = to_result(value, name)
        if is_default := pass_at is ...:
            given = value.score if isinstance(value, EvaluationResult) else None
            is_bool = any(isinstance(one, bool) and one == result.score for one in (result.value, given))
            pass_at = 0.5 if is_bool and gate else None
        bounds = {"pass_at": pass_at, "min_effect": min_effect}
        metric = {
            "of": PASSED,
            "higher_is_better": bool(higher_is_better),
            "gate": bool(gate),
            "pass_at_is_default": is_default,
            **{key: to_result(bound, f"{name}'s {key}").score for key, bound in bounds.items()},
        }
        self._seen.named[name] = Score(key=name, score=result.score, comment=result.comment, metric=metric)


def checked(call: Callable[[], Any], observations: Observations) -> Checked | Awaitable[Checked]:
    """Make the call, and take a failed assert in it for a miss. A miss is an answer, so it is not retried."""
    LIBRARIES.listen()
    token = current_observations.set(observations)
    try:
        returned = call()
    except AssertionError as error:
        returned, observations.miss = None, explanation(error)
    finally:
        current_observations.reset(token)
    return (_finish if inspect.isawaitable(returned) else _ended)(returned, observations)


async def _finish(awaitable: Awaitable[Any], observations: Observations) -> Checked:
    current_observations.set(observations)  # This task has a context of its own.
    try:
        returned = await awaitable
    except AssertionError as error:
        returned, observations.miss = None, explanation(error)
    return _ended(returned, observations)


def _ended(returned: Any, observations: Observations) -> Checked:
    """Raise a subtest's error now, so that the test is tried again as after any other."""
    observations.has_ended = True
    for subtest in observations.subtests.values():
        if subtest.error and subtest.has_failed:
            raise subtest.error
    return Checked(returned, observations)


def explanation(error: AssertionError) -> str:
    """pytest's explanation, or the line itself where pytest has not rewritten the module."""
    text = _COLOUR.sub("", str(error)) or traceback.extract_tb(error.__traceback__)[-1].line
    return (text or "an assert failed")[:_LONGEST_COMMENT]
