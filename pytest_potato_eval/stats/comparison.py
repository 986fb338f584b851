"""The gate's rule: which of a suite's changes are more than noise.

Each change is tested by `shuffle`, and has an interval from the paired percentile bootstrap (Efron, 1979;
Koehn, 2004, for paired system scores). Where a series has no draws to shuffle, the bootstrap is its test too.
The p-values are then adjusted for their number, so that a suite as a whole rarely fails on noise.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from pytest_potato_eval.errors import PotatoEvalError, did_you_mean
from pytest_potato_eval.stats.closed_forms import alpha_of, t_p_value
from pytest_potato_eval.stats.draws import ROUND, Draws, Floats, resampled_sums
from pytest_potato_eval.stats.power_analysis import detectable_drop
from pytest_potato_eval.stats.sample import RELATIVE_DUST, Sample, Series, least_sign_test_p
from pytest_potato_eval.stats.shuffle import Unit, pooled_noise, shuffle_test

_CORRECTIONS = ("joint", "holm", "none")
_TAIL_RESAMPLES = 10  # A threshold is resolved when this many resamples are expected beyond it.
_MOST_ROUNDS = 500
_FEW_UNITS = 30
# Unless this many units moved, or this share of a tiny run, too many resamples draw none of them.
_FEWEST_MOVED, _LEAST_SHARE_MOVED = 4, 0.3

# With this many units and this few distinct values, it is faster to draw one count for each value.
_MANY_UNITS, _FEW_VALUES = 1_000, 8

_NORMAL = NormalDist()


@dataclass(frozen=True)
class Change:
    """What one comparison found.

    Attributes:
        delta: The candidate's mean less the baseline's, or the same of a whole-run statistic.
        ci_low: The lower end of its interval.
        ci_high: The upper end.
        standard_error: That of `delta`, were the examples drawn again.
        p_value: The two-sided p-value.
        p_adjusted: The p-value after the guards and the correction.
        noise_p: The two-sided p-value against the noise within examples alone.
        could_fail: Whether enough moved for it to be a test at all (Tarone, 1990).
        could_fail_later: Whether anything moved, on enough units that more repeats could make it significant.
        is_unanimous: Whether every unit moved the same way, and no deal of the draws is more extreme.
        is_even: Whether they also moved so much alike that the t-test finds it significant.
        excludes_zero: Whether the interval does.
        share_needed: The least share of the false-alarm rate at which it is significant. It may be infinite.
        significant: Whether the change, in either direction, is more than noise.
        detectable_drop: The smallest drop that would be caught 80% of the time, or None if none would.
    """

    delta: float
    ci_low: float
    ci_high: float
    standard_error: float
    p_value: float
    p_adjusted: float
    noise_p: float
    could_fail: bool
    could_fail_later: bool
    is_unanimous: bool
    is_even: bool
    excludes_zero: bool
    share_needed: float
    significant: bool
    detectable_drop: float | None


class _Shuffle(NamedTuple):
    """The p-value, that against the noise within units alone, and the least that any deal could give.

    `is_extreme` says that no deal goes further than the run.
    """

    p_value: float
    noise_p: float
    least: float
    is_extreme: bool


@dataclass(frozen=True)
class _Test:
    """One comparison before the correction. `guarded` is the p-value that the correction starts from."""

    interval: Resampled
    p_value: float
    guarded: float
    noise_p: float
    has_direction: bool
    could_fail_later: bool


def compare(
    series: Sequence[Series],
    *,
    confidence: float = 0.95,
    correction: str = "joint",
    seed: int = 0,
    part: float = 1.0,
) -> list[Change]:
    """Judge each series, in the order given. The gated ones have this `part` of the level between them."""
    if correction not in _CORRECTIONS:
        raise PotatoEvalError(f"Unknown correction {correction!r}.{did_you_mean(correction, _CORRECTIONS)}")
    alpha, is_joint = alpha_of(confidence), correction == "joint"
    samples = [Sample.of(one) for one in series]
    shuffled = [None if one.series.draws is None else _shuffled(one, one.series.draws) for one in samples]
    could_fail = [
        (own is not None and own.least <= alpha) or (_is_bootstrapped(sample) and _could_fail(sample, alpha))
        for sample, own in zip(samples, shuffled, strict=True)
    ]
    corrected = [index for index, one in enumerate(series) if one.gated and correction != "none"]
    family = [index for index in corrected if not is_joint or could_fail[index]]
    # The strictest threshold that each series may have to meet. One that has not moved would join the family.
    levels = [alpha / len({*family, index}) if index in corrected else alpha for index in range(len(series))]
    tests = [
        _test(sample, own, alpha, level, correction if sample.series.gated else "none", seed)
        for sample, own, level in zip(samples, shuffled, levels, strict=True)
    ]
    adjusted, raw = [test.guarded for test in tests], [tests[index].guarded for index in family]
    angles = _angles_between([samples[index] for index in family]) if is_joint and len(family) > 1 else None
    for index, p_value in zip(family, holm(raw) if angles is None else _joint(raw, angles), strict=True):
        adjusted[index] = p_value
    if angles is not None and all(shuffled[index] for index in family):
        for index in family:  # Those that are all significant alone are so together (Hochberg, 1988).
            adjusted[index] = min(adjusted[index], max(raw)) if max(raw) <= alpha else adjusted[index]
    if angles is not None:
        gaps = [float(angles[row, :row].min()) for row in range(1, len(family))]
        count = _effective_count(alpha / len(family), gaps)
        levels = [
            alpha / (count + (i not in family)) if i in corrected else alpha for i in range(len(series))
        ]

    changes = []
    for index, (sample, test) in enumerate(zip(samples, tests, strict=True)):
        one, interval = sample.series, test.interval
        is_a_test = test.has_direction and (index in family or index not in corrected)
        own = shuffled[index]
        adjusted[index] = min(1.0, adjusted[index] / part) if one.gated else adjusted[index]
        is_unanimous = bool(own and own.is_extreme and (sample.totals * sample.mean > 0).all())
        share_needed = adjusted[index] / alpha if is_a_test else math.inf
        changes.append(
            Change(
                delta=sample.mean * sample.scale,
                ci_low=interval.low,
                ci_high=interval.high,
                standard_error=interval.standard_error,
                p_value=test.p_value,
                p_adjusted=adjusted[index],
                noise_p=test.noise_p,
                could_fail=could_fail[index],
                could_fail_later=test.could_fail_later,
                is_unanimous=is_unanimous,
                is_even=is_unanimous and sample.units > 1 and _t_test_p(sample) <= levels[index] * one.share,
                excludes_zero=interval.excludes_zero,
                share_needed=share_needed,
                significant=share_needed <= (one.share if one.gated else 1) * (1 + 1e-9),
                detectable_drop=detectable_drop(
                    sample,
                    levels[index] * one.share_at_last,
                    t_test=one.draws is not None
                    or (
                        one.gated
                        and (index in corrected or one.share < 1)
                        and (is_joint or sample.needs_t_test)
                    ),
                    error=interval.standard_error,
                ),
            )
        )
    return changes


def _is_bootstrapped(sample: Sample) -> bool:
    """A percentile rests on so few examples that no shuffle may move it, even where every score has."""
    return sample.series.draws is None or sample.series.whole_run is not None


def _shuffled(sample: Sample, draws: Sequence[Unit]) -> _Shuffle:
    tests = [shuffle_test(draws)]
    if sample.series.of_examples:
        tests.append(shuffle_test(Unit([0.0], [total]) for total in sample.totals.tolist()))
    p_values = [test.of_fall if sample.mean < 0 else test.of_rise if sample.mean else 1.0 for test in tests]
    if sample.mean < 0:
        is_extreme = all(max(unit.after) <= min(unit.before) for unit in draws)
    else:
        is_extreme = all(min(unit.after) >= max(unit.before) for unit in draws)
    return _Shuffle(max(p_values), p_values[0], max(test.least for test in tests), is_extreme)


def _test(
    sample: Sample, shuffled: _Shuffle | None, alpha: float, level: float, correction: str, seed: int
) -> _Test:
    series, has_moved = sample.series, bool(sample.differences.any() or sample.mean)
    if shuffled and not _is_bootstrapped(sample):
        draws = series.repeated_draws
        if draws is None:
            interval = _bootstrap(sample, alpha=alpha, rounds=_rounds(alpha), seed=seed)
        else:
            interval = _pooled_bootstrap(sample, draws, alpha=alpha, seed=seed)
        p_value = shuffled.p_value
        return _Test(interval, p_value, p_value, shuffled.noise_p, bool(sample.mean), has_moved)
    interval = _estimate(sample, alpha, level * series.share, seed)
    p_value = guarded = max(interval.p_value, _floor(sample))
    if correction != "none" or (series.gated and series.share < 1):
        guarded = _guarded_p(sample, interval, p_value, alpha, correction == "joint" or series.share < 1)
    could_fail_later = has_moved and _floor(sample) <= alpha
    test = _Test(
        interval, p_value, guarded, _noise_p(sample, p_value), interval.excludes_zero, could_fail_later
    )
    if shuffled is None:
        return test
    noise_p = min(test.noise_p, shuffled.noise_p) if series.noise is None else shuffled.noise_p
    if shuffled.p_value < guarded:
        return _Test(interval, shuffled.p_value, shuffled.p_value, noise_p, bool(sample.mean), has_moved)
    return replace(test, noise_p=min(noise_p, guarded), could_fail_later=has_moved)


def _could_fail(sample: Sample, alpha: float) -> bool:
    """Whether enough of its units moved for the bootstrap to be a test."""
    moved = int(np.count_nonzero(sample.totals))
    if _floor(sample) > alpha:
        return False
    if sample.series.whole_run:
        return bool(moved or sample.mean)
    return moved >= min(_FEWEST_MOVED, _LEAST_SHARE_MOVED * sample.units)


def _estimate(sample: Sample, alpha: float, level: float, seed: int) -> Resampled:
    """Resample enough for the interval, then more only if the p-value is near enough to `level` to matter."""
    rounds, finer = _rounds(alpha), _rounds(level)
    estimate = _bootstrap(sample, alpha=alpha, rounds=rounds, seed=seed)
    if finer > rounds and estimate.p_value * estimate.resamples / 2 < 3 * _TAIL_RESAMPLES:
        return _bootstrap(sample, alpha=alpha, rounds=finer, seed=seed)
    return estimate


def _rounds(level: float) -> int:
    rounds = math.ceil(2 * _TAIL_RESAMPLES / level / ROUND)
    if rounds > _MOST_ROUNDS:
        # With fewer resamples no p-value could reach the threshold, and the gate would always pass.
        raise PotatoEvalError(
            f"The gate would have to tell p-values as small as {level:.1g} apart, which takes over "
            f"{_MOST_ROUNDS * ROUND:,} resamples. Lower `confidence`, or gate fewer metrics and slices."
        )
    return rounds


def _floor(sample: Sample) -> float:
    """Three examples that all fell have an interval below 0, yet noise does that to one slice in eight."""
    return least_sign_test_p(sample.units) if sample.series.subgroup else 0.0


def _guarded_p(sample: Sample, estimate: Resampled, p_value: float, alpha: float, always: bool) -> float:
    """The largest p-value of the tests that a change must pass.

    A bootstrap of few units has tails that are too thin, so the paired t-test (Student, 1908) must agree.
    Holm's correction asks that only of slices and clusters. Where the runs differ in their repeats, the
    differences are skewed, which misleads both, so the test against the noise within examples must agree too.
    """
    if not sample.needs_t_test and (not always or p_value > alpha):
        return p_value
    if always and sample.series.repeats[0] != sample.series.repeats[1]:
        p_value = max(p_value, _noise_p(sample, 0.0))
    whole_run = sample.series.whole_run
    if sample.units < 2 or not whole_run:
        return max(p_value, _t_test_p(sample))
    # In a small run a high percentile is just the largest score, which the bootstrap cannot judge.
    if sample.units < _FEW_UNITS and (changes := whole_run.score_changes) is not None:
        p_value = max(p_value, _t_test_p(Sample.of(Series(changes.tolist(), sample.series.clusters))))
    error = estimate.standard_error / sample.scale / math.sqrt(1 - 1 / sample.units)
    return max(p_value, t_p_value(sample.mean / error, sample.units - 1)) if error else p_value


def _t_test_p(sample: Sample) -> float:
    error = sample.standard_error if sample.units > 1 else 0.0
    return t_p_value(sample.mean / error, sample.units - 1) if error else 0.0


def _noise_p(sample: Sample, default: float) -> float:
    """The normal form of the test that shuffles each example's scores between the two runs (Birch, 1964)."""
    noise = sample.series.noise
    if noise is None:
        return default
    error = math.sqrt(math.fsum(noise))
    return math.erfc(abs(math.fsum(sample.series.differences)) / error / math.sqrt(2)) if error else 1.0


