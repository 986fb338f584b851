"""Lining up one metric's scores with a baseline's, example by example."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from operator import methodcaller
from typing import NamedTuple, TypeVar

from pytest_potato_eval.datasets import select
from pytest_potato_eval.gate.identities import renamed
from pytest_potato_eval.gate.method import BOOTSTRAP, Method, method_for
from pytest_potato_eval.gate.readings import (
    SecondReading,
    doubt_about_rescoring,
    drifted_reading,
    drifted_test_reading,
    rescored_reading,
)
from pytest_potato_eval.gate.scores import (
    NO_OUTPUT,
    Cell,
    ExperimentResults,
    Row,
    cell_of,
    to_row,
    with_copies,
)
from pytest_potato_eval.records import MEASURES, PASSED, EvaluatorChange, Experiment, GatePolicy, MetricSpec

DUST = 1e-12
"""A mean that equals its bound must not cross it by rounding."""

LOST_SCORE = "no score, where the baseline had one"
_JITTER_SECONDS, _JITTER_SHARE = 0.01, 0.02
_Item = TypeVar("_Item")


class Entry(NamedTuple):
    """One example on one metric. `old` is the baseline's cell, where it has one that can be compared."""

    row: Row
    new: Cell
    old: Cell | None
    after: float | None
    before: float | None
    errors: int
    new_scores: list[float]
    old_scores: list[float]
    """The scores of which `after` and `before` are the means."""
    shares_draws: bool = False
    """Whether replay gave both runs the same replies, repeat for repeat, at least to begin with."""

    @property
    def error(self) -> str:
        return self.new.error or LOST_SCORE


class Pair(NamedTuple):
    entry: Entry
    before: float
    after: float


@dataclass(frozen=True)
class Baseline:
    """A run to compare with. `ref` is the tag or id that named it."""

    run: ExperimentResults
    ref: str
    rows: Mapping[str, Row]
    chosen: set[str]
    """Its examples that the candidate's splits and filters choose."""
    candidate: Experiment
    as_if_new: bool = False
    """Whether today's defaults apply, whichever release recorded it."""
    by_other_names: Collection[str] = ()
    """The cases that were paired by another name than their id. Their values may have changed."""

    @classmethod
    def load(cls, run: ExperimentResults, ref: str, candidate: Experiment) -> Baseline:
        rows, chosen, (run, by_other_names) = {}, set(), renamed(run, candidate)
        splits, filters = candidate.splits, candidate.filters
        groups = GatePolicy(cluster_by=candidate.policy.cluster_by)
        for result in run.results():
            rows[result.example.id] = to_row(result, groups)
            if not (splits or filters) or select([result.example], splits=splits, filters=filters):
                chosen.add(result.example.id)
        return cls(run, ref, rows, chosen, candidate, by_other_names=by_other_names)

    @functools.cached_property
    def method(self) -> Method:
        return method_for(self.candidate.policy, None if self.as_if_new else self.experiment)

    @functools.cached_property
    def copies(self) -> dict[str, tuple[int, ...]]:
        """For each example that has any, the repeats that a cache answered."""
        return {row.id: row.copies for row in with_copies([*self.rows.values()]) if row.copies}

    @property
    def experiment(self) -> Experiment:
        return self.run.experiment

    @property
    def shared_fixtures(self) -> bool:
        return self.experiment.shared_fixtures_unlike(self.candidate)

    @functools.cached_property
    def drifting(self) -> list[str]:
        """The metrics whose first repeats scored otherwise than the later ones, as where state is kept.

        That means by over three standard errors, had each example's repeats come in any order.
        """
        shift, variance = defaultdict[str, float](float), defaultdict[str, float](float)
        cached = () if self.method.resample == BOOTSTRAP else self.copies
        rows = (row for row in self.rows.values() if row.repeats > 1 and row.id not in cached)
        for key, cell in (item for row in rows for item in row.cells.items()):
            if len(set(cell.values)) > 1:
                mean = math.fsum(cell.values) / len(cell.values)
                shift[key] += cell.values[0] - mean
                variance[key] += math.fsum((value - mean) ** 2 for value in cell.values) / len(cell.values)
        return [key for key in shift if abs(shift[key]) > 3 * math.sqrt(variance[key])]

    def row_for(self, row: Row) -> Row | None:
        """The same example, unless its inputs or reference have been edited since."""
        old = self.rows.get(row.id)
        return old if old and (old.fingerprint == row.fingerprint or row.id in self.by_other_names) else None

    def has_other_values(self, row: Row) -> bool:
        """Whether the case is paired although its values have changed."""
        old = self.rows.get(row.id) if row.id in self.by_other_names else None
        return old is not None and old.fingerprint != row.fingerprint


