"""False alarms of the early stop and the final test together, and how soon a real drop stops a run.

Usage: simulate_early_stop.py [RUNS]. The second table needs the public data (POTATO_EVAL_PUBLIC_DATA).
"""

import json
import os
import sys
from pathlib import Path

import numpy as np
from simulate_gate import DROPS, fails, metrics, print_header, print_row, with_interval

from pytest_potato_eval.stats import DropDetector, Series, early_stop_alpha

DATA = Path(os.environ.get("POTATO_EVAL_PUBLIC_DATA", Path(__file__).parents[2] / "shared/data"))


def stops_at(differences, comparisons):
    detector = DropDetector(alpha=early_stop_alpha(0.95) / comparisons)
    return next((seen for seen, one in enumerate(differences.tolist(), 1) if detector.update(one)), None)


def false_alarms(runs):
    print_header("scores", "examples", "metrics", "stops early", "stops early or fails at the end")
    for number, kind in enumerate(DROPS):
        for size, count in ((50, 1), (50, 8), (200, 8), (1000, 1)):
            rng = np.random.default_rng([number, size, count])
            early = either = 0
            for _ in range(runs):
                run = metrics(rng, kind, size, count)
                stopped = any(stops_at(one, count) for one in run)
                early += stopped
                either += stopped or fails([Series(one) for one in run])
            print_row(kind, size, count, f"{early / runs:.2%}", with_interval(either / runs, runs))


def gsm8k(orders):
    file = DATA / "runs/gsm8k_model_solutions.jsonl"
    if not file.is_file():
        print(f"\nGSM8K skipped: no {file}")
        return
    rows = [json.loads(line) for line in file.read_text(encoding="utf-8").splitlines()]
    drop = [row["175b_finetuning"]["is_correct"] - row["175b_verification"]["is_correct"] for row in rows]
    print_header("gated comparisons", "median stop", "90th percentile", "orders that stop")
    rng = np.random.default_rng(0)
    for comparisons in (1, 3, 8):
        stops = [stops_at(rng.permutation(drop), comparisons) for _ in range(orders)]
        median, late = np.percentile([stop or len(drop) for stop in stops], [50, 90])
        print_row(comparisons, f"{median:.0f}", f"{late:.0f}", f"{sum(map(bool, stops))} of {orders}")


if __name__ == "__main__":
    false_alarms(int(sys.argv[1]) if len(sys.argv) > 1 else 2000)
    gsm8k(1000)
