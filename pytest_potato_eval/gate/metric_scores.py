"""One metric's scores beside a baseline's, and the comparison that the statistics are given of them."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pytest_potato_eval import stats
from pytest_potato_eval.gate.method import BOOTSTRAP, EXAMPLES, Method
from pytest_potato_eval.gate.pairing import (
    DUST,
    Baseline,
    Entry,
    Pair,
    gain,
    mean_of,
    pairs_of,
)
from pytest_potato_eval.gate.readings import SecondReading
from pytest_potato_eval.gate.verdicts import (
    TURN_SLICES,
)
from pytest_potato_eval.gate.whole_run_metrics import (
    has_data,
    rounds_of,
    statistic_of,
)
from pytest_potato_eval.records import MEASURES, EvaluatorChange, GatePolicy, MetricSpec
from pytest_potato_eval.stats.whole_run import AggregateError, PairedRounds, Percentile, UsersFunction

_LEAST_TAIL = 0.25  # In examples.
REFERENCE_LABELS = "reference labels only"
"""The name of the row that gates a macro average without its stray labels."""


@dataclass(frozen=True)
class MetricScores:
    """One metric's scores, or those of one slice, lined up with one baseline's."""

    metric: MetricSpec
    policy: GatePolicy
    baseline: Baseline | None
    entries: Sequence[Entry]
    slice: str | None = None
    second: SecondReading | None = None
    uncut: Sequence[Entry] | None = None
    """The entries with all their repeats, where some of those were not fit to compare."""
    former: Sequence[Entry] = ()
    """Where the run has new examples, those of the baseline that are gone or edited, as its own entries."""
    in_rounds: bool = False
    """Whether the run has `repeats: auto`."""
    with_strays: bool = True
    """Whether a macro average counts each predicted label that is no example's reference as a class."""
    aggregate_errors: list[str] = dataclasses.field(default_factory=list)
    """What has gone wrong so far in the user's own aggregate. The second reading shares this list."""

    @property
    def is_subgroup(self) -> bool:
        """Whether it has only some of the run's examples."""
        return self.slice not in (None, REFERENCE_LABELS, *TURN_SLICES)

    @functools.cached_property
    def method(self) -> Method:
        """Runs that are set side by side have no baseline. They ask which does better on such examples."""
        return self.baseline.method if self.baseline else Method(resample=BOOTSTRAP)

    @functools.cached_property
    def pairs(self) -> list[Pair]:
        pairs = pairs_of(self.entries)
        return pairs if self.is_mean else [pair for pair in pairs if has_data(self.metric, pair.entry)]

    @functools.cached_property
    def scores(self) -> list[float]:
        return [entry.after for entry in self.entries if entry.after is not None]

    @property
    def is_mean(self) -> bool:
        return self.metric.aggregate == "mean"

    @functools.cached_property
    def scored_entries(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.after is not None and has_data(self.metric, entry)]

    @functools.cached_property
    def mean(self) -> float | None:
        """The metric's figure over all the scored examples: their mean, or its whole-run statistic."""
        if self.uncut and self.slice is None:
            return dataclasses.replace(self, entries=self.uncut, uncut=None).mean
        if self.is_mean:
            return mean_of(self.scores)
        if not self.scored_entries:
            return None
        rounds = rounds_of(self.metric, self.scored_entries, with_strays=self.with_strays)
        try:
            return statistic_of(self.metric, self.aggregate_errors).over(rounds)
        except AggregateError:
            return None

    @property
    def paired_means(self) -> tuple[float | None, float | None]:
        """The figure over the paired examples, in the baseline and now."""
        if not self.is_mean:
            with contextlib.suppress(AggregateError):
                assert self.series.whole_run
                return self.series.whole_run.means
            return None, None
        return mean_of([pair.before for pair in self.pairs]), mean_of([pair.after for pair in self.pairs])

    @functools.cached_property
    def repeats(self) -> tuple[float, float]:
        """The average number of scores that a pair has in the baseline, and now."""
        before = sum(len(pair.entry.old_scores) for pair in self.pairs)
        return before / len(self.pairs), sum(len(pair.entry.new_scores) for pair in self.pairs) / len(
            self.pairs
        )

    @functools.cached_property
    def applicable(self) -> int:
        """The examples that have a score or should have one."""
        return sum(entry.after is not None or entry.errors > 0 for entry in self.entries)

    @property
    def comparable(self) -> bool:
        if self.aggregate_errors:
            return False
        return bool(self.pairs) and (self.is_subgroup or 2 * len(self.pairs) >= self.applicable)

    @property
    def obstacle(self) -> str:
        """Why the baseline has no scores for some examples, where it says why."""
        return next(
            (entry.old.skip_reason for entry in self.entries if entry.old and entry.old.skip_reason), ""
        )

    @property
    def at_floor(self) -> bool:
        """The baseline (or with none, this run) scored 0 throughout, and no score is below that.

        The same goes for a 1 that is a miss: the lowest grade, or the top of 0 to 1 where lower is better.
        """
        if not self.is_mean:
            if self.pairs and any(e.before is not None and e.after is None for e in self.entries):
                return False  # The examples that were left out may hold all of the baseline's figure.
            return self.metric.higher_is_better and (self.paired_means[0] if self.pairs else self.mean) == 0
        scores = [pair.before for pair in self.pairs] or self.scores
        if self.method.gates_turns and not self.slice:
            cells = [pair.entry.old for pair in self.pairs] or [entry.new for entry in self.entries]
            turns = (score for cell in cells if cell for own in cell.turns for score in own.values())
            scores += [score for score in turns if score is not None]
        is_worst = (set(scores) == {0} and self.metric.higher_is_better) or (
            set(scores) == {1} and self.metric.misses(1)
        )
        return is_worst and all(gain(self.metric, score - scores[0]) >= 0 for score in self.scores)

    @functools.cached_property
    def varies(self) -> bool:
        """Whether some example's repeats disagree, in either run."""
        repeated = [e for e in self.entries if len(e.new_scores) > 1 or len(e.old_scores) > 1]
        return any(len(set(scores)) > 1 for e in repeated for scores in (e.new_scores, e.old_scores))

    @property
    def change(self) -> EvaluatorChange:
        return self.baseline.experiment.change_of(self.metric) if self.baseline else EvaluatorChange.NEW

    def read_the_second_way(self) -> MetricScores:
        """The same scores, beside those that the second reading gives the baseline."""
        others = self.second.scores if self.second else {}

        def moved(entry: Entry, mean: float) -> Entry:
            if self.method.resample == BOOTSTRAP or entry.before is None:
                return entry._replace(before=mean, old_scores=[mean] * len(entry.old_scores))
            # The repeats keep their spread, which is what the shuffle measures noise by.
            return entry._replace(before=mean, old_scores=[s + mean - entry.before for s in entry.old_scores])

        entries = [moved(e, others[e.row.id]) if e.row.id in others else e for e in self.entries]
        return dataclasses.replace(self, entries=entries)

    @functools.cached_property
    def series(self) -> stats.Series:
        pairs, whole_run = self.pairs, None
        draws: list[tuple[list[float], list[float]]] = [
            (p.entry.old_scores, p.entry.new_scores) for p in pairs
        ]
        differences = [pair.after - pair.before for pair in pairs]
        if not self.is_mean:
            entries = [pair.entry for pair in pairs]
            before = rounds_of(self.metric, entries, of_baseline=True, with_strays=self.with_strays)
            after = rounds_of(self.metric, entries, with_strays=self.with_strays)
            whole_run = PairedRounds(statistic_of(self.metric, self.aggregate_errors), before, after)
            influences = np.column_stack(whole_run.statistic.influences([*before, *after]))
            old, new = influences[:, : len(before)], influences[:, len(before) :]
            # An example with fewer results than there are rounds uses its own again, which is no new draw.
            draws = [
                (then[: len(entry.old_scores)], now[: len(entry.new_scores)])
                for entry, then, now in zip(entries, old.tolist(), new.tolist(), strict=True)
            ]
            differences = [sum(now) / len(now) - sum(then) / len(then) for then, now in draws]
        # Nothing says which way a user's function moves with a score.
        is_users = whole_run is not None and isinstance(whole_run.statistic, UsersFunction)
        has_noise = (self.repeats[0] != self.repeats[1] or self.in_rounds) and not is_users
        series = stats.Series(
            differences=differences,
            clusters=[pair.entry.row.cluster for pair in pairs] if self.policy.cluster_by else None,
            gated=self.metric.gate,
            subgroup=self.is_subgroup,
            span=self._span(),
            ids=[pair.entry.row.id for pair in pairs],
            repeats=self.repeats,
            of_examples=self.method.resample == EXAMPLES,
            whole_run=whole_run,
        )
        if has_noise and (whole_run or self.method.resample == BOOTSTRAP):
            series = dataclasses.replace(series, noise=list(map(_noise, pairs, *zip(*draws, strict=True))))
        if self.method.resample == BOOTSTRAP or (whole_run and series.of_examples):
            return series
        if whole_run and (is_users or self._has_no_tail(whole_run)):  # Its figure for each round is one draw.
            old_rounds, new_rounds = (min(len(own[side]) for own in draws) for side in (0, 1))
            then, now = (
                [whole_run.statistic.of(data) for data in rounds]
                for rounds in (whole_run.before[:old_rounds], whole_run.after[:new_rounds])
            )
            return dataclasses.replace(series, draws=[stats.Unit(then, now)])
        shared = [pair.entry.shares_draws for pair in pairs]
        return dataclasses.replace(series, draws=_units(draws, shared, series.unit_numbers().tolist()))

    def _has_no_tail(self, whole_run: PairedRounds) -> bool:
        """Whether so few draws lie beyond a percentile that no shuffle of them could be significant."""
        statistic = whole_run.statistic
        tail = min(statistic.share, 1 - statistic.share) if isinstance(statistic, Percentile) else 1.0
        return min(self.repeats) > 1 and tail * len(self.pairs) < _LEAST_TAIL

    @property
    def scale(self) -> float:
        """The size of 100 points: 1 on the usual scale, else from 0 to the baseline's furthest score.

        A measure has no end, so its figure in the baseline stands for that. The run's own scores have no say,
        or one very bad score would make the drop look smaller.
        """
        before, after = (abs(figure or 0) for figure in self.paired_means)
        if self.metric.evaluator in MEASURES:
            return before or after or 1.0
        span = max(1.0, *self._old_means) - min(0.0, *self._old_means)
        return max(span, before) if ":" in self.metric.aggregate else span

    @property
    def _old_means(self) -> list[float]:
        return [pair.before for pair in self.pairs]

    def _span(self) -> float:
        """What an example can lose: 1 on the usual scale, else the range of the scores seen."""
        seen = [score for pair in self.pairs for score in (pair.before, pair.after)]
        low, high = min(seen), max(seen)
        if low >= 0 and high <= 1 and self.metric.evaluator not in MEASURES:
            return 1.0
        return high - low if high - low > DUST else abs(high) or 1.0