@dataclass(frozen=True)
class Resampled:
    low: float
    high: float
    p_value: float
    standard_error: float
    resamples: int

    @property
    def excludes_zero(self) -> bool:
        return self.low > 0 or self.high < 0


def _bootstrap(sample: Sample, *, alpha: float, rounds: int, seed: int) -> Resampled:
    """The interval and the two-sided p-value, which is at most `alpha` just when the interval excludes 0.

    Both count the observed data as one more resample (Davison and Hinkley, 1997), so p is never 0.
    """
    means = np.concatenate([_resampled_means(sample, (seed, number)) for number in range(rounds)])
    return _summed_up(sample, means, alpha)


def _pooled_bootstrap(sample: Sample, draws: Sequence[Unit], *, alpha: float, seed: int) -> Resampled:
    """The interval of the change on these very examples, which only the app's randomness leaves in doubt."""
    noise = np.concatenate([pooled_noise(draws, (seed, number)) for number in range(_rounds(alpha))])
    means = sample.mean - noise / len(sample.differences) / sample.scale
    if sample.series.span == 1 and np.abs(sample.differences).max() <= 1:
        means = means.clip(-1 / sample.scale, 1 / sample.scale)
    error = sample.standard_error * math.sqrt(1 - 1 / sample.units) if sample.units > 1 else 0.0
    return replace(_summed_up(sample, means, alpha), standard_error=error * sample.scale)