def line_up(
    rows: Iterable[Row], metric: MetricSpec, policy: GatePolicy, baseline: Baseline | None
) -> list[Entry]:
    change = baseline.experiment.change_of(metric) if baseline else EvaluatorChange.NEW
    found = _cells(rows, metric, baseline)
    is_doubted = _doubt(metric, change, found) is not None
    keeps_stored, lined = change.keeps_stored_scores, []
    for row, new, stored, again in found:
        if again is None:
            old = stored if keeps_stored else None
        else:
            old = stored if is_doubted and not again.skip_reason else again
        if new.turns:
            new = _with_lost_turns(new, old, stored)
        lined.append((row, new, old, new.skips and max(_lost(new, old), _lost(new, stored))))
    worst = None
    if policy.max_error_rate:
        cells = [cell for _, new, old, _ in lined for cell in (new, old) if cell]
        worst = _worst(metric, [value for cell in cells for value in cell.values])
    entries = []
    for row, new, old, lost in lined:
        if worst is None and not (lost or row.draws):  # The usual case, quickly.
            now, before = new.values, old.values if old else []
            errors = new.faults + new.outages
            entries.append(Entry(row, new, old, mean_of(now), mean_of(before), errors, now, before))
            continue
        is_shared = bool(row.draws and baseline and old and _shares_draws(row, baseline.rows[row.id], old))
        if old and is_shared:
            old = dataclasses.replace(
                old,
                values=old.values[: row.repeats],
                tallies=old.tallies[: row.repeats],
                turns=old.turns[: row.repeats],
            )
        now, before = new.scores(worst, max(lost - new.declined, 0)), old.scores(worst) if old else []
        if is_shared and metric.evaluator == "latency" and len(now) == len(before):
            now = list(map(_without_jitter, now, before))
        errors = new.errors + lost
        entries.append(Entry(row, new, old, mean_of(now), mean_of(before), errors, now, before, is_shared))
    return entries


def like_for_like(entries: list[Entry], metric: MetricSpec, baseline: Baseline) -> list[Entry]:
    """The entries, with only the repeats that are fit to compare. It is the same list if they all are."""
    if baseline.by_other_names and any(baseline.has_other_values(entry.row) for entry in entries):
        # The values may hold an answer of the app, of which further repeats would be copies.
        entries = [first_repeats(e, 1, 1) if baseline.has_other_values(e.row) else e for e in entries]
    if baseline.drifting and (
        metric.key in baseline.drifting or baseline.experiment.change_of(metric) is EvaluatorChange.NEW
    ):
        if baseline.shared_fixtures:
            return [first_repeats(entry, 1, 1) for entry in entries]
        if baseline.candidate.max_repeats:
            entries = [first_repeats(entry, entry.row.repeats, entry.row.repeats) for entry in entries]
    if baseline.method.resample == BOOTSTRAP or not (baseline.copies or any(e.row.replies for e in entries)):
        return entries
    return [_without_copies(entry, baseline) for entry in entries]


def first_repeats(entry: Entry, before: int, after: int) -> Entry:
    """Only the first repeats of each run, which ran under the same conditions. The run's own errors stay."""
    if entry.old is None:
        return entry
    old, new = range(before, len(entry.old.values)), range(after, len(entry.new.values))
    cut = _without(entry, old, new)
    if (errors := len(entry.old_scores) - len(entry.old.values)) and old:  # They keep their share.
        scores = cut.old_scores[: before + round(errors * before / len(entry.old.values))]
        return cut._replace(before=mean_of(scores), old_scores=scores)
    return cut


