"""Paired differences, and the independent units that they fall into."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.stats.draws import DUST, Floats
from pytest_potato_eval.stats.shuffle import Unit

if TYPE_CHECKING:
    from pytest_potato_eval.stats.whole_run import PairedRounds


# A mean this small beside the largest difference is rounding, as with 0.1 + 0.2 - 0.3.
RELATIVE_DUST = 1e-11


@dataclass(frozen=True)
class Series:
    """One comparison of a candidate with a baseline.

    Attributes:
        differences: The candidate's score less the baseline's, for each paired example.
        clusters: Examples with the same label are resampled together.
        gated: Whether it can fail the build, and so counts in the correction.
        subgroup: Whether it is a slice, which may be tiny though the run is large.
        span: What an example loses when it fails outright. Only estimates of power use it.
        ids: The examples' ids, by which two comparisons are found to move together.
        noise: The variance of each difference if nothing had changed, from that example's repeats in both
            runs.
        repeats: How many draws an example has in the baseline and now, on average.
        draws: What the shuffle test deals out. Without them, the bootstrap and the t-test decide.
        of_examples: Whether the change must also stand when only each unit's two means are swapped.
        share: The part of the false-alarm rate that this look at the comparison may spend.
        share_at_last: The part that the last look would have, and `growth` how many times as many repeats the
            run would then have taken. Only estimates of power use them.
        whole_run: What to compare in place of the mean. `differences` are then those of its influences.
    """

    differences: Sequence[float]
    clusters: Sequence[Hashable] | None = None
    gated: bool = True
    subgroup: bool = False
    span: float = 1.0
    ids: Sequence[str] | None = None
    noise: Sequence[float] | None = None
    repeats: tuple[float, float] = (1, 1)
    draws: Sequence[Unit] | None = None
    of_examples: bool = False
    share: float = 1.0
    share_at_last: float = 1.0
    growth: float = 1.0
    whole_run: PairedRounds | None = None

    @property
    def repeated_draws(self) -> Sequence[Unit] | None:
        """The draws, where it is repeats that say how large the noise is."""
        return self.draws if not self.of_examples and self.repeats != (1, 1) else None

    @property
    def names(self) -> Sequence[Hashable]:
        """Without ids, whole runs are taken to share their examples, and slices to share none."""
        if self.ids is not None:
            return self.ids
        return (
            [(id(self), n) for n in range(len(self.differences))]
            if self.subgroup
            else range(len(self.differences))
        )

    @property
    def support(self) -> float:
        """How many units can move the figure: all for a mean, but for recall only those with its label."""
        units, whole = self.unit_numbers(), self.whole_run
        if whole is None:
            return float(units.max() + 1)
        return min(whole.statistic.support(rounds, units) for rounds in (whole.before, whole.after))

    def unit_numbers(self) -> NDArray[np.intp]:
        """Each example's unit.

        A lone cluster has no spread to resample, so its examples stand in. A slice may not claim that much,
        since the rest of the run says that its examples move together.
        """
        numbers: dict[Hashable, int] = {}
        labels = [
            numbers.setdefault(label, len(numbers))
            for label in (() if self.clusters is None else self.clusters)
        ]
        is_clustered = len(numbers) > 1 or (numbers and self.subgroup)
        return np.array(labels) if is_clustered else np.arange(len(self.differences))


@dataclass(frozen=True)
class Sample:
    """A series in a canonical order, so that nothing computed from it depends on the order given.

    A unit is a cluster, or an example where there are none. `totals` and `mean` are in multiples
    of `scale`, a power of two near the largest difference: that is exact, and no sum can overflow.
    """

    series: Series
    differences: Floats
    scale: float
    totals: Floats
    sizes: Floats
    mean: float

    @classmethod
    def of(cls, series: Series) -> Sample:
        differences = _cleaned(series)
        order = np.argsort(differences)
        differences = differences[order]
        scale = math.ldexp(0.5, math.frexp(float(np.abs(differences).max()))[1])
        totals, sizes = differences / scale, np.ones(len(differences))
        mean = math.fsum(totals.tolist()) / len(totals)
        if series.clusters is not None:
            labels = series.unit_numbers()[order]
            totals = np.bincount(labels, weights=totals).astype(np.float64)
            sizes = np.bincount(labels).astype(np.float64)
            by_value = np.lexsort((sizes, totals))
            totals, sizes = totals[by_value], sizes[by_value]
        if series.whole_run:
            mean = (series.whole_run.means[1] - series.whole_run.means[0]) / scale
        return cls(series, differences, scale, totals, sizes, mean if abs(mean) > RELATIVE_DUST else 0.0)

    @property
    def units(self) -> int:
        return len(self.totals)

    @property
    def clustered(self) -> bool:
        return self.units < len(self.differences)

    @property
    def needs_t_test(self) -> bool:
        """Slices and clusters leave few units even in a large run, and there the bootstrap is too bold."""
        return self.series.subgroup or self.clustered

    @property
    def standard_error(self) -> float:
        """Of `mean`, from two or more units: the cluster-robust form (Liang and Zeger, 1986)."""
        residuals = self.totals - self.totals.sum() / len(self.differences) * self.sizes
        return math.sqrt(float(np.square(residuals).sum()) / (1 - 1 / self.units)) / len(self.differences)


def least_sign_test_p(units: float) -> float:
    """The chance that noise alone moves every unit the same way."""
    return float(2.0 ** (1 - units))


def _cleaned(series: Series) -> Floats:
    differences = np.array(series.differences, dtype=np.float64)
    if not len(differences):
        raise PotatoEvalError("A comparison needs at least one paired example.")
    if not np.isfinite(differences).all():
        raise PotatoEvalError("Scores cannot be compared: one of their differences is not a finite number.")
    if series.clusters is not None and len(series.clusters) != len(differences):
        raise PotatoEvalError(f"{len(differences)} differences have {len(series.clusters)} cluster labels.")
    differences[np.abs(differences) < DUST] = 0.0
    return differences
