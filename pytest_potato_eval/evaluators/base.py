"""The one result type, and the class that every evaluator extends."""

from __future__ import annotations

import abc
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pytest_potato_eval.llm import ModelSettings


REACH = "reach"
"""The key in `Evaluator.settings` for the computed fingerprint, as opposed to declared settings."""


@dataclass(frozen=True)
class EvaluationResult:
    """One evaluator's result for one output.

    Args:
        key: The metric's name. A run sets it to the evaluator's key.
        score: The number that is gated, usually from 0 to 1. None means "does not apply".
        value: The raw finding, such as a label or a count. A number or bool here is used if `score` is None.
        comment: An explanation, shown in reports.
        metadata: Any further details to store, as JSON values.
    """

    key: str = ""
    score: float | None = None
    value: Any = None
    comment: str = ""
    metadata: dict[str, Any] = field(default_factory=dict)


class Evaluator(abc.ABC):
    """The base class of evaluators. Subclasses define `evaluate`, which must be thread-safe.

    Args:
        key: The metric's name, if it should differ from the evaluator's.
    """

    key: str = ""  # The metric's name.

    def __init__(self, *, key: str | None = None) -> None:
        if key:
            self.key = key

    def __init_subclass__(cls, **kwargs: Any) -> None:
        # A subclass has a key even if its constructor never calls ours.
        super().__init_subclass__(**kwargs)
        if "key" not in vars(cls):
            cls.key = cls.__name__

    @abc.abstractmethod
    def evaluate(
        self, *, outputs: Any, reference_outputs: Any = None, inputs: Any = None
    ) -> EvaluationResult:
        """Score one output, or raise if it cannot be scored.

        Args:
            outputs: What the target returned.
            reference_outputs: The example's expected answer, if it has one.
            inputs: What the target was called with.
        """

    def settings(self) -> dict[str, Any]:
        """Return everything that affects scores, as JSON. It shows whether a baseline was scored the same
        way.

        The result must be the same on every machine, constant during a run and free of secrets. By default it
        is a fingerprint of the code and values that this object uses. Extend it to add what the fingerprint
        cannot see, such as the version of a remote service.
        """
        from pytest_potato_eval.evaluators.reach import reach_of

        return {REACH: reach_of(self, ignore=("key",)).to_json()}

    def with_models(self, models: ModelSettings) -> Evaluator:
        """Return the evaluator to run with a project's models. One that needs no model returns itself.

        Args:
            models: The project's `ai_support` section and its cache folder.
        """
        return self
