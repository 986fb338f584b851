"""What `repeats: auto` catches and costs, for one suite and for a build, and what else noise can fail.

Every simulated run goes round by round through the gate's own functions, as a real one does.
Usage: simulate_repeats.py [RUNS [TABLE...]]. The recorded repeats come from $POTATO_EVAL_PUBLIC_DATA.
"""

import csv
import dataclasses
import itertools
import json
import os
import sys
from pathlib import Path

import numpy as np
from simulate_gate import PASS_RATE, difficulties, print_header, print_row, scores

from pytest_potato_eval.gate import Baseline, ExperimentResults, decide, needs_another_round, sharing_the_rate
from pytest_potato_eval.gate.scores import to_row
from pytest_potato_eval.records import (
    WRITTEN_BY,
    BaselineRef,
    Example,
    ExampleResult,
    Experiment,
    GatePolicy,
    MetricSpec,
    ModelCall,
    Score,
    Trial,
)

DATA = Path(os.environ.get("POTATO_EVAL_PUBLIC_DATA", Path(__file__).parents[2] / "shared/data"))


def results_of(draws, replayed=(), *, cached=False):
    """`draws` is indexed by example, repeat and metric.

    The `replayed` examples began with recorded replies. If `cached`, only a first repeat calls the model.
    """

    def calls(n, repeat):
        if cached:
            return () if repeat else (ModelCall(),)
        return (ModelCall(draw=f"{n}-{repeat}"),) if n in replayed else ()

    return [
        ExampleResult(
            example=Example(id=f"e{n:04}", inputs=0),
            trials=tuple(
                Trial(
                    scores=tuple(Score(key=f"m{m}", score=s) for m, s in enumerate(one)),
                    calls=calls(n, repeat),
                )
                for repeat, one in enumerate(repeats)
            ),
        )
        for n, repeats in enumerate(draws.tolist())
    ]


def take_rounds(old, new, *, automatic=True, share=1.0, resample=None, **calls):
    """One suite's experiment, rows and baselines, and its results, once it needs no further round."""
    metrics = tuple(MetricSpec(key=f"m{m}") for m in range(old.shape[2]))
    common = {"suite": "s", "dataset": "d", "dataset_version": "v", "created_at": "", "metrics": metrics}
    common |= {"complete": True, "provenance": {WRITTEN_BY: "0.2.0"}, "policy": GatePolicy(resample=resample)}
    stored = results_of(old, **calls)
    before = ExperimentResults(Experiment(id="old", repeats=old.shape[1], **common), lambda: stored)
    refs = (BaselineRef(ref="baseline", experiment_id="old"),)
    experiment = Experiment(
        id="new", baselines=refs, max_repeats=new.shape[1] * automatic, share=share, **common
    )
    baselines = [Baseline.load(before, "baseline", experiment)]
    for rounds in range(1 if automatic else new.shape[1], new.shape[1] + 1):
        experiment, results = (
            dataclasses.replace(experiment, repeats=rounds),
            results_of(new[:, :rounds], **calls),
        )
        rows = [to_row(result, experiment.policy) for result in results]
        if not needs_another_round(experiment, rows, baselines):
            break
    return (experiment, rows, baselines), results


def build(suites, **settings):
    """Whether some suite regressed, the mean rounds, and whether the build failed only as inconclusive."""
    runs, results = zip(
        *(take_rounds(*suite, share=1 / len(suites), **settings) for suite in suites), strict=True
    )
    outcomes = {
        metric.verdict
        for experiment, (_, rows, baselines), own in zip(sharing_the_rate(runs), runs, results, strict=True)
        for metric in decide(ExperimentResults(experiment, own.copy), baselines, rows).metrics
    }
    is_red = "regressed" in outcomes
    return is_red, np.mean([run[0].repeats for run in runs]), "inconclusive" in outcomes and not is_red


def gate(old, new, **settings):
    """Whether one suite regresses, and the rounds that it took."""
    return build([(old, new)], **settings)[:2]


