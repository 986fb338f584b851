import itertools
import json

import numpy as np
import pytest

from pytest_potato_eval.stats import DropDetector, Series, compare, early_stop_alpha, pass_hat_k


@pytest.fixture(scope="module")
def gsm8k(public_data):
    with (public_data / "runs/gsm8k_model_solutions.jsonl").open(encoding="utf-8") as lines:
        rows = [json.loads(line) for line in lines]
    return lambda before, after: [row[after]["is_correct"] - row[before]["is_correct"] for row in rows]


@pytest.fixture(scope="module")
def tau_bench(public_data):
    """Rewards, with a row for each task and a column for each trial."""
    rewards = np.full((50, 4), np.nan)
    for run in json.loads((public_data / "runs/tau_bench_gpt4o_airline.json").read_bytes()):
        rewards[run["task_id"], run["trial"]] = run["reward"]
    return rewards


@pytest.mark.parametrize(
    ("before", "after", "delta", "interval"),
    [
        ("175b_verification", "175b_finetuning", -0.2153, (-0.244, -0.187)),
        ("6b_verification", "175b_finetuning", -0.0432, (-0.071, -0.014)),
        ("175b_finetuning", "175b_verification", 0.2153, (0.187, 0.244)),
    ],
)
def test_gsm8k_changes(gsm8k, before, after, delta, interval):
    (found,) = compare([Series(gsm8k(before, after))])
    assert found.significant
    assert found.delta == pytest.approx(delta, abs=0.00005)
    assert (found.ci_low, found.ci_high) == pytest.approx(interval, abs=0.003)


def test_the_large_gsm8k_drop_stops_early(gsm8k):
    differences = gsm8k("175b_verification", "175b_finetuning")
    rng = np.random.default_rng(0)
    stops = []
    for _ in range(101):
        detector = DropDetector(alpha=early_stop_alpha(0.95))
        shuffled = rng.permutation(differences).tolist()
        stops.append(next(seen for seen, one in enumerate(shuffled, 1) if detector.update(one)))
    assert np.median(stops) <= 130


def test_tau_bench_trials_differ_only_by_noise(tau_bench):
    for before, after in itertools.permutations(tau_bench.T, 2):
        assert (after < before).sum() >= 5
        assert not compare([Series(after - before)])[0].significant


def test_tau_bench_published_pass_hat_k(tau_bench):
    figures = pass_hat_k(tau_bench.sum(axis=1).astype(int).tolist(), [4] * 50)
    assert figures == pytest.approx([0.420, 0.273, 0.220, 0.200], abs=0.0005)
