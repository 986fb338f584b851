import dataclasses
import math

import numpy as np
import pytest
from scipy import stats

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.stats import Series, compare
from pytest_potato_eval.stats.comparison import holm

STILL = [0.0] * 100
BORDERLINE = [-1.0] * 14 + [1.0] * 4 + [0.0] * 82  # p is about 0.02.
CLEAR = [-1.0] * 30 + [1.0] * 2 + [0.0] * 68


def test_holm_steps_down_and_keeps_the_order():
    assert holm([0.01, 0.04, 0.03, 0.005]) == pytest.approx([0.03, 0.06, 0.06, 0.02])
    assert holm([0.6, 0.7]) == [1, 1]


def test_a_borderline_change_stands_alone_but_not_among_eight():
    assert compare([Series(BORDERLINE)])[0].significant
    found = compare([Series(BORDERLINE), *[Series(STILL)] * 7], correction="holm")[0]
    assert (found.excludes_zero, found.significant) == (True, False)
    assert found.p_adjusted == pytest.approx(8 * found.p_value)


def test_the_joint_correction_charges_only_for_what_another_metric_adds():
    rng = np.random.default_rng(0)
    own = rng.normal(-0.25, 1, 200)

    def cost(others):
        alone, among = (compare([Series(own), *map(Series, some)])[0] for some in ([], others))
        return among.p_adjusted / alone.p_adjusted

    noise = rng.normal(size=(7, 200))
    noise -= noise.mean(axis=1, keepdims=True)
    assert cost([np.zeros(200)] * 7) == cost([own] * 7) == 1
    assert 1 < cost(own - own.mean() + noise / 10) < 3
    assert cost(noise) == pytest.approx(8, rel=0.05)


@pytest.mark.parametrize("size", [5, 10, 20])
def test_noise_in_a_few_examples_and_eight_metrics_rarely_fails(size):
    rng = np.random.default_rng(0)
    runs = [compare(list(map(Series, rng.normal(size=(8, size))))) for _ in range(150)]
    assert sum(any(found.significant and found.delta < 0 for found in changes) for changes in runs) <= 7


def test_clear_changes_leave_the_whole_level_to_the_last():
    assert all(found.significant for found in compare([Series(BORDERLINE), *[Series(CLEAR)] * 7]))


def test_an_improvement_is_significant_too():
    (found,) = compare([Series([-one for one in CLEAR])])
    assert (found.delta, found.significant) == (0.28, True)


def test_ungated_series_neither_count_in_the_correction_nor_undergo_it():
    assert compare([Series(BORDERLINE), *[Series(STILL, gated=False)] * 7])[0].significant
    found = compare([Series(BORDERLINE, gated=False), *[Series(STILL)] * 7])[0]
    assert (found.significant, found.p_adjusted) == (True, found.p_value)


def test_without_a_correction_the_interval_decides():
    found, still, *_ = compare([Series(BORDERLINE), *[Series(STILL)] * 7], correction="none")
    assert (found.significant, found.p_adjusted, still.significant) == (True, found.p_value, False)


def test_a_collapse_is_significant_among_more_comparisons_than_10_000_resamples_resolve():
    found = compare([Series(CLEAR), *[Series(STILL)] * 299], correction="holm")[0]
    assert found.significant
    assert found.p_value < 0.05 / 300 < 2 / 10_001


def test_a_collapse_is_significant_at_the_highest_confidence():
    assert compare([Series(CLEAR)], confidence=0.9999)[0].significant


def test_a_threshold_out_of_reach_is_an_error_and_not_a_pass():
    with pytest.raises(PotatoEvalError, match="Lower `confidence`"):
        compare([Series(CLEAR)] * 30, confidence=0.9999)


@pytest.mark.parametrize("correction", ["holm", "none"])
@pytest.mark.parametrize(("size", "significant"), [(1, False), (3, False), (5, False), (6, True)])
def test_a_slice_needs_six_examples_to_fail(size, significant, correction):
    (found,) = compare([Series([-1.0] * size, subgroup=True)], correction=correction)
    assert (found.excludes_zero, found.p_value, found.significant) == (True, 2 ** (1 - size), significant)
    assert (found.detectable_drop is not None) == significant


def test_a_slice_counts_clusters_and_not_examples():
    (found,) = compare([Series([-1.0] * 30, ["a", "b", "c"] * 10, subgroup=True)])
    assert (found.p_value, found.significant) == (0.25, False)


def test_a_slice_must_pass_the_t_test_too():
    differences = [-0.5, -0.4, -0.3, -0.3, -0.1, -0.1, 0.1, 0.15]
    assert compare([Series(differences)], correction="holm")[0].significant
    assert not compare([Series(differences)])[0].significant
    (found,) = compare([Series(differences, subgroup=True)], correction="holm")
    assert found.p_adjusted == pytest.approx(stats.ttest_1samp(differences, 0).pvalue)
    assert (found.excludes_zero, found.significant) == (True, False)


def test_two_groups_that_fell_are_not_twenty_examples_that_fell():
    differences = [-1.0] * 20 + [0.0] * 180
    assert compare([Series(differences)])[0].significant
    assert not compare([Series(differences, [index // 10 for index in range(200)])])[0].significant


@pytest.mark.parametrize("clusters", [list(range(100)), [None] * 100], ids=["one each", "one for all"])
def test_clusters_that_group_nothing_leave_examples_as_the_unit(clusters):
    assert compare([Series(BORDERLINE, clusters)]) == compare([Series(BORDERLINE)])


def test_a_uniform_drop_is_reported_exactly():
    assert compare([Series([-0.3] * 10)])[0].delta == -0.3


def test_results_are_plain_python():
    for found in compare([Series(np.array(CLEAR)), Series(CLEAR, np.arange(100) // 2, subgroup=True)]):
        assert {type(value) for value in dataclasses.astuple(found)} == {float, bool}


def test_nothing_to_compare():
    assert compare([]) == []


@pytest.mark.parametrize(
    ("series", "options", "message"),
    [
        (Series([]), {}, "at least one"),
        (Series([0.0, math.nan]), {}, "finite"),
        (Series([math.inf]), {}, "finite"),
        (Series([0.0, 1.0], ["a"]), {}, "2 differences have 1 cluster"),
        (Series(STILL), {"confidence": 95}, "between 0 and 1"),
        (Series(STILL), {"correction": "hom"}, "Did you mean 'holm'"),
    ],
)
def test_bad_input(series, options, message):
    with pytest.raises(PotatoEvalError, match=message):
        compare([series], **options)


def test_noise_in_many_small_slices_rarely_fails():
    rng = np.random.default_rng(0)
    failures = 0
    for _ in range(300):
        changes = compare([Series(part, subgroup=True) for part in rng.normal(size=(5, 10))])
        failures += any(found.significant and found.delta < 0 for found in changes)
    assert failures < 15
