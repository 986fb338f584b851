"""How often the gate fails an unchanged system, and how often it catches a drop.

Every run has one round, and goes through `compare` as the gate's do. Each row has a seed of its own,
so the tables repeat exactly. Usage: simulate_gate.py [RUNS]
"""

import dataclasses
import sys

import numpy as np

from pytest_potato_eval import stats
from pytest_potato_eval.stats import Series, Unit, wilson_interval
from pytest_potato_eval.stats.whole_run import OfLabels, PairedRounds, Percentile

SIZES = (5, 10, 20, 50, 200, 1000)
DROPS = {"binary": (0.1, 0.2), "continuous": (0.05, 0.1)}
PASS_RATE = 0.7


def difficulties(rng, size):
    """Each example's chance of passing: most nearly always pass or always fail, and some are flaky."""
    return rng.beta(PASS_RATE, 1 - PASS_RATE, size)


def scores(rng, kind, chances):
    """One run. A continuous score is skewed, bounded, and has the example's chance as its mean."""
    if kind == "binary":
        return (rng.random(chances.shape) < chances).astype(float)
    return rng.beta(4 * chances + 1e-9, 4 * (1 - chances) + 1e-9)


def differences(rng, kind, chances, drop=0.0):
    """Candidate minus baseline, where the candidate's mean is lower by `drop`."""
    return scores(rng, kind, chances * (1 - drop / PASS_RATE)) - scores(rng, kind, chances)


def metrics(rng, kind, size, count, drop=0.0):
    """Independent metrics, the hardest case for a correction. Only the first one drops."""
    return [differences(rng, kind, difficulties(rng, size), drop * (index == 0)) for index in range(count)]


def with_draws(series):
    """With one draw a side, only the difference of each example or cluster matters to the shuffle."""
    totals = np.bincount(series.unit_numbers(), weights=series.differences).tolist()
    return series if series.draws else dataclasses.replace(series, draws=[Unit([0.0], [t]) for t in totals])


def compare(series, **settings):
    return stats.compare(list(map(with_draws, series)), **settings)


def regressed(change):
    return change.significant and change.delta < 0


def fails(series):
    return any(map(regressed, compare(series)))


def rate(runs, seed, trial, *args):
    rng = np.random.default_rng(seed)
    return sum(trial(rng, *args) for _ in range(runs)) / runs


def with_interval(share, runs):
    low, high = wilson_interval(share * runs, runs)
    return f"{share:.1%} ({100 * low:.1f} to {100 * high:.1f})"


def print_header(*names):
    print("\n| " + " | ".join(names) + " |\n" + "|---" * len(names) + "|")


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def false_alarm(rng, kind, size, count):
    return fails([Series(one) for one in metrics(rng, kind, size, count)])


def caught(rng, kind, size, count, drop):
    """Whether the metric that dropped is the one flagged."""
    return regressed(compare([Series(one) for one in metrics(rng, kind, size, count, drop)])[0])


def sliced_alarm(rng, kind, size, slices):
    whole = differences(rng, kind, difficulties(rng, size))
    return fails([Series(whole), *(Series(part, subgroup=True) for part in np.array_split(whole, slices))])


def clustered_alarm(rng, kind, size, groups, count, declared):
    """Groups of uneven size, in which 70% of the examples repeat what the group as a whole did."""
    series = []
    labels = np.r_[np.arange(groups), rng.integers(groups, size=size - groups)]
    for shared, own in zip(metrics(rng, kind, groups, count), metrics(rng, kind, size, count), strict=True):
        mixed = np.where(rng.random(size) < 0.7, shared[labels], own)
        series.append(Series(mixed, labels.tolist() if declared else None))
    return fails(series)


def whole_runs(runs):
    print(f"False alarms: {runs} runs a cell. Power: {runs // 8}.")
    for number, (kind, drops) in enumerate(DROPS.items()):
        print_header(f"{kind} examples", "metrics", "false alarms", *(f"catches {drop}" for drop in drops))
        for size in SIZES:
            for count in (1, 8):
                seed, shape = [number, size, count], (kind, size, count)
                power = [f"{rate(runs // 8, [*seed, 1], caught, *shape, drop):.0%}" for drop in drops]
                print_row(size, count, with_interval(rate(runs, seed, false_alarm, *shape), runs), *power)


