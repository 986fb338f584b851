"""A run's scores without its outputs: all that the gate keeps in memory.

The named scores of an evaluator or of a test are metrics that are known only once a run has results. Each
belongs to one of the suite's own metrics, which its `of` names. It takes that metric's settings and errors.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pytest_potato_eval.datasets import select
from pytest_potato_eval.gate.copies import Repeat, copies_in, repeats_of
from pytest_potato_eval.outputs.objects import UNREADABLE
from pytest_potato_eval.records import (
    LEFT_OUT,
    MEASURED,
    NAMED,
    PASSED,
    SCORE_BEFORE_TARGET,
    TALLY,
    TURNS,
    EvaluatorChange,
    Example,
    ExampleResult,
    Experiment,
    GatePolicy,
    MetricSpec,
    ModelCall,
    Score,
    Trial,
)
from pytest_potato_eval.text import as_text

NO_VALUE = "(none)"
NO_OUTPUT = hash(None)
"""What stands among a row's `outputs` for an output of None."""
_TESTS_SETTINGS = ("of", "higher_is_better", "pass_at", "pass_at_is_default", "min_effect", "gate")


@dataclass(frozen=True, eq=False)
class ExperimentResults:
    """An experiment, and a way to stream its results as often as need be."""

    experiment: Experiment
    results: Callable[[], Iterable[ExampleResult]]
    lookup: Callable[[str], ExampleResult | None] | None = None
    """One example's result, where it can be had without reading them all."""

    def results_for(self, example_ids: Collection[str]) -> dict[str, ExampleResult]:
        if not example_ids:
            return {}
        results = filter(None, map(self.lookup, example_ids)) if self.lookup else self.results()
        return {result.example.id: result for result in results if result.example.id in example_ids}


@dataclass(slots=True)
class Cell:
    """One example's results on one metric, over its repeats."""

    values: list[float] = field(default_factory=list)
    faults: int = 0
    """Errors that the app or its output may have caused."""
    outages: int = 0
    """Errors that say nothing of quality, such as rate limits."""
    skips: int = 0
    declined: int = 0
    """Those of the skips in which the example was passed over, and so had no output."""
    left_out: int = 0
    """Trials that the metric was not meant for. They do not count as its trials."""
    named: int = 0
    """Trials in which the evaluator gave named scores. Nor do these."""
    metric: dict[str, Any] | None = None
    """For a named score, the settings of its metric."""
    is_measured: bool = False
    """Whether the same output may score otherwise, because the call's latency or cost counts too."""
    error: str = ""
    skip_reason: str = ""
    tallies: tuple[Any, ...] = ()
    """For a whole-run metric, the tally of each of the values."""
    turns: tuple[dict[str, float | None], ...] = ()
    """For a conversation that is scored turn by turn, the turns' scores behind each of the values."""
    shifts: tuple[float, ...] = ()
    """For rescored outputs: how far each score moved while the target ran, where it did."""

    @property
    def errors(self) -> int:
        return self.faults + self.outages

    @property
    def trials(self) -> int:
        return len(self.values) + self.errors + self.skips

    def scores(self, worst: float | None, lost: int = 0) -> list[float]:
        """Each repeat's score.

        Faults and `lost` scores count as `worst`, or are left out where that is None.
        """
        return self.values if worst is None else self.values + [worst] * (self.faults + lost)

    @property
    def mean(self) -> float | None:
        return sum(self.values) / len(self.values) if self.values else None


class Row(NamedTuple):
    id: str
    fingerprint: str
    cells: dict[str, Cell]
    rescored: dict[str, dict[str, Cell]]
    slices: tuple[str, ...]
    cluster: tuple[str, str]
    must_pass: bool
    repeats: int
    masked: tuple[str, ...]
    outputs: tuple[int, ...]
    """A hash of each repeat's output, good within one process. It is empty if some output was not kept."""
    calls: Sequence[tuple[bool, ModelCall]]
    draws: tuple[str, ...]
    """For each repeat, the recorded reply that the target's first model call got, or "". It is empty if
    there were no calls.
    """
    replies: tuple[Repeat, ...] = ()
    """What each repeat's calls say of a cache. It is empty if the target made none."""
    copies: tuple[int, ...] = ()
    """The repeats that a cache answered, once `with_copies` has looked at the whole run."""


def to_row(result: ExampleResult, policy: GatePolicy) -> Row:
    """This runs for every example of a run and of its baselines, so it skips what a suite does not use."""
    example, trials, calls = result.example, result.trials, result.model_calls()
    group = example.lookup(policy.cluster_by) if policy.cluster_by else None
    return Row(
        example.id,
        example.fingerprint(),
        _cells(trials),
        {ref: _cells(again) for ref, again in result.rescored.items()} if result.rescored else {},
        _slices(example, policy.slice_by) if policy.slice_by else (),
        ("example", example.id) if group is None else ("group", as_text(group)),
        is_must_pass(example, policy) if policy.must_pass else False,
        len(trials),
        tuple([name for trial in trials for name in trial.masked]),
        _output_hashes(trials),
        calls or (),
        tuple(trial.calls[0].draw if trial.calls else "" for trial in trials) if calls else (),
        tuple(repeats_of(trials)) if calls and any(trial.calls for trial in trials) else (),
    )


def with_copies(rows: Sequence[Row]) -> Sequence[Row]:
    found = copies_in({row.id: row.replies for row in rows if row.replies})
    return [row._replace(copies=found.get(row.id, ())) for row in rows] if found else rows