def dropped(rng, chances, drop, amount):
    """The chances after a drop. A `break` has that very size, and a `break at random` on average."""
    lost = amount / PASS_RATE
    if drop == "break":
        order = rng.permutation(len(chances))
        count = np.abs(np.cumsum(np.r_[0, chances[order]]) - amount * len(chances)).argmin()
        return np.where(np.isin(np.arange(len(chances)), order[:count]), 0, chances)
    if drop == "redraw":
        return np.where(rng.random(len(chances)) < 0.2, difficulties(rng, len(chances)), chances)
    return chances * {"none": 1, "shrink": 1 - lost, "break at random": rng.random(len(chances)) > lost}[drop]


def draws_of(rng, kind, chances, repeats):
    if kind == "cached":
        return np.repeat(scores(rng, "binary", chances), repeats, axis=1)
    chances = np.repeat(chances, repeats, axis=1)
    if kind == "heavy-tailed":  # As for seconds or tokens: examples differ 50-fold, and a rare draw is huge.
        return -np.exp(4 * chances) * rng.lognormal(size=chances.shape)
    return scores(rng, kind, chances)


def simulate(
    runs,
    size,
    drop="none",
    amount=0.1,
    *,
    kind="binary",
    metrics=1,
    old=6,
    new=6,
    suites=1,
    added=0,
    **settings,
):
    """The means of what `build` returns. Only the first metric of the first suite drops."""
    rng = np.random.default_rng([size, len(drop), metrics, old, new, suites])

    def suite(drop):
        chances = difficulties(rng, (size + added, 1, metrics))
        after = chances.copy()
        after[-added:, 0, 0] = dropped(rng, chances[-added:, 0, 0], drop, amount)
        return draws_of(rng, kind, chances[:size], old), draws_of(rng, kind, after, new)

    builds = ([suite(drop), *(suite("none") for _ in range(suites - 1))] for _ in range(runs))
    return np.mean([build(one, cached=kind == "cached", **settings) for one in builds], axis=0)


ONE_ROUND = {"old": 1, "new": 1, "automatic": False}
DROPS = ("shrink", "break", "break at random")


