"""The shuffle test: is one run worse than another by more than the app's own randomness explains?

If nothing changed, each example's draws in both runs came from one source, so any way of dealing them out
between the runs was as likely as the one that happened (Fisher, 1935; Birch, 1964). The p-value is the share
of deals that give the new run a total as extreme as the one that it has. With one draw a side, a deal swaps
the two or leaves them, which is the sign-flip test.

Nothing is sampled where it can be counted. Each example has its own law of totals, and the run's law is their
convolution. Making a draw worse moves the run's own total at least as far as that of any deal, so it can
never raise the p-value of a drop.
"""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pytest_potato_eval.stats.draws import DUST, ROUND, Floats

TIE_WEIGHT = 0.4
"""How much a deal counts that equals the run. The usual mid-p has 0.5 (Lancaster, 1961). This is the most at
which four examples that all fall, with one draw a side, are significant at 95%."""

_MOST_COUNTED = 300  # Units. Those that vary least, beyond this many, add up to a normal law.
_MOST_DEALS = 5_000  # Of one unit. With more, a sample of them stands in.
_LEAST_STEPS = 512  # The grid on which totals are added has at least this many steps.
_MOST_VALUES = 64  # A unit with more draws is resampled from the means of this many equal groups.
_LEAST_P = 1e-16
_NORMAL_GRID = np.linspace(-8, 8, 801)


class Unit(NamedTuple):
    """The draws of one example, or of one cluster. `weight` is how much their means count in the run's."""

    before: Sequence[float]
    after: Sequence[float]
    weight: float = 1.0


class Shuffled(NamedTuple):
    """Two-sided p-values: twice the tail on that side. `least` is the smallest that any deal would have."""

    of_fall: float
    of_rise: float
    least: float


class _Law(NamedTuple):
    """How far each deal of one unit would move the new run's total, and the chance of that deal."""

    moves: Floats
    chances: Floats
    lowest: float
    highest: float

    def chance_of(self, move: float) -> float:
        return float(self.chances[self.moves == move].sum())

    def reversed(self) -> _Law:
        return _Law(-self.moves, self.chances, -self.highest, -self.lowest)


def shuffle_test(units: Iterable[Unit]) -> Shuffled:
    moving = _moving(units)
    laws = [_law(tuple(sorted(unit.before)), tuple(sorted(unit.after))) for unit in moving[:_MOST_COUNTED]]
    if not laws:
        return Shuffled(1.0, 1.0, 1.0)
    if rest := moving[_MOST_COUNTED:]:
        laws.append(_normal_law(rest))
    rarest = min(
        math.prod(law.chance_of(law.lowest) for law in laws),
        math.prod(law.chance_of(law.highest) for law in laws),
    )
    # Count from the nearer end. A huge move away from it then needs no room on the grid.
    is_from_below = -sum(law.lowest for law in laws) <= sum(law.highest for law in laws)
    if not is_from_below:
        laws = [law.reversed() for law in laws]
    beyond, equal = _below_and_at_zero(laws)
    tails = [beyond + TIE_WEIGHT * equal, 1 - beyond - (1 - TIE_WEIGHT) * equal][
        :: 1 if is_from_below else -1
    ]
    return Shuffled(*(_two_sided(tail) for tail in (*tails, TIE_WEIGHT * rarest)))


def pooled_noise(units: Iterable[Unit], seed: tuple[int, int]) -> Floats:
    """Bootstrap resamples of the noise in the sum of the units' differences.

    Both runs are drawn again from each unit's pooled draws, since a run's single draw has no spread.
    """
    moving, rng = _moving(units), np.random.default_rng(seed)
    variances = [
        unit.weight**2 * _variance(unit) * (1 / len(unit.before) + 1 / len(unit.after)) for unit in moving
    ]
    total = rng.normal(scale=math.sqrt(sum(variances[_MOST_COUNTED:])), size=ROUND)
    for unit, variance in zip(moving[:_MOST_COUNTED], variances, strict=False):
        values = np.sort([*unit.before, *unit.after])
        if len(values) > _MOST_VALUES:
            values = np.array([part.mean() for part in np.array_split(values, _MOST_VALUES)])
        sizes = len(unit.before), len(unit.after)
        values = (
            (values - values.mean())
            / (values.std() or 1)
            * math.sqrt(variance / (1 / sizes[0] + 1 / sizes[1]))
        )
        # Units of one shape share their counts. Starting each at another resample keeps them independent.
        own, start = values @ _resampled_counts(len(values), *sizes, seed), rng.integers(1, ROUND)
        total[:start] += own[-start:]
        total[start:] += own[:-start]
    return total


def variance_within(units: Sequence[Unit]) -> float | None:
    """The mean variance of a unit's draws within one run. None if no run has two draws of any unit."""
    sums = [
        (
            sum(_squares(draws) for draws in (unit.before, unit.after)),
            len(unit.before) + len(unit.after) - 2,
        )
        for unit in units
    ]
    variances = [squares / freedom for squares, freedom in sums if freedom]
    return math.fsum(variances) / len(variances) if variances else None


def _two_sided(tail: float) -> float:
    return float(f"{min(1.0, max(2 * tail, _LEAST_P)):.10g}")  # So that rounding never crosses a threshold.


def _squares(draws: Sequence[float]) -> float:
    mean = math.fsum(draws) / len(draws)
    return math.fsum([(draw - mean) ** 2 for draw in draws])


def _variance(unit: Unit) -> float:
    pooled = [*unit.before, *unit.after]
    return _squares(pooled) / (len(pooled) - 1)


