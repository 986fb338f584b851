"""What the gate found. Every report shows these records and computes nothing of its own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

from pytest_potato_eval.records import Experiment, MetricSpec

Outcome = Literal["regressed", "improved", "no_change", "new", "not_comparable", "inconclusive"]

NEW_EXAMPLES = "new examples"
"""It ends the `slice` of a row that sets the added and edited examples against the baseline's examples."""

TURN_SLICES = TURNS_THAT_PASS, TURNS_THAT_MISS, MEAN_OF_TURNS = (
    "turns that pass",
    "turns that miss",
    "mean of turns",
)
"""The `slice` of a row that has all of a conversation's turns. The second is for where lower is better, and
the third for scores that have no `pass_at`."""


class Violation(str):
    """A rule that a metric breaks. As text, it is the message that says how.

    Attributes:
        rule: The rule's name, such as `regression` or `must_pass`.
        about_baseline: Whether it comes from the comparison, so that a new baseline would end it.
        about_examples: Whether particular examples are to blame, and not the run as a whole.
        outcome: The `verdict` that it gives its metric, if it gives one.
    """

    rule: str = ""
    about_baseline: bool = False
    about_examples: bool = False
    outcome: Outcome | None = None

    def __new__(cls, message: str, **attributes: Any) -> Violation:
        violation = super().__new__(cls, message)
        vars(violation).update(attributes)
        return violation


class Hint(str):
    """What the examples that fell have in common. It ends with `comment`, if it quotes an evaluator."""

    comment: str

    def __new__(cls, text: str, comment: str = "") -> Hint:
        hint = super().__new__(cls, text)
        hint.comment = comment
        return hint


@dataclass(frozen=True, kw_only=True)
class Fall:
    """An example that got worse. The texts are those of its worst repeat now and its best before."""

    example_id: str
    before: float
    after: float
    inputs: Any = None
    old_outputs: Any = None
    new_outputs: Any = None
    comment: str = ""


@dataclass(frozen=True, kw_only=True)
class Confusion:
    """How many results had each reference (the row) and each prediction (the column), over all repeats."""

    labels: tuple[str, ...]
    now: tuple[tuple[int, ...], ...]
    before: tuple[tuple[int, ...], ...] | None = None


@dataclass(frozen=True, kw_only=True)
class MetricVerdict:
    """One metric, or one slice of it, against one baseline or none."""

    spec: MetricSpec
    slice: str | None = None
    baseline_id: str | None = None
    baseline_ref: str | None = None
    scored: int
    n: int
    """The examples behind `mean`: the pairs where there is a comparison, else all that were scored."""
    errors: int
    mean: float | None
    run_mean: float | None = None
    """The figure over every scored example of the run, paired or not."""
    baseline_mean: float | None = None
    delta: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    p_value: float | None = None
    p_adjusted: float | None = None
    significant: bool = False
    too_few: bool = False
    """Whether so few results moved that they could not have been significant, had they all moved one way."""
    scale: float = 1.0
    """The size of 100 points: 1 for scores from 0 to 1, and for a measure its figure in the baseline."""
    detectable_drop: float | None = None
    verdict: Outcome
    badge: str
    failures: tuple[Violation, ...] = ()
    """Why this fails the gate. Empty where it does not."""
    pass_k: tuple[float, ...] = ()
    flaky: tuple[str, ...] = ()
    broken: tuple[str, ...] = ()
    """Examples that passed every repeat in the baseline and miss every repeat now, on enough repeats."""
    worse: int = 0
    better: int = 0
    falls: tuple[Fall, ...] = ()
    hints: tuple[Hint, ...] = ()
    """For a regression, what the examples that fell have in common."""
    confusion: Confusion | None = None

    @property
    def key(self) -> str:
        return self.spec.key

    @property
    def label(self) -> str:
        return f"{self.key} [{self.slice}]" if self.slice else self.key

    @property
    def is_of_new_examples(self) -> bool:
        """Whether `mean` is that of the added and edited examples, which are not paired."""
        return self.slice is not None and "=" not in self.slice and self.slice.endswith(NEW_EXAMPLES)

    @property
    def passed(self) -> bool:
        return not self.failures

    @property
    def fails_against_baseline(self) -> bool:
        return any(failure.about_baseline for failure in self.failures)

    @property
    def checked(self) -> bool:
        """Whether a baseline or a bound could have failed it."""
        bounded = self.spec.min_mean is not None or self.spec.max_mean is not None
        return self.delta is not None or (bounded and self.slice is None)


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """How the run's examples line up with one baseline's."""

    baseline: Experiment
    ref: str
    paired: int
    """The examples that some gated metric was compared on."""
    left_out: int
    """The examples that are in both runs, but that no gated metric could be compared on."""
    added: int
    edited: int
    removed: int | None
    """None for a partial run, which cannot tell a removed example from one that it did not reach."""
    age: str = ""
    """How long before this run the baseline was made, as in "3 days old"."""


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """The gate's decision on one experiment."""

    experiment: Experiment
    comparisons: tuple[Comparison, ...] = ()
    metrics: tuple[MetricVerdict, ...] = ()
    problems: tuple[str, ...] = ()
    """Why the suite as a whole fails, whatever its metrics say."""
    notes: tuple[str, ...] = ()
    tagged: str | None = None
    calls: int = 0
    """How many results the run has from its target: one for each repeat of each example."""

    def __bool__(self) -> bool:
        """So that `assert run_suite(...)` checks what it seems to."""
        return self.passed is True

    @property
    def failed(self) -> bool:
        return bool(self.problems) or not all(metric.passed for metric in self.metrics)

    @property
    def passed(self) -> bool | None:
        """None for a shard in which nothing went wrong: it has no verdict until it is merged."""
        return None if self.experiment.shard and not self.failed else not self.failed
