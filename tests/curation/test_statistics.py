import itertools

import numpy as np
import pytest

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.stats.agreement import cohen_kappa, kappa_interval, krippendorff_alpha
from pytest_potato_eval.stats.dawid_skene import dawid_skene


def alpha_by_definition(items, values, distance):
    units = [unit for item in set(items) if len(unit := values[items == item]) > 1]
    pooled = np.concatenate(units)

    def spread(unit):
        return sum(itertools.starmap(distance, itertools.permutations(unit, 2))) / (len(unit) - 1)

    return 1 - sum(map(spread, units)) / spread(pooled)


@pytest.mark.parametrize("seed", range(4))
def test_alpha_is_its_definition(seed):
    rng = np.random.default_rng(seed)
    items = rng.integers(25, size=60)
    values = (items + rng.integers(2, size=60)) % 5
    assert krippendorff_alpha(items, values) == pytest.approx(
        alpha_by_definition(items, values, np.not_equal)
    )
    interval = alpha_by_definition(items, values, lambda a, b: (a - b) ** 2)
    assert krippendorff_alpha(items, values, interval=True) == pytest.approx(interval)
    assert krippendorff_alpha(items, values * 1e300, interval=True) == pytest.approx(interval)


def test_alpha_is_undefined_without_pairs_or_variety():
    assert krippendorff_alpha([], []) is None
    assert krippendorff_alpha([0, 1], [0, 1]) is None
    assert krippendorff_alpha([0, 0, 1], [1, 1, 2]) is None
    assert krippendorff_alpha([0, 0, 1, 1], [1, 1, 2, 2]) == 1


def test_kappa():
    assert cohen_kappa([[20, 5], [10, 15]]) == pytest.approx((0.7 - 0.5) / (1 - 0.5))
    assert cohen_kappa([[9, 0], [0, 0]]) is None
    # With balanced margins the standard error is 2 * sqrt(p * (1 - p) / n).
    assert kappa_interval([[450, 50], [50, 450]]) == pytest.approx((0.763, 0.837), abs=0.004)


def test_ten_agreements_do_not_prove_a_judge_perfect():
    low, high = kappa_interval([[5, 0], [0, 5]])
    assert (low < 0.6, high) == (True, 1)


def test_dawid_skene_outvotes_guessers_and_reads_a_contrarian_backwards():
    rng = np.random.default_rng(0)
    truth = rng.integers(2, size=1000)
    skill = np.array([0.95, 0.9, 0.9, 0.5, 0.5, 0.5, 0.1])
    labels = np.where(rng.random((1000, 7)) < skill, truth[:, None], 1 - truth[:, None])
    fit = dawid_skene(*(axis.ravel() for axis in np.indices(labels.shape)), labels.ravel())
    assert fit.converged
    assert np.mean((labels.mean(axis=1) > 0.5) == truth) < 0.85
    assert np.mean(fit.posteriors.argmax(axis=1) == truth) > 0.97


def test_dawid_skene_refuses_free_text():
    with pytest.raises(PotatoEvalError, match="10,000"):
        dawid_skene(range(10_000), [0] * 10_000, range(10_000))
