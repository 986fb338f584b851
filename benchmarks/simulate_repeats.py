"""What `repeats: auto` catches and costs, and how often noise trips `max_broken`.

Every simulated run goes round by round through `needs_another_round` and `decide`, as a real one does.
Usage: simulate_repeats.py [RUNS]. The recorded repeats come from $POTATO_EVAL_PUBLIC_DATA, if it is there.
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

from pytest_potato_eval.gate import Baseline, ExperimentResults, decide, needs_another_round
from pytest_potato_eval.gate.scores import to_row
from pytest_potato_eval.records import (
    BaselineRef,
    Example,
    ExampleResult,
    Experiment,
    MetricSpec,
    ModelCall,
    Score,
    Trial,
)

DATA = Path(os.environ.get("POTATO_EVAL_PUBLIC_DATA", Path(__file__).parents[2] / "shared/data"))


def results_of(draws, replayed=()):
    """`draws` is indexed by example, repeat and metric.

    The `replayed` examples began with recorded replies.
    """
    return [
        ExampleResult(
            example=Example(id=f"e{n:04}", inputs=0),
            trials=tuple(
                Trial(
                    scores=tuple(Score(key=f"m{m}", score=s) for m, s in enumerate(one)),
                    calls=(ModelCall(draw=f"{n}-{repeat}"),) if n in replayed else (),
                )
                for repeat, one in enumerate(repeats)
            ),
        )
        for n, repeats in enumerate(draws.tolist())
    ]


def gate(old, new, *, automatic=True, replayed=()):
    """Whether the run fails, and the rounds that it took."""
    metrics = tuple(MetricSpec(key=f"m{m}") for m in range(old.shape[2]))
    common = {"suite": "s", "dataset": "d", "dataset_version": "v", "created_at": "", "metrics": metrics}
    stored = results_of(old, replayed)
    before = ExperimentResults(
        Experiment(id="old", repeats=old.shape[1], complete=True, **common), lambda: stored
    )
    refs = (BaselineRef(ref="baseline", experiment_id="old"),)
    experiment = Experiment(id="new", baselines=refs, max_repeats=new.shape[1] * automatic, **common)
    baselines = [Baseline.load(before, "baseline", experiment)]
    for rounds in range(1 if automatic else new.shape[1], new.shape[1] + 1):
        experiment, results = (
            dataclasses.replace(experiment, repeats=rounds),
            results_of(new[:, :rounds], replayed),
        )
        rows = [to_row(result, experiment.policy) for result in results]
        if not needs_another_round(experiment, rows, baselines):
            break
    return decide(ExperimentResults(experiment, lambda: results), baselines, rows).failed, rounds


def simulate(runs, size, drop="none", amount=0.1, *, kind="binary", metrics=1, old=6, new=6, automatic=True):
    """The share of runs that fail, and their mean rounds. Only the first metric drops."""
    rng, outcomes = np.random.default_rng([size, len(drop), metrics, old, new]), []
    for _ in range(runs):
        chances = difficulties(rng, (size, 1, metrics))
        after, lost = chances.copy(), amount / PASS_RATE
        after[:, 0, 0] *= {"none": 1, "shrink": 1 - lost, "break": rng.random(size) > lost}[drop]
        draws = (scores(rng, kind, np.repeat(c, k, axis=1)) for c, k in ((chances, old), (after, new)))
        outcomes.append(gate(*draws, automatic=automatic))
    return np.mean(outcomes, axis=0)


def power(runs):
    print_header(
        "examples, drop",
        "one round: shrink, break",
        "`auto`: shrink, break",
        "rounds taken",
        "unchanged: false alarms, calls",
    )
    for size, amount in ((50, 0.1), (100, 0.1), (200, 0.05)):
        drops = ("shrink", "break")
        once = [simulate(runs // 4, size, drop, amount, old=1, new=1, automatic=False)[0] for drop in drops]
        caught, rounds = zip(*(simulate(runs // 2, size, drop, amount) for drop in drops), strict=True)
        alarms, calls = simulate(runs, size)
        shares = [", ".join(f"{share:.0%}" for share in pair) for pair in (once, caught)]
        print_row(
            f"{size}, {amount}", *shares, f"{rounds[0]:.1f}, {rounds[1]:.1f}", f"{alarms:.1%}, {calls:.2f}x"
        )


def false_alarms(runs):
    print_header(
        "scores", "examples", "metrics", "baseline's repeats", "max_repeats", "false alarms", "calls"
    )
    for kind, size, metrics, old, new in (
        ("binary", 5, 1, 6, 6),
        ("binary", 10, 8, 6, 6),
        ("binary", 50, 1, 1, 6),
        ("binary", 50, 1, 2, 2),
        ("binary", 30, 1, 12, 12),
        ("continuous", 5, 8, 6, 6),
        ("continuous", 50, 1, 6, 6),
    ):
        alarms, calls = simulate(runs, size, kind=kind, metrics=metrics, old=old, new=new)
        print_row(kind, size, metrics, old, new, f"{alarms:.1%}", f"{calls:.2f}x")


def broken_by_noise():
    """Exact, from the chance that one example passes every repeat and then none."""
    chances = difficulties(np.random.default_rng(0), 1_000_000)
    print_header("repeats in each run", "50 examples", "200 examples", "200 examples, `max_broken: 2`")
    for repeats in (1, 2, 3, 4, 6):
        one = float(np.mean((chances * (1 - chances)) ** repeats))
        few = (1 - one) ** 200 + 200 * one * (1 - one) ** 199 + 19_900 * one**2 * (1 - one) ** 198
        print_row(repeats, *(f"{1 - spared:.1%}" for spared in ((1 - one) ** 50, (1 - one) ** 200, few)))


def recorded():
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
            for _ in range(500)
        ],
    }
    print_header("recorded repeats", "orders", "one round fails", "`auto` fails", "calls")
    for name, runs in cases.items():
        picks = rng.integers(1000, size=len(runs))
        once = np.mean(
            [
                gate(a[:, [pick % a.shape[1]]], b[:, :1], automatic=False)[0]
                for (a, b), pick in zip(runs, picks, strict=True)
            ]
        )
        failed, calls = np.mean([gate(a, b) for a, b in runs], axis=0)
        print_row(name, len(runs), f"{once:.0%}", f"{failed:.0%}", f"{calls:.2f}x")


if __name__ == "__main__":
    RUNS = int(sys.argv[1]) if len(sys.argv) > 1 else 4000
    broken_by_noise()
    if DATA.is_dir():
        recorded()
    power(RUNS)
    false_alarms(RUNS // 2)