def _summed_up(sample: Sample, means: Floats, alpha: float) -> Resampled:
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


def _resampled_means(sample: Sample, seed: tuple[int, int]) -> Floats:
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


def holm(p_values: Sequence[float]) -> list[float]:
    """Step-down adjusted p-values (Holm, 1979), valid however the comparisons depend on each other."""
    adjusted = [1.0] * len(p_values)
    highest = 0.0
    for rank, index in enumerate(sorted(range(len(p_values)), key=p_values.__getitem__)):
        highest = max(highest, (len(p_values) - rank) * p_values[index])
        adjusted[index] = min(1.0, highest)
    return adjusted


def _joint(p_values: Sequence[float], angles: Floats) -> list[float]:
    """Step-down adjusted p-values that count each comparison only by what it adds to the others.

    Holm's method bounds the chance that any comparison is extreme by the sum of their chances. Here each adds
    only the chance that it is extreme while the most similar one before it is not (Hunter, 1976). So a copy
    adds nothing, and an unrelated comparison adds what it does under Holm's. This bounds from above the
    adjustment that Westfall and Young (1993) find by resampling. `angles` is from `_angles_between`.
    """
    order = sorted(range(len(p_values)), key=p_values.__getitem__)
    # Each comparison's distance from the nearest of those with a larger p-value.
    gaps = [float(angles[index, order[rank + 1 :]].min()) for rank, index in enumerate(order[:-1])]
    adjusted, highest = [1.0] * len(p_values), 0.0
    for rank, index in enumerate(order):
        if highest < 1:
            highest = max(highest, p_values[index] * _effective_count(p_values[index], gaps[rank:]))
        adjusted[index] = min(1.0, highest)
    return adjusted