def _without_copies(entry: Entry, baseline: Baseline) -> Entry:
    """Repeats that are copies count once.

    So do equal repeats that made no model call at all, if the other run has copies. A candidate that has
    asked the model only once so far may yet have them.
    """
    row, old_row = entry.row, baseline.rows.get(entry.row.id) if entry.old else None
    old, new = baseline.copies.get(row.id, ()) if old_row else (), row.copies
    may_be_cached = row.copies or len(row.replies) == 1
    if old_row and not old_row.replies and may_be_cached and len(set(entry.old_scores)) == 1:
        old = tuple(range(1, old_row.repeats))
    elif old and not row.replies and len(set(entry.new_scores)) == 1:
        new = tuple(range(1, row.repeats))

    def places(copies: Sequence[int], cell: Cell | None, repeats: int) -> Sequence[int]:
        """Where some repeat has no score, it is not known which scores are the copies'."""
        count = len(cell.values) if cell else 0
        return copies if count == repeats else range(max(min(count, repeats - len(copies)), 1), count)

    if not (old or new):
        return entry
    return _without(
        entry, places(old, entry.old, old_row.repeats) if old_row else (), places(new, entry.new, row.repeats)
    )


def _without(entry: Entry, before: Sequence[int], after: Sequence[int]) -> Entry:
    """The entry, less the scores at these places in each run."""

    def rest(items: Sequence[_Item], places: Sequence[int]) -> list[_Item]:
        return [item for place, item in enumerate(items) if place not in places]

    def cell(old: Cell, places: Sequence[int]) -> Cell:
        tallies, turns = tuple(rest(old.tallies, places)), tuple(rest(old.turns, places))
        return dataclasses.replace(old, values=rest(old.values, places), tallies=tallies, turns=turns)

    now, then = rest(entry.new_scores, after), rest(entry.old_scores, before)
    return entry._replace(
        new=cell(entry.new, after),
        old=entry.old and cell(entry.old, before),
        after=mean_of(now),
        before=mean_of(then),
        new_scores=now,
        old_scores=then,
    )


def _shares_draws(new: Row, old: Row, cell: Cell) -> bool:
    """Whether each repeat began with the reply that the baseline's repeat of that number began with.

    Such an example is compared with those repeats alone, so an unchanged app shows no noise even against a
    baseline with more repeats. Only the first call decides. Which later calls are replayed depends on what
    the model answered, and choosing examples by that would bias the comparison.
    """
    return all(new.draws) and new.draws == old.draws[: new.repeats] and len(cell.values) == old.repeats


def _without_jitter(now: float, before: float) -> float:
    """Replay takes the model's noise out of a latency, so the machine's own would be significant."""
    return before if abs(now - before) <= max(_JITTER_SECONDS, _JITTER_SHARE * before) else now


def second_reading(entries: Sequence[Entry], metric: MetricSpec, baseline: Baseline) -> SecondReading | None:
    """Other scores for the baseline than those in `entries`, where it is unclear which are right."""
    change = baseline.experiment.change_of(metric)
    found = _cells([entry.row for entry in entries if entry.row.rescored], metric, baseline)
    may_drift = metric.version is None and metric.code_digest and not any(again for *_, again in found)
    is_of_test = metric.evaluator == PASSED and "test" in baseline.experiment.provenance
    if not (found or may_drift or is_of_test):
        return None
    before = {pair.entry.row.id: pair.before for pair in pairs_of(entries)}
    if doubt := _doubt(metric, change, found):
        again = {row.id: cell.mean for row, _, _, cell in found if cell and row.id in before}
        scores = {name: (before[name], score) for name, score in again.items() if score is not None}
        return rescored_reading(change, doubt, scores)
    if not (may_drift or is_of_test):
        return None
    same = {
        entry.row.id: (old, new)
        for entry, old, new in pairs_of(entries)
        if not (entry.errors or entry.new.is_measured)
        and _has_same_outputs(entry.row, baseline.rows[entry.row.id])
    }
    if is_of_test:
        return drifted_test_reading(
            {k: v for k, v in same.items() if NO_OUTPUT not in baseline.rows[k].outputs}
        )
    return drifted_reading(same, {name: score for name, score in before.items() if name not in same})


