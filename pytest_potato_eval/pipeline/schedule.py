"""The schedule: which trials of a run are due. Every door asks it, and only carries out what it says.

It does no I/O. It is told which trials are done, and each example's scores once it has all of this round's.

A run has one round, in which each example takes all its repeats. Under `repeats: auto` a round is one more
repeat of each example, and the gate says after each whether its verdict needs another. Nothing more is due
once a cap is reached, or once early stopping has seen a regression.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from pytest_potato_eval.gate import Baseline, needs_another_round
from pytest_potato_eval.gate.early_stop import DropWatch
from pytest_potato_eval.gate.scores import Row
from pytest_potato_eval.records import Experiment, Trial
from pytest_potato_eval.runner.limits import Budget
from pytest_potato_eval.runner.work import Task, Trials

Reuse = Literal["keep", "retry errors", "rescore"]
"""What a run does with the trials that an earlier one holds."""


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What a run is going to do. It holds no code, so an xdist worker can send it to the controller.

    Attributes:
        experiment: The experiment before it has results. Its `repeats` are those of the first round.
        example_ids: The examples that a complete run covers, in the dataset's order.
        order: The examples that will run, in starting order. pytest's -k can make these fewer.
        keys: The metrics of each example for which pytest has selected only some.
        is_in_rounds: Whether it takes further rounds while its verdict is unclear.
        own_repeats: The examples that take a set number of repeats in the first round, and no more.
        can_be_complete: False for the rescore of an incomplete run, and where some tests were not collected.
        has_unchecked_names: Whether the gate's settings may name subtests, and so are checked afterwards.
        notes_if_no_calls: Warnings for a run in which no model call is seen, though a setting needs them.
    """

    experiment: Experiment
    example_ids: Sequence[str]
    order: Sequence[str]
    keys: Mapping[str, Sequence[str]] = field(default_factory=dict)
    is_in_rounds: bool = False
    own_repeats: Mapping[str, int] = field(default_factory=dict)
    can_be_complete: bool = True
    has_unchecked_names: bool = False
    stops_early: bool = False
    max_calls: int | None = None
    max_cost: float | None = None
    notes: Sequence[str] = ()
    notes_if_no_calls: Sequence[str] = ()

    def with_notes(self, notes: Iterable[str]) -> Plan:
        return dataclasses.replace(self, notes=[*self.notes, *notes])

    def among(self, plans: Iterable[Plan]) -> Plan:
        """The plan as one of a command's. Any of them may yet move, so an early look has an even share."""
        count = sum(bool(plan.experiment.baselines) for plan in plans) if self.experiment.baselines else 1
        return dataclasses.replace(self, experiment=dataclasses.replace(self.experiment, share=1 / count))


