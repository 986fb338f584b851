"""Whether the drops, example counts and repeat counts that we quote are caught 80% of the time.

Each trial takes its figure from one unchanged pilot run, as a user would, then gates a fresh pair of
runs with that drop. Usage: simulate_power.py [RUNS]
"""

import sys

import numpy as np
from simulate_gate import (
    PASS_RATE,
    compare,
    differences,
    difficulties,
    print_header,
    print_row,
    regressed,
    scores,
    with_draws,
)

from pytest_potato_eval.stats import Series, Unit, examples_needed, repeats_needed


def deterministic(rng, size, drop):
    return Series(-(rng.random(size) < drop).astype(float))


def binary(rng, size, drop):
    return Series(differences(rng, "binary", difficulties(rng, size), min(drop, PASS_RATE)))


def continuous(rng, size, drop):
    return Series(differences(rng, "continuous", difficulties(rng, size)) - drop)


def clustered(rng, size, drop):
    """Groups of five examples that pass and fail together."""
    groups = size // 5
    return Series(np.repeat(binary(rng, groups, drop).differences, 5), np.repeat(range(groups), 5).tolist())


def steady_repeats(rng, size, drop):
    after = (np.arange(size) >= round(drop * size)).astype(float)
    return Series(after - 1, repeats=(6, 6), draws=[Unit([1.0] * 6, [score] * 6) for score in after.tolist()])


def binary_repeats(rng, size, drop):
    return repeated(rng, "binary", size, 6, drop)[0]


def continuous_repeats(rng, size, drop):
    return repeated(rng, "continuous", size, 6, drop)[0]


def sliced(rng, size, drop):
    return Series(binary(rng, size, drop).differences, subgroup=True)


def gate(series, count):
    """The series as one of `count` gated metrics, of which the others never move."""
    return compare([series, *[Series([0.0])] * (count - 1)])[0]


def detectable(rng, system, size, count):
    drop = gate(system(rng, size, 0.0), count).detectable_drop
    return drop, regressed(gate(system(rng, size, drop), count))


def examples(rng, system, drop, count):
    size = examples_needed(drop, with_draws(system(rng, 200, 0.0)), comparisons=count)
    return size, regressed(gate(system(rng, size, drop), count))


def repeated(rng, kind, size, repeats, drop):
    """Both runs' scores, a row to an example. In a binary drop, some examples start to fail every time."""
    chances = np.tile(difficulties(rng, (size, 1)), repeats)
    before, after = scores(rng, kind, chances), scores(rng, kind, chances)
    after = after * (rng.random((size, 1)) >= drop / PASS_RATE) if kind == "binary" else after - drop
    draws = list(map(Unit, before.tolist(), after.tolist()))
    series = Series(after.mean(axis=1) - before.mean(axis=1), repeats=(repeats, repeats), draws=draws)
    return series, [*before, *after]


def repeats(rng, kind, size, drop):
    """Where no number of repeats will do, the trial is left out."""
    count = repeats_needed(drop, *repeated(rng, kind, size, 3, 0.0))
    return count and (count, regressed(gate(repeated(rng, kind, size, count, drop)[0], 1)))


def report(runs, trial, *args):
    rng = np.random.default_rng(0)
    figures, caught = zip(*filter(None, (trial(rng, *args) for _ in range(runs))), strict=True)
    return f"{np.median(figures):.4g}", f"{np.mean(caught):.0%}", len(caught)


def main(runs):
    print_header("system", "examples", "metrics", "median stated drop", "caught", "trials")
    for system in (deterministic, binary, continuous, clustered, sliced):
        for size in (200, 100 if system is clustered else 50):
            print_row(system.__name__, size, 8, *report(runs, detectable, system, size, 8))
    for system in (steady_repeats, binary_repeats, continuous_repeats):
        for size in (20, 200):
            print_row(system.__name__, size, 1, *report(runs, detectable, system, size, 1))
    print_header("system", "drop", "metrics", "median examples needed", "caught", "trials")
    for system in (deterministic, binary, continuous, clustered):
        drop = 0.05 if system is continuous else 0.1
        for count in (1, 8):
            print_row(system.__name__, drop, count, *report(runs, examples, system, drop, count))
    print_header("scores", "examples", "drop", "median repeats needed", "caught", "trials")
    for shape in (("binary", 100, 0.1), ("binary", 200, 0.05), ("continuous", 50, 0.04)):
        print_row(*shape, *report(runs, repeats, *shape))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 400)
