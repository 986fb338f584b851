"""True classes and annotators' error rates, estimated together by EM (Dawid and Skene, 1979).

Plain EM creeps towards its end for hundreds of steps. So every two steps are extrapolated, and the leap
is kept if it makes the labels likelier (SQUAREM: Varadhan and Roland, 2008).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.stats.draws import Floats

_TOLERANCE = 1e-6  # The most that any item's probability may still move in one plain step.
_MOST_ROUNDS = 2_000
_MOST_CELLS = 20_000_000
# Keeps logarithms finite, and is far too small to act as a prior.
_FLOOR = 1e-10
# Early leaps could land at another of the likelihood's peaks than the one that EM is climbing.
_PLAIN_ROUNDS = 5


@dataclass(frozen=True, kw_only=True)
class Fit:
    posteriors: Floats
    """Items by classes: the probability that each class is the item's true one."""
    priors: Floats
    converged: bool


class _State(NamedTuple):
    rates: Floats
    """By true class: a row for each annotator giving each label, then a row of priors."""
    posteriors: Floats
    log_likelihood: float


def dawid_skene(items: ArrayLike, annotators: ArrayLike, labels: ArrayLike) -> Fit:
    """Fit one confusion matrix an annotator, starting from the shares of the votes.

    The three arrays hold one entry a label, each numbered from 0 without gaps. An annotator may label
    an item many times.
    """
    model = _Model(*(np.asarray(column, dtype=np.int64) for column in (items, annotators, labels)))
    state = model.step(model.vote_shares)
    for number in range(_MOST_ROUNDS):
        once = model.step(state.posteriors)
        twice = model.step(once.posteriors)
        if converged := bool(np.abs(twice.posteriors - once.posteriors).max() < _TOLERANCE):
            break
        state = twice if number < _PLAIN_ROUNDS else model.leap(state, once, twice)
    return Fit(posteriors=twice.posteriors, priors=twice.posteriors.mean(axis=0), converged=converged)


class _Model:
    def __init__(
        self, item: NDArray[np.int64], annotator: NDArray[np.int64], label: NDArray[np.int64]
    ) -> None:
        from scipy.sparse import csr_array

        items, annotators, classes = (int(column.max()) + 1 for column in (item, annotator, label))
        if max(annotators * classes, items) * classes > _MOST_CELLS:
            raise PotatoEvalError(
                f"Dawid-Skene needs a few recurring classes, and these labels have {classes:,}. Use majority."
            )
        # A column is one annotator giving one label, and the last is the prior's, which every item has.
        # So each half of a step is one sparse product.
        rows = np.r_[item, np.arange(items)]
        columns = np.r_[annotator * classes + label, np.full(items, annotators * classes)]
        self._given = csr_array((np.ones(len(rows)), (rows, columns)))
        self._classes = classes
        votes = np.bincount(item * classes + label, minlength=items * classes).reshape(items, classes)
        self.vote_shares = votes / votes.sum(axis=1, keepdims=True)

    def step(self, posteriors: Floats) -> _State:
        return self._at(self._given.T @ posteriors + _FLOOR)

    def leap(self, start: _State, once: _State, twice: _State) -> _State:
        pace = once.rates - start.rates
        bend = twice.rates - once.rates - pace
        length = float(np.linalg.norm(pace) / max(float(np.linalg.norm(bend)), _FLOOR))
        while length > 1.5:
            # A rate that lands on 0 could never recover.
            landed = self._at(
                np.maximum(start.rates + 2 * length * pace + length**2 * bend, twice.rates / 10)
            )
            settled = self.step(landed.posteriors)
            if settled.log_likelihood >= twice.log_likelihood:
                return settled
            length /= 4
        return twice

    def _at(self, counts: Floats) -> _State:
        confusion = counts[:-1].reshape(-1, self._classes, self._classes)
        confusion = confusion / confusion.sum(axis=1, keepdims=True)
        rates = np.vstack([confusion.reshape(-1, self._classes), counts[-1] / counts[-1].sum()])
        odds = np.ascontiguousarray((self._given @ np.log(rates)).T)  # numpy is slow along a short last axis.
        peaks = odds.max(axis=0)
        odds -= peaks
        totals = np.exp(odds, out=odds).sum(axis=0)
        odds /= totals
        return _State(rates, np.ascontiguousarray(odds.T), float(peaks.sum() + np.log(totals).sum()))