class Schedule:
    """The state of one run. Its caller keeps threads apart, except in `budget`, which any may use."""

    def __init__(self, plan: Plan, baselines: Sequence[Baseline]) -> None:
        self.budget = Budget(plan.max_calls, plan.max_cost)
        self.rounds = plan.experiment.repeats
        self.settled: dict[str, Sequence[Row]] = {}
        """Each example's scores as of the last round that it finished: one row, or one for each subtest."""
        self._plan, self._baselines = plan, baselines
        self._selected = set(plan.order)
        self._keys = frozenset(metric.key for metric in plan.experiment.metrics)
        self._done: set[tuple[str, int]] = set()
        self._to_score: dict[tuple[str, int], frozenset[str]] = {}
        self._is_decided = not plan.is_in_rounds
        self._watch = DropWatch(plan.experiment, baselines) if plan.stops_early else None
        self._watched = 0
        self._halt = ""

    def hold(self, earlier: Trials, reuse: Reuse) -> tuple[Trials, Trials]:
        """Take an earlier run's trials of one example, unless they are held already.

        Returns those that stand as they are, which the caller then records, and those to be scored again.
        """
        name, rescored = earlier.example.id, earlier.rescored
        again = (trial for trials in (rescored or {}).values() for trial in trials)
        if reuse == "rescore" or (
            reuse == "retry errors" and any(_errors_in(t) for t in again if not t.error)
        ):
            rescored = None
        kept, stored = Trials(earlier.example, {}, rescored), Trials(earlier.example, {}, rescored)
        needed = set(self._plan.keys.get(name, self._keys))
        for repeat, trial in earlier.by_repeat.items():
            if (name, repeat) in self._done or (name, repeat) in self._to_score:
                continue
            if reuse == "rescore":
                keys = self._keys
            elif not needed <= {s.key for s in trial.scores} or (reuse == "retry errors" and trial.error):
                continue
            else:
                keys = frozenset(_errors_in(trial) & needed if reuse == "retry errors" else ())
            # The baselines' outputs are scored again along with a task, so that needs one, even if empty.
            if keys or (rescored is None and repeat == 0):
                self._to_score[name, repeat], stored.by_repeat[repeat] = keys, trial
            else:
                kept.by_repeat[repeat] = trial
        return kept, stored

    def repeats_of(self, example_id: str) -> int:
        """How many trials the example has once this round is over."""
        return self._plan.own_repeats.get(example_id, self.rounds)

    def missing(self, example_id: str) -> list[Task]:
        """The trials that the example lacks in this round. They are due unless the run has a `stop`."""
        keys = [(example_id, repeat) for repeat in range(self.repeats_of(example_id))]
        return [Task(key[1], self._to_score.get(key)) for key in keys if key not in self._done]

    @property
    def stop(self) -> str:
        """Why nothing more is due, or ""."""
        if self._watch and self._watch.drops:
            return "stopped early: the results so far show a regression"
        return "the run has reached its cap" if self.budget.refusal else self._halt

    def halt(self, reason: str) -> None:
        self._halt = self._halt or reason

    def is_done(self, example_id: str, repeat: int) -> bool:
        return (example_id, repeat) in self._done

    def record(self, example_id: str, repeats: Iterable[int]) -> None:
        self._done.update([(example_id, repeat) for repeat in repeats])

    def awaits_scores(self, example_id: str) -> bool:
        """Whether the example has all its trials of this round, so that `settle` should be given rows."""
        return example_id in self._selected and not (self._is_settled(example_id) or self.missing(example_id))

    def settle(self, example_id: str, rows: Sequence[Row]) -> None:
        self.settled[example_id], order = rows, self._plan.order
        # Watch in the planned order. Finishing order is biased: failures may be faster or slower.
        while self._watch and self._watched < len(order) and order[self._watched] in self.settled:
            for row in self.settled[order[self._watched]]:
                self._watch.observe(row)
            self._watched += 1

    @property
    def rows(self) -> list[Row]:
        return [row for rows in self.settled.values() for row in rows]

    def is_unclear(self) -> bool:
        """Whether every example has finished this round, and the verdict needs another."""
        experiment = dataclasses.replace(self._plan.experiment, repeats=self.rounds)
        return self._is_round_over() and needs_another_round(experiment, self.rows, self._baselines)

    def next_round(self) -> bool:
        """Start another round if this one is over and left the verdict unclear. Returns whether it did."""
        if self._is_decided or not self._is_round_over():
            return False
        self._is_decided = not self.is_unclear()
        if not self._is_decided:
            self.rounds, self._watch = self.rounds + 1, None  # Stopping early is for the first round alone.
        return not self._is_decided

    def ending(self) -> Experiment:
        """The experiment as it stands. Its `problems` say why it is unfinished, if it is."""
        plan, problems = self._plan, []
        if self.budget.refusal:
            problems.append(
                f"the run stopped because {self.budget.refusal}. To go on from there, run it again with "
                "--potato-resume, or --resume in the command"
            )
        missing = len(plan.order) - len(self.settled)
        stopped_early = bool(missing and self._watch and self._watch.drops)
        if missing and not stopped_early:
            problems.append(f"{missing:,} of the {len(plan.order):,} selected examples did not run")
        is_cut_short = not (missing or self._is_decided)
        if is_cut_short:
            problems.append(f"the run ended in round {self.rounds}, before its verdict was clear")
        whole = sum(rows[0].cells.keys() >= self._keys for rows in self.settled.values())
        return dataclasses.replace(
            plan.experiment,
            repeats=self.rounds,
            planned_count=plan.experiment.planned_count + len(self.rows) - len(self.settled),
            complete=plan.can_be_complete and not is_cut_short and whole == len(plan.example_ids),
            stopped_early=stopped_early,
            problems=tuple(problems),
        )

    def _is_settled(self, example_id: str) -> bool:
        rows = self.settled.get(example_id)
        return rows is not None and rows[0].repeats >= self.repeats_of(example_id)

    def _is_round_over(self) -> bool:
        return all(map(self._is_settled, self._plan.order))


def _errors_in(trial: Trial) -> set[str]:
    return {score.family for score in trial.scores if score.error}
