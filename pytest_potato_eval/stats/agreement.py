"""Agreement beyond chance: among annotators, and between two raters."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from pytest_potato_eval.stats.closed_forms import alpha_of
from pytest_potato_eval.stats.draws import Floats

_DRAWS = 20_000


def krippendorff_alpha(items: ArrayLike, values: ArrayLike, *, interval: bool = False) -> float | None:
    """Krippendorff's alpha (2011), nominal or interval, from each label's item and its value as a number.

    It is None where it is undefined: no item has two labels, or all such labels are the same.
    """
    _, item, sizes = np.unique(np.asarray(items), return_inverse=True, return_counts=True)
    paired = sizes[item] > 1
    value = np.asarray(values, dtype=np.float64)[paired]
    if not len(value) or value.min() == value.max():
        return None
    _, item, sizes = np.unique(item[paired], return_inverse=True, return_counts=True)
    distances = _squared_distances if interval else _mismatches
    observed = (distances(item, value) / (sizes - 1)).sum()
    expected = distances(np.zeros_like(item), value)[0] / (len(value) - 1)
    return float(1 - observed / expected)


def _mismatches(group: ArrayLike, value: Floats) -> Floats:
    """In each group, the ordered pairs of labels that differ."""
    kinds, kind = np.unique(value, return_inverse=True)
    cells, counts = np.unique(np.asarray(group) * len(kinds) + kind, return_counts=True)
    alike = np.bincount(cells // len(kinds), weights=counts**2.0)
    return np.asarray(np.bincount(np.asarray(group)) ** 2.0 - alike)


def _squared_distances(group: ArrayLike, value: Floats) -> Floats:
    """In each group, the sum of squared differences over ordered pairs, on a scale that cannot overflow."""
    index, scaled = np.asarray(group), value / np.abs(value).max()
    sizes = np.bincount(index)
    deviations = scaled - (np.bincount(index, weights=scaled) / sizes)[index]
    return np.asarray(2 * sizes * np.bincount(index, weights=deviations**2))


def cohen_kappa(table: ArrayLike) -> float | None:
    """Cohen's kappa (1960) of a square table of counts. None if both raters only ever gave one class."""
    counts = np.asarray(table, dtype=np.float64)
    return None if counts.diagonal().max() == counts.sum() else float(_kappas(counts / counts.sum()))


def kappa_interval(table: ArrayLike, confidence: float = 0.95) -> tuple[float, float]:
    """An equal-tailed interval from seeded draws of the cells' shares, with one more count spread over all.

    A bootstrap would give perfect agreement on ten items the interval 1 to 1. This does not.
    """
    counts = np.asarray(table, dtype=np.float64)
    shares = np.random.default_rng(0).dirichlet(counts.ravel() + 1 / counts.size, _DRAWS)
    tail = alpha_of(confidence) / 2
    low, high = np.quantile(_kappas(shares.reshape(-1, *counts.shape)), [tail, 1 - tail])
    kappa = cohen_kappa(counts)
    return (float(low), float(high)) if kappa is None else (min(float(low), kappa), max(float(high), kappa))


def _kappas(shares: Floats) -> Floats:
    agreed = np.trace(shares, axis1=-2, axis2=-1)
    by_chance = (shares.sum(axis=-1) * shares.sum(axis=-2)).sum(axis=-1)
    return np.asarray((agreed - by_chance) / np.maximum(1 - by_chance, np.finfo(float).tiny))
