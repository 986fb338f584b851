import math

import pytest
from scipy import stats

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.stats import mean_interval, pass_hat_k, wilson_interval
from pytest_potato_eval.stats.closed_forms import t_critical, t_p_value


@pytest.mark.parametrize("freedom", [1, 2, 3, 4, 5, 9, 30, 101, 199, 200, 2000, 10**6])
def test_students_t_agrees_with_scipy(freedom):
    for t in (0, 0.3, -2, 4.5, 10, 30):
        assert t_p_value(t, freedom) == pytest.approx(2 * stats.t.sf(abs(t), freedom), rel=1e-7, abs=0)
    for alpha in (0.5, 0.05, 1e-5, 1e-30):
        assert t_critical(alpha, freedom) == pytest.approx(stats.t.isf(alpha / 2, freedom), rel=1e-7, abs=0)


@pytest.mark.parametrize(("successes", "n"), [(0, 1), (0, 20), (7, 20), (20, 20), (742, 1319)])
@pytest.mark.parametrize("confidence", [0.9, 0.95])
def test_wilson_agrees_with_scipy(successes, n, confidence):
    expected = tuple(stats.binomtest(successes, n).proportion_ci(confidence, "wilson"))
    assert wilson_interval(successes, n, confidence) == pytest.approx(expected)
    assert mean_interval([1] * successes + [0] * (n - successes), confidence) == pytest.approx(expected)


def test_wilson_takes_half_successes_and_no_trials():
    assert wilson_interval(7, 20)[0] < wilson_interval(7.5, 20)[0] < wilson_interval(8, 20)[0]
    assert wilson_interval(0, 0) == (0, 1)


def test_other_scores_get_students_interval():
    values = [1.2, 3.4, 0.8, 7.5, 2.2]
    expected = stats.ttest_1samp(values, 0).confidence_interval(0.9)
    assert mean_interval(values, 0.9) == pytest.approx(tuple(expected))
    assert mean_interval([0.1, 0.9]) == (0, 1)
    assert mean_interval([0.4]) == (0.4, 0.4)
    assert all(map(math.isfinite, mean_interval([1e200, 2e200, 3e200])))


def test_pass_hat_k():
    assert pass_hat_k([3, 2, 0], [3, 3, 3]) == pytest.approx([5 / 9, 4 / 9, 1 / 3])
    assert pass_hat_k([3, 1, 0], [3, 2, 0]) == [0.75, 0.5]
    assert pass_hat_k([], []) == []


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (wilson_interval, (3, 2), "not a proportion"),
        (mean_interval, ([],), "at least one"),
        (mean_interval, ([0.5, math.nan],), "finite"),
        (pass_hat_k, ([3], [2]), "from 0 to its trials"),
        (pass_hat_k, ([1, 1], [2]), "for each example"),
    ],
)
def test_bad_input(function, arguments, message):
    with pytest.raises(PotatoEvalError, match=message):
        function(*arguments)


@pytest.mark.parametrize("n", [500, 501, 3000])
def test_a_large_runs_interval_agrees_with_students(n):
    values = [float(i % 7) for i in range(n)]
    low, high = stats.ttest_1samp(values, 0).confidence_interval(0.99)
    ours = mean_interval(values, 0.99)
    assert ours[1] - ours[0] == pytest.approx(high - low, rel=1e-4)
