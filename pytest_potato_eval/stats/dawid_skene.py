"""True classes and annotators' error rates, estimated together by EM (Dawid and Skene, 1979)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.stats.sample import Floats

_TOLERANCE = 1e-6  # The most that any item's probability may still move in one step.
_MOST_STEPS = 5_000
_MOST_CELLS = 50_000_000
# Keeps logarithms finite, and is far too small to act as a prior.
_FLOOR = 1e-10


@dataclass(frozen=True, kw_only=True)
class Fit:
    posteriors: Floats
    """Items by classes: the probability that each class is the item's true one."""
    priors: Floats
    converged: bool


def dawid_skene(items: ArrayLike, annotators: ArrayLike, labels: ArrayLike) -> Fit:
    """Fit one confusion matrix an annotator, starting from the shares of the votes.

    The three arrays hold one entry a label, each numbered from 0 without gaps. An annotator may label
    an item many times.
    """
    from scipy.sparse import csr_array

    item, annotator, label = (np.asarray(column, dtype=np.int64) for column in (items, annotators, labels))
    n_items, n_annotators, classes = (int(column.max()) + 1 for column in (item, annotator, label))
    if max(n_annotators * classes, n_items) * classes > _MOST_CELLS:
        raise PotatoEvalError(
            f"Dawid-Skene needs a few classes that recur, and these labels have {classes:,}. Use majority."
        )
    # A column is one annotator giving one label, so each step of EM is one sparse product.
    given = csr_array(
        (np.ones(len(item)), (item, annotator * classes + label)), shape=(n_items, n_annotators * classes)
    )
    votes = np.bincount(item * classes + label, minlength=n_items * classes).reshape(n_items, classes)
    posteriors = votes / votes.sum(axis=1, keepdims=True)
    for _ in range(_MOST_STEPS):
        confusion = (given.T @ posteriors).reshape(n_annotators, classes, classes) + _FLOOR
        confusion /= confusion.sum(axis=1, keepdims=True)  # By annotator, label given and true class.
        evidence = given @ np.log(confusion).reshape(-1, classes) + np.log(posteriors.mean(axis=0) + _FLOOR)
        previous, posteriors = posteriors, _softmax(evidence)
        if converged := bool(np.abs(posteriors - previous).max() < _TOLERANCE):
            break
    return Fit(posteriors=posteriors, priors=posteriors.mean(axis=0), converged=converged)


def _softmax(logs: Floats) -> Floats:
    by_class = np.ascontiguousarray(logs.T)  # numpy is slow to reduce along a short last axis.
    by_class -= by_class.max(axis=0)
    np.exp(by_class, out=by_class)
    by_class /= by_class.sum(axis=0)
    return np.ascontiguousarray(by_class.T)
