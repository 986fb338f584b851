"""Statistics of a whole run, such as F1, BLEU or a percentile, which the bootstrap computes anew on each
resample.

With repeats, a statistic is computed for each round and the rounds are averaged. Pooling them would not do:
a percentile or a macro average depends on how many values there are, and two runs may differ in their
repeats.
"""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.stats.draws import ROUND, Draws, Floats

_WINDOW_ERRORS = 7  # A resample's percentile is within this many standard errors of the sample's.
_MANY_EXAMPLES, _FEWER_RESAMPLES = 1_000, 2_000


class AggregateError(PotatoEvalError):
    """A user's function gave no figure."""


class Statistic(abc.ABC):
    """One way to sum up a round. A round's data has one row, or one value, for each example."""

    @abc.abstractmethod
    def of(self, data: Floats) -> float:
        """The statistic of one round."""

    @abc.abstractmethod
    def resampled(self, data: Floats, draws: Draws) -> Floats:
        """The statistic of one round, in each resample."""

    @abc.abstractmethod
    def influences(self, rounds: Sequence[Floats]) -> list[Floats]:
        """For each round, a score for each example, whose mean moves roughly as the statistic does."""

    def support(self, rounds: Sequence[Floats], units: NDArray[np.intp]) -> float:
        """How many units can move the statistic. `units` gives each example's unit, numbered from 0."""
        return float(units.max() + 1)

    def against(self, before: Sequence[Floats]) -> Statistic:
        """The statistic with which to resample both runs, given the baseline's rounds."""
        return self

    def over(self, rounds: Sequence[Floats]) -> float:
        return float(np.mean([self.of(data) for data in rounds]))


@dataclass(frozen=True)
class PairedRounds:
    """A statistic, with the rounds of the baseline and of the candidate on the same examples."""

    statistic: Statistic
    before: Sequence[Floats]
    after: Sequence[Floats]

    @functools.cached_property
    def means(self) -> tuple[float, float]:
        return self.statistic.over(self.before), self.statistic.over(self.after)

    @property
    def score_changes(self) -> Floats | None:
        """Each example's change in its mean score, where the statistic is of scores and not of tallies."""
        return None if self.before[0].ndim > 1 else np.mean(self.after, axis=0) - np.mean(self.before, axis=0)

    def resampled_changes(self, draws: Draws) -> Floats:
        statistic = self.statistic.against(self.before)
        before, after = (
            np.mean([statistic.resampled(data, draws) for data in rounds], axis=0)
            for rounds in (self.before, self.after)
        )
        changes: Floats = after - before
        return changes


@dataclass(frozen=True)
class OfSums(Statistic):
    """A function of the sums of each column of counts. It takes any number of rows of sums at once."""

    function: Callable[[Floats], Floats]

    def of(self, data: Floats) -> float:
        return float(self.function(data.sum(axis=0)[None, :])[0])

    def resampled(self, data: Floats, draws: Draws) -> Floats:
        return self.function(draws.sums(data))

    def influences(self, rounds: Sequence[Floats]) -> list[Floats]:
        sums = np.mean([data.sum(axis=0) for data in rounds], axis=0)
        steps = 1e-6 * sums
        moved = self.function(sums + np.diag(steps)) - self.function(sums[None, :])
        return [data @ _ratio(moved, steps) * len(data) for data in rounds]


@dataclass(frozen=True)
class OfLabels(OfSums):
    """Precision, recall or F1, from the columns that `classification` describes."""

    measure: str

    @classmethod
    def named(cls, measure: str) -> OfLabels:
        return cls(functools.partial(classification, measure=measure), measure)

    def against(self, before: Sequence[Floats]) -> Statistic:
        """A resample with no example of a rare label would score 0 in both runs, and hide any false
        positives.

        So it is given the label's examples, on both sides as the baseline answered them.
        """
        if before[0].shape[1] != 4:  # With several labels, the average is over those that a resample has.
            return self
        positives = np.mean([data[data[:, 2] > 0].sum(axis=0) for data in before], axis=0)
        return OfSums(lambda sums: self.function(sums + (sums[:, 2:3] == 0) * positives))

    def support(self, rounds: Sequence[Floats], units: NDArray[np.intp]) -> float:
        """Recall rests on a label's references, precision on its predictions, and F1 on both.

        A macro average weighs its labels alike, so it is as coarse as if each were as rare as the rarest.
        """
        counts = np.zeros((len(rounds), rounds[0].shape[1] - 1))
        for row, data in zip(counts, rounds, strict=True):
            row[:] = [np.count_nonzero(np.bincount(units, weights=column)) for column in data.T[:-1]]
        _, predicted, expected = np.split(counts.mean(axis=0), 3)
        sizes = _tried(predicted, expected, self.measure)
        sizes = sizes[(expected > 0) & (sizes > 0)]
        return min(float(len(sizes) * sizes.min()), super().support(rounds, units)) if len(sizes) else 0.0


