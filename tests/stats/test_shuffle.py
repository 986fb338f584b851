import itertools
import math

import numpy as np
import pytest
from scipy import stats

from pytest_potato_eval.stats.shuffle import TIE_WEIGHT, Unit, pooled_noise, shuffle_test


def by_listing_every_deal(units):
    deals = [map(sum, itertools.combinations([*unit.before, *unit.after], len(unit.after))) for unit in units]
    moves = np.array(list(map(sum, itertools.product(*deals)))) - sum(sum(unit.after) for unit in units)
    ties = TIE_WEIGHT * np.mean(np.abs(moves) < 1e-9)
    return [min(1, 2 * (np.mean(side > 1e-9) + ties)) for side in (-moves, moves)]


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("kind", ["passes", "grades", "seconds"])
def test_it_agrees_with_a_list_of_every_deal(kind, seed):
    rng = np.random.default_rng(seed)
    draw = {
        "passes": lambda size: rng.integers(2, size=size),
        "grades": lambda size: rng.integers(1, 6, size=size) / 5,
        "seconds": lambda size: rng.lognormal(size=size),
    }[kind]
    units = [Unit(*(draw(rng.integers(1, 4)).tolist() for _ in range(2))) for _ in range(4)]
    found = shuffle_test(units)
    tolerance = 1e-9 if kind == "passes" else 0.15
    assert [found.of_fall, found.of_rise] == pytest.approx(by_listing_every_deal(units), rel=tolerance)
    assert shuffle_test(units[::-1]) == found


@pytest.mark.parametrize(("count", "fell"), [(40, 28), (250, 160), (5000, 2600)])
def test_with_one_draw_a_side_it_is_the_sign_test(count, fell):
    found = shuffle_test([Unit([1], [0])] * fell + [Unit([0], [1])] * (count - fell) + [Unit([1], [1])] * 9)
    law = stats.binom(count, 0.5)
    assert found.of_fall == pytest.approx(2 * (law.sf(fell) + TIE_WEIGHT * law.pmf(fell)), rel=0.05)


@pytest.mark.parametrize(
    ("old", "missed", "new", "missing"), [(50, 2, 12, 4), (2000, 200, 2, 2), (900, 90, 700, 100)]
)
def test_one_large_unit_of_passes_is_fishers_test(old, missed, new, missing):
    found = shuffle_test([Unit([0] * missed + [1] * (old - missed), [0] * missing + [1] * (new - missing))])
    law = stats.hypergeom(old + new, missed + missing, new)
    assert found.of_fall == pytest.approx(2 * (law.sf(missing) + TIE_WEIGHT * law.pmf(missing)))


@pytest.mark.parametrize(("count", "repeats"), [(12, 1), (12, 4), (12, 10), (400, 2)])
def test_making_a_draw_worse_never_rescues_a_run(count, repeats):
    rng = np.random.default_rng(count + repeats)
    before, after = (
        rng.normal(size=(count, repeats)),
        rng.normal(-3 / math.sqrt(count * repeats), size=(count, repeats)),
    )
    found = []
    for runaway in (0, 1, 10, 1e3, 1e9):
        worse = after.copy()
        worse[0, 0] -= runaway
        found.append(shuffle_test(map(Unit, before.tolist(), worse.tolist())).of_fall)
    assert found[0] < 0.5
    assert all(later <= 1.1 * earlier for earlier, later in itertools.pairwise(found))


def test_the_pooled_bootstrap_gives_a_single_draw_its_spread():
    rng = np.random.default_rng(0)
    units = [Unit(rng.normal(size=6).tolist(), rng.normal(size=1).tolist()) for _ in range(500)]
    for some in (units[:200], units):
        noise = pooled_noise(some, (0, 0))
        assert noise.std() == pytest.approx(math.sqrt(len(some) * (1 + 1 / 6)), rel=0.06)
        assert abs(noise.mean()) < noise.std() / 20