def power(runs):
    print_header(
        "examples, drop", "how it is run", *DROPS, "rounds to catch a break", "unchanged: false alarms, calls"
    )
    for size, amount, name, settings in (
        (50, 0.1, "one round", ONE_ROUND),
        (50, 0.1, "`auto`", {}),
        (50, 0.1, "`auto`, 8 metrics", {"metrics": 8}),
        (50, 0.1, "`auto`, `resample: examples`", {"resample": "examples"}),
        (100, 0.1, "one round", ONE_ROUND),
        (100, 0.1, "`auto`", {}),
        (200, 0.05, "one round", ONE_ROUND),
        (200, 0.05, "`auto`", {}),
    ):
        count = runs if (size, settings) == (50, {}) else runs // 3
        caught = [simulate(count // 2, size, drop, amount, **settings) for drop in DROPS]
        alarms, calls, _ = simulate(count, size, **settings)
        shares = (f"{one[0]:.0%}" for one in caught)
        print_row(f"{size}, {amount}", name, *shares, f"{caught[1][1]:.1f}", f"{alarms:.1%}, {calls:.2f}x")


def false_alarms(runs):
    sizes = (5, 10, 20, 50, 200, 1000)
    print_header("scores", *(f"{size} examples" for size in sizes))
    for kind in ("binary", "continuous", "heavy-tailed", "cached"):
        found = (simulate(runs // (2 if size < 1000 else 6), size, kind=kind) for size in sizes)
        print_row(kind, *(f"{alarms:.1%}, {calls:.2f}x" for alarms, calls, _ in found))


def other_shapes(runs):
    print_header("50 pass/fail examples, unless stated", "red", "calls")
    for name, size, drop, settings in (
        ("10 examples and 8 metrics", 10, "none", {"metrics": 8}),
        ("a baseline of one repeat", 50, "none", {"old": 1}),
        ("`max_repeats: 2`", 50, "none", {"old": 2, "new": 2}),
        ("30 examples, `max_repeats: 12`", 30, "none", {"old": 12, "new": 12}),
        ("20 examples like the others are added", 50, "none", {"added": 20}),
        ("an edit draws a fifth of the chances again", 50, "redraw", {}),
        ("the same, with `resample: examples`", 50, "redraw", {"resample": "examples"}),
    ):
        alarms, calls, _ = simulate(runs // 2, size, drop, **settings)
        print_row(name, f"{alarms:.1%}", f"{calls:.2f}x")


def builds(runs):
    print_header(
        "12 suites of 50 examples", "unchanged: red, calls", *(f"{drop} in one suite" for drop in DROPS)
    )
    for name, settings in (("one round", ONE_ROUND), ("`auto`", {})):
        alarms, calls, _ = simulate(runs // 3, 50, suites=12, **settings)
        caught = (f"{simulate(runs // 10, 50, drop, suites=12, **settings)[0]:.0%}" for drop in DROPS)
        print_row(name, f"{alarms:.1%}, {calls:.2f}x", *caught)


def inconclusive(runs):
    sizes = (5, 10, 20, 50)
    print_header("unchanged app", *(f"{size} examples" for size in sizes))
    for kind, (name, settings) in itertools.product(
        ("binary", "continuous"), (("one round", ONE_ROUND), ("`auto`", {}))
    ):
        print_row(
            f"{kind}, {name}",
            *(f"{simulate(runs // 2, size, kind=kind, **settings)[2]:.1%}" for size in sizes),
        )


def broken_by_noise(runs):
    """Exact, from the chance that one example passes every repeat and then none."""
    chances = difficulties(np.random.default_rng(0), 1_000_000)
    print_header("repeats in each run", "50 examples", "200 examples", "200 examples, `max_broken: 2`")
    for repeats in (1, 2, 3, 4, 6):
        one = float(np.mean((chances * (1 - chances)) ** repeats))
        few = (1 - one) ** 200 + 200 * one * (1 - one) ** 199 + 19_900 * one**2 * (1 - one) ** 198
        print_row(repeats, *(f"{1 - spared:.1%}" for spared in ((1 - one) ** 50, (1 - one) ** 200, few)))


def recorded(runs):
    if not DATA.is_dir():
        return
    trials = json.loads((DATA / "runs/tau_bench_gpt4o_airline.json").read_text())
    tau = np.array([t["reward"] for t in sorted(trials, key=lambda t: (t["task_id"], t["trial"]))])
    with (DATA / "runs/gpqa_diamond_scores.csv").open() as file:
        rows = sorted(csv.DictReader(file), key=lambda row: (row["model_id"], row["item_id"], row["epoch"]))
    models = np.array([float(row["score"]) for row in rows]).reshape(2, 198, 5, 1)
    worse, better = sorted(models, key=np.mean)
    tau = tau.reshape(50, 4, 1)

    def splits(draws, old):
        orders = itertools.permutations(range(draws.shape[1]))
        return [
            (draws[:, order[:old]], draws[:, order[old:]])
            for order in orders
            if sorted(order[:old]) == list(order[:old])
        ]

    rng = np.random.default_rng(0)
    pairs = splits(tau, 2) * 25
    cases = {
        "tau-bench, unchanged: 2 trials against the other 2": splits(tau, 2),
        "tau-bench, a quarter of the tasks broken": [
            (a, b * (rng.random((50, 1, 1)) > 0.25)) for a, b in pairs
        ],
        "GPQA, unchanged: 2 repeats against the other 3": [*splits(better, 2), *splits(worse, 2)],
        "GPQA, a real drop of 5.9 points: 5 repeats against 5": [
            (better, worse[:, o]) for o in itertools.permutations(range(5))
        ],
        "GPQA, unchanged, with each question's repeats shuffled": [
            np.split(rng.permuted(model, axis=1), [2], axis=1)
            for model in (better, worse)
            for _ in range(runs // 6)
        ],
    }
    print_header("recorded repeats", "orders", "one round fails", "`auto` fails", "calls")
    for name, orders in cases.items():
        picks = rng.integers(1000, size=len(orders))
        once = np.mean(
            [
                gate(a[:, [pick % a.shape[1]]], b[:, :1], automatic=False)[0]
                for (a, b), pick in zip(orders, picks, strict=True)
            ]
        )
        failed, calls = np.mean([gate(a, b) for a, b in orders], axis=0)
        print_row(name, len(orders), f"{once:.0%}", f"{failed:.0%}", f"{calls:.2f}x")


if __name__ == "__main__":
    RUNS = int(sys.argv[1]) if len(sys.argv) > 1 else 3000
    for table in (power, false_alarms, other_shapes, builds, inconclusive, broken_by_noise, recorded):
        if table.__name__ in sys.argv[2:] or not sys.argv[2:]:
            table(RUNS)