_Cells = tuple[Row, Cell, Cell | None, Cell | None]


def _cells(rows: Iterable[Row], metric: MetricSpec, baseline: Baseline | None) -> list[_Cells]:
    """Each row with its cell, the baseline's stored cell, and the baseline's rescored cell."""
    cell_in = functools.partial(cell_of, metric=metric) if metric.of else methodcaller("get", metric.key)
    found: list[_Cells] = []
    for row in rows:
        if (new := cell_in(row.cells)) is None:  # Not selected in this run.
            continue
        if baseline and (old := baseline.row_for(row)):
            again = row.rescored and row.rescored.get(baseline.experiment.id)
            found.append((row, new, cell_in(old.cells), cell_in(again) if again else None))
        else:
            found.append((row, new, None, None))
    return found


def _doubt(metric: MetricSpec, change: EvaluatorChange, found: Sequence[_Cells]) -> tuple[str, str] | None:
    return doubt_about_rescoring(metric, change, [(stored, again) for _, _, stored, again in found if again])


def _has_same_outputs(new: Row, old: Row) -> bool:
    return bool(new.outputs and old.outputs) and (
        new.outputs == old.outputs or len({*new.outputs, *old.outputs}) == 1
    )


def pairs_of(entries: Iterable[Entry]) -> list[Pair]:
    return [Pair(e, e.before, e.after) for e in entries if e.before is not None and e.after is not None]


def gain(metric: MetricSpec, change: float) -> float:
    """A change in the metric, signed so that less than 0 is worse."""
    return change if metric.higher_is_better else -change


def min_effect(metric: MetricSpec, policy: GatePolicy) -> float:
    return policy.min_effect if metric.min_effect is None else metric.min_effect


def _lost(new: Cell, old: Cell | None) -> int:
    """Repeats with no score, where the baseline gives reason to expect one."""
    if old is None or not old.values:
        return 0
    return new.skips if not old.skips or not new.values else 0


def _worst(metric: MetricSpec, seen: Sequence[float]) -> float | None:
    """The bad end of 0 to 1, or the worst score in either run where that is worse.

    A measure has no such end. Beside calls that cost $0.002, one error at $1 would swamp any change.
    """
    worse = min if metric.higher_is_better else max
    if metric.evaluator in MEASURES:
        return worse(seen, default=None)
    worst = worse([0.0, 1.0, *seen])
    # Where every score is a 1 on a scale from 1 (best) to 5, the worst that was seen is the best there is.
    return worst + gain(metric, -1) if worst and set(seen) == {worst} else worst


def mean_of(values: Sequence[float]) -> float | None:
    return math.fsum(values) / len(values) if values else None


def _with_lost_turns(new: Cell, *baselines: Cell | None) -> Cell:
    """The cell, with an error in place of the score of each repeat that lost a turn's score.

    A conversation scores as its worst scored turn, so a turn that loses its score could only raise it.
    """
    unscored = [{turn for turn, score in turns.items() if score is None} for turns in new.turns]
    lost = {
        turn for turn in set().union(*unscored) for old in baselines if old and _is_turn_lost(turn, new, old)
    }
    if not lost:
        return new
    kept = [index for index, turns in enumerate(unscored) if turns.isdisjoint(lost)]
    return dataclasses.replace(
        new,
        values=[new.values[index] for index in kept],
        turns=tuple(new.turns[index] for index in kept),
        faults=new.faults + len(unscored) - len(kept),
        error=new.error or f"turn {min(lost, key=int)} has no score, where the baseline had one",
    )


def _is_turn_lost(turn: str, new: Cell, old: Cell) -> bool:
    """As for a whole score: every repeat of the baseline had it, or some had it and none has it now."""
    before, now = ([turns.get(turn) is not None for turns in cell.turns] for cell in (old, new))
    return any(before) and ((all(before) and not old.skips) or not any(now))
