"""The paired percentile bootstrap (Efron, 1979; Koehn, 2004, for paired system scores)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pytest_potato_eval.stats.draws import ROUND, Draws, resampled_sums
from pytest_potato_eval.stats.sample import RELATIVE_DUST, Floats, Sample

# With this many units and this few distinct values, it is faster to draw one count for each value.
_MANY_UNITS, _FEW_VALUES = 1_000, 8


@dataclass(frozen=True)
class Resampled:
    low: float
    high: float
    p_value: float
    standard_error: float
    resamples: int


def bootstrap(sample: Sample, *, alpha: float, rounds: int, seed: int) -> Resampled:
    """The interval and the two-sided p-value, which is at most `alpha` just when the interval excludes 0.

    Both count the observed data as one more resample (Davison and Hinkley, 1997), so p is never 0.
    """
    means = np.concatenate([resampled_means(sample, (seed, number)) for number in range(rounds)])
    means[np.abs(means) <= RELATIVE_DUST] = 0.0
    means.sort()
    tail = min(int(np.count_nonzero(means <= 0)), int(np.count_nonzero(means >= 0)))
    rank = math.floor(alpha * (len(means) + 1) / 2)
    return Resampled(
        low=float(means[rank - 1]) * sample.scale,
        high=float(means[-rank]) * sample.scale,
        p_value=min(1.0, 2 * (tail + 1) / (len(means) + 1)),
        standard_error=float(means.std()) * sample.scale,
        resamples=len(means),
    )


def resampled_means(sample: Sample, seed: tuple[int, int]) -> Floats:
    """One round of changes, each from as many units as the sample has, drawn with replacement."""
    if whole := sample.series.whole_run:
        return whole.resampled_changes(Draws(sample.series.unit_numbers(), seed)) / sample.scale
    # Units are sorted, so equal ones are neighbours.
    starts = np.flatnonzero(np.r_[True, (np.diff(sample.totals) != 0) | (np.diff(sample.sizes) != 0)])
    if sample.units > _MANY_UNITS and len(starts) <= _FEW_VALUES:
        shares = np.diff(starts, append=sample.units) / sample.units
        counts = np.random.default_rng(seed).multinomial(sample.units, shares, ROUND).astype(np.float64)
        return (counts @ sample.totals[starts]) / (counts @ sample.sizes[starts])
    examples = resampled_sums(sample.sizes, seed) if sample.clustered else sample.units
    return resampled_sums(sample.totals, seed) / examples