def _effective_count(p_value: float, gaps: Sequence[float]) -> float:
    """How many independent comparisons one more than `gaps` are worth, by the bound of Efron (1997)."""
    z = -_NORMAL.inv_cdf(min(p_value, 0.5) / 2)
    scale = 4 * _NORMAL.pdf(z) / z / min(p_value, 0.5)
    return 1 + sum(
        min(1.0, scale * (_NORMAL.cdf(z * gap / 2) - 0.5)) if gap < math.pi / 2 else 1.0 for gap in gaps
    )


def _angles_between(samples: Sequence[Sample]) -> Floats:
    """For each two comparisons, 0 if they move as one, up to a right angle if they are unrelated.

    It is the arc cosine of their correlation, less two standard errors, since a few examples often look
    related by chance.
    """
    places: dict[object, int] = {}
    columns = [[places.setdefault(name, len(places)) for name in sample.series.names] for sample in samples]
    vectors = np.zeros((len(samples), len(places)))
    for row, (sample, column) in enumerate(zip(samples, columns, strict=True)):
        differences = np.asarray(sample.series.differences, dtype=np.float64) / sample.scale
        centred = differences - differences.mean()
        vectors[row, column] = centred if np.abs(centred).max() > 1e-9 else differences
    vectors /= np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
    correlations = np.minimum(np.abs(vectors @ vectors.T), 1 - 1e-12)
    errors = 1 / np.sqrt([max(sample.units - 3, 1) for sample in samples])
    cautious = np.tanh(np.maximum(np.arctanh(correlations) - 2 * np.maximum.outer(errors, errors), 0))
    return np.where(correlations > 1 - 1e-9, 0.0, np.arccos(cautious))