def is_must_pass(example: Example, policy: GatePolicy) -> bool:
    return any(select([example], filters=[condition]) for condition in policy.must_pass)


def _output_hashes(trials: Sequence[Trial]) -> tuple[int, ...]:
    hashes = []
    for trial in trials:
        text = trial.outputs if type(trial.outputs) is str else repr(trial.outputs)
        if trial.error or (trial.converted and UNREADABLE in text):
            return ()
        hashes.append(NO_OUTPUT if trial.outputs is None else hash(text))
    return tuple(sorted(hashes))


def _cells(trials: Sequence[Trial]) -> dict[str, Cell]:
    cells: dict[str, Cell] = {}
    for trial in trials:
        for score in trial.scores:
            if (cell := cells.get(score.key)) is None:
                cell = cells[score.key] = Cell([])
            if score.metric and not (cell.metric and score.score is None):
                cell.metric = score.metric
            if score.score is None or score.error or score.metadata:
                _add_unusual(cell, score, trial)
            else:
                cell.values.append(score.score)
    return cells


def _add_unusual(cell: Cell, score: Score, trial: Trial) -> None:
    """Count a score that is more than a number: an error, a skip, or one with metadata."""
    if score.error:
        cell.error = cell.error or score.error.message[:500]
        if score.error.says_nothing_of_quality:
            cell.outages += 1
        else:
            cell.faults += 1
    elif score.score is None and score.metadata.keys() & {LEFT_OUT, NAMED}:
        cell.left_out += LEFT_OUT in score.metadata
        cell.named += NAMED in score.metadata
    elif score.score is None:
        cell.skips += 1
        cell.declined += trial.converted and trial.outputs is None
        cell.skip_reason = score.comment[:500]
    else:
        cell.values.append(score.score)
        cell.is_measured |= MEASURED in score.metadata
        if TALLY in score.metadata:
            cell.tallies += (score.metadata[TALLY],)
        elif TURNS in score.metadata:
            cell.turns += (score.metadata[TURNS],)
    if SCORE_BEFORE_TARGET in score.metadata:
        early, late = score.metadata[SCORE_BEFORE_TARGET], score.score
        # An error or no score counts as lower than any score.
        cell.shifts += (-1.0 if late is None else 1.0 if early is None else late - early,)


def _slices(example: Example, keys: Sequence[str]) -> tuple[str, ...]:
    return tuple(name for key in keys for name in _slices_of(key, example.lookup(key)))


def _slices_of(key: str, value: Any) -> list[str]:
    values = value if isinstance(value, list) else [value]
    return sorted(
        {f"{key}={NO_VALUE if item is None else as_text(item).strip()}" for item in values or [None]}
    )


def with_named_scores(
    experiment: Experiment, rows: Iterable[Row], baselines: Iterable[Experiment] = ()
) -> Experiment:
    """The experiment, with a metric for each named score in the rows.

    A name that an unchanged evaluator or test gave in a baseline is kept too, so that its absence is a lost
    score.
    """
    own = {metric.key: metric for metric in experiment.metrics if not metric.of}
    found: dict[str, dict[str, Any]] = {
        old.key: {name: getattr(old, name) for name in (_TESTS_SETTINGS if old.of == PASSED else ("of",))}
        for baseline in baselines
        for old in baseline.metrics
        if old.of in own and baseline.change_of(own[old.of]) is EvaluatorChange.NONE
        if old.of != PASSED or not experiment.has_other_asserts_than(baseline)
    }
    given = [(key, cell.metric) for row in rows for key, cell in row.cells.items() if cell.metric]
    # A bool brings a pass_at with it, which a case that scored None must not take away.
    found.update(sorted(given, key=lambda item: item[1].get("pass_at") is not None))
    if not found:
        return experiment
    metrics = []
    for parent in own.values():
        # What a test scores is on a scale of its own, so no setting of `passed` suits it.
        base = MetricSpec(key="", evaluator=PASSED) if parent.evaluator == PASSED else parent
        named = sorted(
            key for key, settings in found.items() if settings["of"] == parent.key and key not in own
        )
        metrics += [parent, *(dataclasses.replace(base, key=key, **found[key]) for key in named)]
    return dataclasses.replace(experiment, metrics=tuple(metrics))


def cell_of(cells: Mapping[str, Cell], metric: MetricSpec) -> Cell | None:
    """An example's results on a metric. It is None where the metric was not run."""
    if not metric.of or (parent := cells.get(metric.of)) is None:
        return cells.get(metric.key)
    cell = cells.get(metric.key, Cell())
    # A test that missed may have stopped before it got to the score, and `passed` counts that.
    reached = parent.values.count(1.0) if metric.of == PASSED else parent.named + len(parent.values)
    missing = reached + parent.skips - cell.trials
    return dataclasses.replace(
        cell,
        faults=cell.faults + parent.faults,
        outages=cell.outages + parent.outages,
        skips=cell.skips + max(missing, 0),
        declined=parent.declined,
        error=cell.error or parent.error,
        skip_reason=cell.skip_reason or parent.skip_reason,
        left_out=parent.left_out,
    )


def stands_for_others(metric: MetricSpec, experiment: Experiment, rows: Iterable[Row]) -> bool:
    """Whether all of the metric's scores were named, so that it has nothing of its own to show."""
    return any(other.of == metric.key for other in experiment.metrics) and not any(
        row.cells[metric.key].values for row in rows if metric.key in row.cells
    )