def _moving(units: Iterable[Unit]) -> list[Unit]:
    """The units whose draws differ, the widest first, in an order that follows from their draws alone."""
    found = []
    for before, after, weight in units:
        if (width := max(*before, *after) - min(*before, *after)) > DUST:
            found.append((-width, Unit(sorted(before), sorted(after), weight)))
    return [unit for _, unit in sorted(found)]


@functools.lru_cache(maxsize=1024)
def _law(before: tuple[float, ...], after: tuple[float, ...]) -> _Law:
    if len(after) > len(before):  # What the new run gains, the baseline loses. Fewer draws are less work.
        return _law(after, before).reversed()
    pooled, taken = Counter(sorted([*before, *after])), Counter(after)
    ranked = sorted(pooled, key=pooled.__getitem__)
    values, copies = np.array(ranked) - ranked[0], tuple(pooled[value] for value in ranked)
    if math.prod(min(count, len(after)) + 1 for count in copies[:-1]) <= _MOST_DEALS:
        counts, chances = _every_deal(copies, len(after))
        totals = counts @ values
    else:
        totals = _some_totals(np.repeat(values, copies), len(after), hash((before, after)))
        chances = np.full(_MOST_DEALS + 1, 1 / (_MOST_DEALS + 1))
    moves = totals - values @ [taken[value] for value in ranked]
    moves[np.abs(moves) <= max(DUST, 1e-12 * np.ptp(values))] = 0.0
    if len(moves) < len(chances):  # The run's own deal counts as one more (Davison and Hinkley, 1997).
        moves = np.append(moves, 0.0)
    return _Law(moves, chances, float(moves.min()), float(moves.max()))


@functools.lru_cache(maxsize=256)
def _every_deal(copies: tuple[int, ...], size: int) -> tuple[Floats, Floats]:
    """How many of each distinct value a deal of `size` draws may take, and its hypergeometric chance."""
    counts = np.indices([min(count, size) + 1 for count in copies[:-1]]).reshape(len(copies) - 1, -1).T
    counts = np.column_stack([counts, size - counts.sum(axis=1)])
    counts = counts[(counts[:, -1] >= 0) & (counts[:, -1] <= copies[-1])]
    log_factorials = np.array([math.lgamma(number + 1) for number in range(max(copies) + 1)])
    ways = -(log_factorials[counts] + log_factorials[np.array(copies) - counts]).sum(axis=1)
    chances = np.exp(ways - ways.max())
    return counts.astype(np.float64), chances / chances.sum()


def _some_totals(values: Floats, size: int, seed: int) -> Floats:
    """The totals of a sample of deals. Units share the sample, so each puts its values in its own order."""
    rng = np.random.default_rng(abs(seed))
    if size > _MOST_COUNTED:
        spread = values.std(ddof=1) * math.sqrt(size * (1 - size / len(values)))
        return rng.normal(size * values.mean(), spread, _MOST_DEALS)
    totals: Floats = rng.permutation(values)[_sampled_places(len(values), size)].sum(axis=1)
    return totals


@functools.lru_cache(maxsize=16)
def _sampled_places(count: int, size: int) -> np.typing.NDArray[np.intp]:
    rng = np.random.default_rng(0)
    return np.array([rng.choice(count, size, replace=False, shuffle=False) for _ in range(_MOST_DEALS)])


def _normal_law(units: Sequence[Unit]) -> _Law:
    mean = variance = 0.0
    for unit in units:
        old, new = len(unit.before), len(unit.after)
        mean += (math.fsum(unit.before) * new - math.fsum(unit.after) * old) / (old + new)
        variance += _variance(unit) * old * new / (old + new)
    moves, chances = np.append(mean + math.sqrt(variance) * _NORMAL_GRID, 0), np.exp(-(_NORMAL_GRID**2) / 2)
    return _Law(moves, np.append(chances / chances.sum(), 0), float(moves.min()), float(moves.max()))


def _below_and_at_zero(laws: Sequence[_Law]) -> tuple[float, float]:
    """The chances that the units' moves add up to less than 0, and to 0.

    A move that falls between two steps of the grid is shared between them, which keeps its mean.
    """
    if not (reach := -sum(law.lowest for law in laws)):
        return 0.0, math.prod(law.chance_of(0.0) for law in laws)
    step = _step(np.concatenate([law.moves for law in laws]), reach / max(_LEAST_STEPS, 4 * len(laws)))
    starts = [math.floor(round(law.lowest / step, 6)) for law in laws]
    zero, total = -sum(starts), np.ones(1)
    for law, start in zip(laws, starts, strict=True):
        places = np.clip((law.moves / step).round(6) - start, 0, zero + 1)
        lower = places.astype(np.intp)
        upper_chances = law.chances * (places - lower)
        own = np.bincount(
            np.concatenate([lower, lower + 1]), np.concatenate([law.chances - upper_chances, upper_chances])
        )
        total = np.convolve(total, own[: zero + 1])[: zero + 1]
    return float(total[:zero].sum()), float(total[zero:].sum())


def _step(moves: Floats, widest: float) -> float:
    """A step that keeps equal totals equal, as for passes and misses, unless that would be too fine."""
    sizes = np.abs(moves[moves != 0])
    if (least := float(sizes.min())) < widest:
        return widest
    multiples = sizes / least
    return least if np.abs(multiples - multiples.round()).max() < 1e-6 else least / math.ceil(least / widest)


@functools.lru_cache(maxsize=32)
def _resampled_counts(values: int, before: int, after: int, seed: tuple[int, int]) -> Floats:
    """For each value and resample, its share of the new run's draws less its share of the baseline's."""
    rng, even = np.random.default_rng([*seed, values, before, after]), np.full(values, 1 / values)
    old, new = (rng.multinomial(size, even, ROUND) / size for size in (before, after))
    return np.ascontiguousarray((new - old - (new - old).mean(axis=0)).T)  # Shared, its bias would add up.
