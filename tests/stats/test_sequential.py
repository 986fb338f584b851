import math

import numpy as np
import pytest

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.stats import DropDetector, early_stop_alpha


def stops(differences, **options):
    detector = DropDetector(**options)
    return any(detector.update(float(one)) for one in differences)


def test_a_collapse_stops_within_a_dozen_examples_and_stays_stopped():
    detector = DropDetector(alpha=early_stop_alpha(0.95))
    assert detector.p_value == 1
    answers = [detector.update(-1.0) for _ in range(12)]
    assert answers == sorted(answers)
    assert (answers[5], answers[-1]) == (False, True)
    p_value = detector.p_value
    assert all(detector.update(1.0) for _ in range(100))
    assert detector.p_value == p_value


@pytest.mark.parametrize("difference", [0.0, -1e-16, 1.0])
def test_no_change_and_improvement_never_stop(difference):
    assert not stops([difference] * 2000, alpha=0.05)


@pytest.mark.parametrize(
    ("values", "chances", "min_effect"),
    [([-1, 1], [0.5, 0.5], 0), ([-0.1, 0.9], [0.9, 0.1], 0), ([-1, 1], [0.6, 0.4], 0.2)],
    ids=["coin flips", "many small losses", "a drop of just min_effect"],
)
def test_looking_after_every_example_keeps_false_alarms_under_alpha(values, chances, min_effect):
    runs = np.random.default_rng(0).choice(values, (400, 150), p=chances)
    assert 0 < np.mean([stops(run, alpha=0.2, min_effect=min_effect) for run in runs]) < 0.2


def test_only_a_drop_beyond_min_effect_stops():
    assert stops([-0.2] * 500, alpha=0.005, min_effect=0.1)
    assert not stops([-0.2] * 500, alpha=0.005, min_effect=0.2)


def test_a_long_collapse_does_not_overflow():
    detector = DropDetector(alpha=0.005)
    for _ in range(3000):
        detector.update(-1.0)
    assert 0 < detector.p_value < 1e-100


@pytest.mark.parametrize("difference", [-1.5, 2.0, math.nan])
def test_unbounded_scores_are_refused(difference):
    with pytest.raises(PotatoEvalError, match="scores from 0 to 1"):
        DropDetector(alpha=0.005).update(difference)


@pytest.mark.parametrize("options", [{"alpha": 0}, {"alpha": 1}, {"alpha": 0.1, "min_effect": -0.1}])
def test_bad_settings(options):
    with pytest.raises(PotatoEvalError, match="alpha between 0 and 1"):
        DropDetector(**options)