def _units(
    draws: Sequence[tuple[list[float], list[float]]], shared: Sequence[bool], numbers: Sequence[int]
) -> list[stats.Unit]:
    """What the shuffle deals out. A cluster's draws are its totals, for each round that all its examples had.

    Where replay gave both runs the same replies, only a repeat and its own twin could have changed places.
    """
    members = defaultdict(list)
    for number, own in zip(numbers, draws, strict=True):
        members[number].append(own)
    replayed = {number for number, is_shared in zip(numbers, shared, strict=True) if is_shared}
    units = []
    for number, group in members.items():
        before, after = group[0]
        if len(group) > 1:
            before, after = (
                list(map(math.fsum, zip(*side, strict=False))) for side in zip(*group, strict=True)
            )
        if number in replayed:
            twins = list(zip(before, after, strict=False))
            units += [stats.Unit([old], [new], 1 / len(twins)) for old, new in twins]
        else:
            units.append(stats.Unit(before, after))
    return units


def _noise(pair: Pair, before: Sequence[float], after: Sequence[float]) -> float:
    """The variance of an example's difference if all of its scores were draws from one unchanged app."""
    if pair.entry.shares_draws and len(before) == len(after):  # Only what the app changed could differ.
        return sum((new - old) ** 2 for old, new in zip(before, after, strict=True)) / len(after) ** 2
    scores = [*before, *after]
    mean = sum(scores) / len(scores)
    variance = sum((score - mean) ** 2 for score in scores) / (len(scores) - 1)
    return variance * (1 / len(before) + 1 / len(after))
