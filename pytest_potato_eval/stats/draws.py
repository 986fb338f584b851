"""The bootstrap's resamples, kept as the number of times that each unit was drawn.

A unit is an example, or a cluster of examples. With counts, the sums of many resamples are one matrix
product.

Drawing the counts is the slow part, so large samples reuse them. A row of counts is just as likely in any
order, so the same row, applied to a shuffled copy of the units, is another exact resample. With 40 shuffles,
250 rows give 10,000 resamples. Two that share a row are uncorrelated, because the shuffles are independent.
Small samples reuse nothing, since their shuffles would be too alike.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

DUST = 1e-10  # A difference this small is rounding, as when the same repeats are averaged in another order.
ROUND = 10_000  # Resamples are drawn this many at a time, which bounds memory.
_UNITS_PER_SHUFFLE = 32
_MOST_SHUFFLES = 40
_CELLS_AT_ONCE = 1 << 17
_MANY_COLUMNS = 40  # Only the counts of many labels have more, and those are mostly 0.


@dataclass(frozen=True)
class Draws:
    """One round of resamples. `units` gives each example's unit, numbered from 0."""

    units: NDArray[np.intp]
    seed: tuple[int, int]

    def sums(self, data: Floats) -> Floats:
        """Each resample's sum of each column, where `data` has a row for each example."""
        totals = np.zeros((self.units.max() + 1, data.shape[1]))
        np.add.at(totals, self.units, data)
        counts, shuffles = _draws(len(totals), self.seed)
        if data.shape[1] > _MANY_COLUMNS and len(shuffles) > 1:
            from scipy.sparse import csr_array

            sparse, weights = csr_array(totals), np.ascontiguousarray(counts.T, dtype=np.float64)
            sums = np.stack([(sparse[shuffle].T @ weights).T for shuffle in shuffles], axis=1)
        else:
            sums = counts.astype(np.float64) @ totals[shuffles.T].reshape(len(totals), -1)
        return sums.reshape(-1, data.shape[1])[:ROUND]

    def counts(self, examples: NDArray[np.intp], resamples: int = ROUND) -> NDArray[np.uint8]:
        """How often each of these examples is in each resample."""
        counts, shuffles = _draws(int(self.units.max()) + 1, self.seed)
        places = np.argsort(shuffles, axis=1)[:, self.units[examples]]
        rows = counts[: math.ceil(resamples / len(shuffles))]
        return np.take(rows, places.ravel(), axis=1).reshape(-1, len(examples))[:resamples]


def resampled_sums(values: Floats, seed: tuple[int, int]) -> Floats:
    """Each resample's sum, where `values` has one for each unit."""
    counts, shuffles = _draws(len(values), seed)
    shuffled = values[shuffles].T
    rows = max(16, _CELLS_AT_ONCE // len(values))
    sums = [counts[at : at + rows].astype(np.float64) @ shuffled for at in range(0, len(counts), rows)]
    return np.concatenate(sums).ravel()[:ROUND]


@functools.lru_cache(maxsize=8)
def _draws(units: int, seed: tuple[int, int]) -> tuple[NDArray[np.uint8], NDArray[np.int32]]:
    """Rows of counts, and shuffles of the units. Metrics with equally many units share them."""
    rng = np.random.default_rng(seed)
    reuse = min(max(1, units // _UNITS_PER_SHUFFLE), _MOST_SHUFFLES)
    counts = np.empty((math.ceil(ROUND / reuse), units), dtype=np.uint8)  # No unit is drawn 256 times.
    # Small blocks keep the scattered increments of bincount inside the processor's cache.
    for block in np.array_split(counts, min(len(counts), math.ceil(counts.size / 30_000))):
        drawn = rng.integers(units, size=block.shape) + units * np.arange(len(block))[:, None]
        block[:] = np.bincount(drawn.ravel(), minlength=block.size).reshape(block.shape)
    return counts, np.array([rng.permutation(units).astype(np.int32) for _ in range(reuse)])
