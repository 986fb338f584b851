"""`compare` against scipy.stats.bootstrap at 10,000 resamples, in CPU time. Exits 1 below a target."""

import itertools
import sys
import time

import numpy as np
from scipy import stats

from pytest_potato_eval.stats import Series, compare

PAIRS = 10_000
SEEDS = itertools.count()  # A new seed each time, so that no timing is helped by cached draws.


def ours(metrics):
    changes = compare([Series(one) for one in metrics], seed=next(SEEDS))
    return [(change.ci_low, change.ci_high) for change in changes]


def scipy(metrics):
    options = {"n_resamples": 10_000, "method": "percentile", "batch": 100, "random_state": next(SEEDS)}
    return [tuple(stats.bootstrap((one,), np.mean, **options).confidence_interval) for one in metrics]


def best_of(tries, work, metrics):
    seconds = []
    for _ in range(tries):
        start = time.process_time()
        intervals = work(metrics)
        seconds.append(time.process_time() - start)
    return min(seconds), intervals


def main():
    rng = np.random.default_rng(0)
    binary = [rng.choice([-1.0, 0.0, 1.0], PAIRS, p=[0.1, 0.8, 0.1]).tolist()]
    continuous = [(rng.random(PAIRS) - rng.random(PAIRS)).tolist() for _ in range(8)]
    met = True
    for name, metrics, target in (("1 binary metric", binary, 100), ("8 continuous metrics", continuous, 8)):
        fast, found = best_of(5, ours, metrics)
        slow, expected = best_of(2, scipy, metrics)
        np.testing.assert_allclose(found, expected, atol=0.001)
        print(
            f"{name}: {fast * 1000:.1f} ms, scipy {slow * 1000:.0f} ms, {slow / fast:.0f}x (target {target}x)"
        )
        met = met and slow / fast >= target
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