@dataclass(frozen=True)
class Percentile(Statistic):
    """As `numpy.percentile`, with `share` from 0 to 1."""

    share: float

    def of(self, data: Floats) -> float:
        return float(np.quantile(data, self.share))

    def resampled(self, data: Floats, draws: Draws) -> Floats:
        """Only the values near the percentile can be it, so the counts of all others are just summed."""
        order = np.argsort(data, kind="stable")
        ranks, middle = np.argsort(order), self.share * (len(data) - 1)
        spread = np.bincount(draws.units, weights=(ranks <= middle) - self.share)
        reach = _WINDOW_ERRORS * (np.linalg.norm(spread) + 3 * np.bincount(draws.units).max())
        low, high = max(0, int(middle - reach)), min(len(data), int(middle + reach) + 2)
        below, total = draws.sums(np.column_stack([ranks < low, np.ones(len(data))])).T
        window = order[low:high]
        counted = np.cumsum(draws.counts(window), axis=1, dtype=np.int32)
        position = self.share * (total - 1)

        def value_at(rank: Floats) -> Floats:
            places = np.count_nonzero(counted <= (rank - below).astype(np.int32)[:, None], axis=1)
            values: Floats = data[window[np.minimum(places, len(window) - 1)]]
            return values

        lower, upper = value_at(np.floor(position)), value_at(np.ceil(position))
        values: Floats = lower + (upper - lower) * (position % 1)
        return values

    def influences(self, rounds: Sequence[Floats]) -> list[Floats]:
        level = np.quantile(np.concatenate(rounds), self.share)
        return [np.sign(data - level) for data in rounds]

    def support(self, rounds: Sequence[Floats], units: NDArray[np.intp]) -> float:
        """A percentile rests on the scores beyond it."""
        return super().support(rounds, units) * min(self.share, 1 - self.share)


@dataclass(frozen=True)
class UsersFunction(Statistic):
    """A function from a list of scores to a number. What goes wrong in it is also added to `errors`."""

    function: Callable[[list[float]], float]
    name: str
    errors: list[str] = field(default_factory=list)

    def of(self, data: Floats, where: str = "") -> float:
        try:
            value = float(self.function(data.tolist()))
        except Exception as error:
            problem = f"raised {type(error).__name__}{where}: {error}"
        else:
            if np.isfinite(value):
                return value
            problem = f"returned {value}{where}, which is not a score"
        self.errors.append(f"the aggregate {self.name} {problem}")
        raise AggregateError(self.errors[-1])

    def resampled(self, data: Floats, draws: Draws) -> Floats:
        """It is called once for each resample, so a large run gets fewer."""
        count = ROUND if len(data) <= _MANY_EXAMPLES else _FEWER_RESAMPLES
        rows = draws.counts(np.arange(len(data)), count)
        boxed = data.astype(object)  # Each score becomes a Python float once, and not once a resample.
        return np.array([self.of(np.repeat(boxed, row), " on a resample of the scores") for row in rows])

    def influences(self, rounds: Sequence[Floats]) -> list[Floats]:
        return list(rounds)


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """0 where the bottom is 0, as in scikit-learn."""
    ratios: Floats = np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom > 0)
    return ratios


def _tried(predicted: Floats, expected: Floats, measure: str) -> Floats:
    """What the measure divides a label's right predictions by."""
    return {"precision": predicted, "recall": expected, "f1": (predicted + expected) / 2}[measure]


def classification(sums: Floats, measure: str) -> Floats:
    """Precision, recall or F1, averaged over the labels that occur, as scikit-learn's macro average is.

    The columns are each label's right predictions, then all its predictions, then its references. The last
    column counts any further labels, which are predicted and are never a reference, and so score 0.
    """
    right, predicted, expected = np.split(sums[:, :-1], 3, axis=1)
    tried = _tried(predicted, expected, measure)
    labels = np.count_nonzero(predicted + expected, axis=1) + sums[:, -1]
    return _ratio(_ratio(right, tried).sum(axis=1), labels)


def bleu(sums: Floats) -> Floats:
    """Corpus BLEU (Papineni et al., 2002) from 0 to 1, with the smoothing that sacrebleu uses by default.

    The columns are the output's length, the reference's, four counts of matched n-grams and four totals.
    """
    length, wanted, matched, totals = sums[:, 0], sums[:, 1], sums[:, 2:6], sums[:, 6:10]
    smoothed = np.where(matched > 0, matched, 0.5 ** np.cumsum(matched == 0, axis=1))
    brevity = np.exp(np.minimum(0, 1 - _ratio(wanted, length)))
    scores: Floats = brevity * _ratio(smoothed, totals).prod(axis=1) ** 0.25 * (matched[:, 0] > 0)
    return scores


def chrf(sums: Floats) -> Floats:
    """Corpus chrF2 (Popović, 2015) from 0 to 1.

    For each length of n-gram, the columns are the output's count, the reference's and the matches.
    """
    made, wanted, matched = sums[:, 0::3], sums[:, 1::3], sums[:, 2::3]
    orders = np.count_nonzero((made > 0) & (wanted > 0), axis=1).astype(np.float64)
    precision, recall = (_ratio(_ratio(matched, counts).sum(axis=1), orders) for counts in (made, wanted))
    return _ratio(5 * precision * recall, 4 * precision + recall)
