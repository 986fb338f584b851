"""What passes between the schedule, a door and the runner: trials that are due, and trials that are done."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pytest_potato_eval.records import Example, ExampleResult, Trial


class Task(NamedTuple):
    """One trial that is due.

    Attributes:
        repeat: Which of its example's trials it is, from 0.
        metrics: None to call the target. Otherwise a stored trial has the output, and these metrics are to
            score it again.
    """

    repeat: int
    metrics: frozenset[str] | None = None


@dataclass(slots=True)
class Trials:
    """Some of one example's trials, by repeat.

    `rescored` is as in `ExampleResult`, or None while the baselines' outputs are still to be scored again.
    """

    example: Example
    by_repeat: dict[int, Trial] = field(default_factory=dict)
    rescored: dict[str, tuple[Trial, ...]] | None = None

    @classmethod
    def of(cls, result: ExampleResult) -> Trials:
        return cls(result.example, dict(enumerate(result.trials)), result.rescored)

    def __or__(self, later: Trials) -> Trials:
        rescored = self.rescored if later.rescored is None else later.rescored
        return Trials(later.example, self.by_repeat | later.by_repeat, rescored)

    def result(self, repeats: int | None = None) -> ExampleResult:
        """These trials in order, or the first `repeats` of them."""
        example = self.example
        if "outputs" in example.metadata:  # Recorded outputs are either in the trials or unused.
            metadata = {key: value for key, value in example.metadata.items() if key != "outputs"}
            example = dataclasses.replace(example, metadata=metadata)
        trials = tuple(map(self.by_repeat.__getitem__, sorted(self.by_repeat)[:repeats]))
        return ExampleResult(example=example, trials=trials, rescored=self.rescored or {})

    def to_json(self) -> list[Any]:
        return [sorted(self.by_repeat), self.rescored is not None, self.result().to_json()]

    @classmethod
    def from_json(cls, data: list[Any]) -> Trials:
        repeats, is_rescored, result = data[0], data[1], ExampleResult.from_json(data[2])
        by_repeat = dict(zip(repeats, result.trials, strict=True))
        return cls(result.example, by_repeat, result.rescored if is_rescored else None)


@dataclass(slots=True)
class Work:
    """One example's part of the present round. The runner takes tasks off `due` as it adds to `so_far`.

    Attributes:
        due: The trials to carry out, in order.
        so_far: The trials that the example has, with those that a task is to score again.
        repeats: How many trials it has once the round is over.
        stop: Why nothing is due although trials are missing, or "".
    """

    due: list[Task]
    so_far: Trials | None
    repeats: int
    stop: str = ""

    def result(self) -> ExampleResult | None:
        """The example's result, once it has all the trials of this round."""
        return None if self.due or self.stop or not self.so_far else self.so_far.result(self.repeats)