def other_kinds(runs):
    """Scores and figures for which the t-test is the least apt."""

    def rare_flips(rng, size):
        return Series(
            rng.choice([-1.0, 0.0, 1.0], size, p=[share := min(0.25, 1.5 / size), 1 - 2 * share, share])
        )

    def grades(rng, size):
        chances = difficulties(rng, size)
        return Series(rng.binomial(4, chances) - rng.binomial(4, chances))

    def whole_run(statistic, before, after):
        old, new = statistic.influences([before, after])
        return Series(new - old, whole_run=PairedRounds(statistic, [before], [after]))

    def seconds(rng, size):
        return rng.lognormal(size=size) * rng.lognormal(sigma=0.7, size=(2, size))

    def f1(rng, size):
        truth = rng.random(size) < 0.3
        said = (truth == (rng.random((2, size)) < difficulties(rng, size))).astype(float)
        counts = [np.column_stack([one * truth, one, truth, 0 * one]) for one in said]
        return whole_run(OfLabels.named("f1"), *counts)

    kinds = {
        "three flips a run": rare_flips,
        "grades, 1 to 5": grades,
        "mean latency": lambda rng, size: Series(np.subtract(*seconds(rng, size))),
        "median latency": lambda rng, size: whole_run(Percentile(0.5), *seconds(rng, size)),
        "p95 latency": lambda rng, size: whole_run(Percentile(0.95), *seconds(rng, size)),
        "F1": f1,
    }
    print(f"\nOther kinds, with 1 metric and with 8: {runs} runs a cell.")
    print_header("metric", *(f"{size} examples" for size in SIZES[:4]))
    for number, (name, make) in enumerate(kinds.items()):
        shares = [
            [rate(runs, [4, number, size], kind_alarm, make, size, count) for count in (1, 8)]
            for size in SIZES[:4]
        ]
        print_row(name, *(f"{one:.1%}, {eight:.1%}" for one, eight in shares))


def kind_alarm(rng, make, size, count):
    return fails([make(rng, size) for _ in range(count)])


def companions(runs):
    """What seven more metrics cost the one that drops, under each correction."""

    def series(rng, others, drop):
        first, *rest = metrics(rng, "continuous", 50, 8, drop)
        made = {
            "none": [],
            "did not move": [0 * one for one in rest],
            "copy it": [first] * 7,
            "nearly copy it": [first + one / 4 for one in rest],
            "are unrelated": rest,
        }
        return list(map(Series, [first, *made[others]]))

    def is_caught(rng, others, correction):
        return regressed(compare(series(rng, others, 0.1), correction=correction)[0])

    print(f"\nCompanions: {runs} runs a cell.")
    print_header("the other metrics", "`holm` catches", "`joint` catches", "`joint`: false alarms")
    for others in ("none", "did not move", "copy it", "nearly copy it", "are unrelated"):
        power = [f"{rate(runs // 2, 5, is_caught, others, name):.0%}" for name in ("holm", "joint")]
        alarms = rate(runs, 6, lambda rng, others: fails(series(rng, others, 0)), others)
        print_row(others, *power, f"{alarms:.1%}")


def slices_and_clusters(runs):
    print(f"\nSlices and clusters: {runs} runs a cell.")
    print_header("examples", "slices", *DROPS)
    for size, slices in ((50, 16), (50, 5), (200, 8)):
        shares = [rate(runs, [2, size, slices], sliced_alarm, kind, size, slices) for kind in DROPS]
        print_row(size, slices, *(with_interval(share, runs) for share in shares))
    print_header("examples", "clusters", "metrics", "`cluster_by`", *DROPS)
    for shape in ((50, 10, 1, False), (50, 10, 1, True), (50, 10, 8, True), (200, 40, 8, True)):
        shares = [rate(runs, [3, *shape[:3]], clustered_alarm, kind, *shape) for kind in DROPS]
        print_row(*shape[:3], "set" if shape[3] else "not set", *(with_interval(one, runs) for one in shares))


if __name__ == "__main__":
    RUNS = int(sys.argv[1]) if len(sys.argv) > 1 else 4000
    whole_runs(RUNS)
    other_kinds(RUNS // 4)
    companions(RUNS // 2)
    slices_and_clusters(RUNS // 4)
