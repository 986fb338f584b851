"""Real model runs whose answers are known, through real pytest runs."""

import itertools
import json

import pytest

from tests.quiz import Quiz
from tests.workspace import Workspace

GSM8K = """
import os

def solve(inputs, example):
    return example.metadata[os.environ["SYSTEM"]]

def final_answer(outputs, reference_outputs):
    return number(outputs) == number(reference_outputs)

def number(solution):
    return solution.rpartition("A:")[2].replace(",", "").strip()
"""
TAU = """
import os

def play(inputs, example, repeat):
    return example.metadata["rewards"][int(os.environ.get("TRIAL", repeat))]

def reward(outputs):
    return outputs
"""
SYSTEMS = ("175b_verification", "175b_finetuning", "6b_verification")


def project(folder, rows, code, target, evaluator):
    quiz = Quiz(Workspace(folder), count=1)
    quiz.add_dataset("public", rows)
    quiz.workspace.write("app.py", code)
    quiz.configure(dataset="public", target=f"app:{target}", evaluators=[f"app:{evaluator}"])
    return quiz


@pytest.fixture(scope="module")
def gsm8k(public_data, tmp_path_factory):
    lines = (public_data / "runs/gsm8k_model_solutions.jsonl").read_text(encoding="utf-8").splitlines()
    rows = [
        {
            "id": f"p{n}",
            "inputs": problem["question"],
            "reference_outputs": problem["ground_truth"],
            "metadata": {system: problem[system]["solution"] for system in SYSTEMS},
        }
        for n, problem in enumerate(map(json.loads, lines))
    ]
    quiz = project(tmp_path_factory.mktemp("gsm8k"), rows, GSM8K, "solve", "final_answer")
    for system in SYSTEMS:
        quiz.workspace.cli("run", "public", "--tag", system, env={"SYSTEM": system})
    return quiz


@pytest.mark.parametrize(
    ("baseline", "candidate", "delta", "interval", "verdict"),
    [
        ("175b_verification", "175b_finetuning", -0.2153, (-0.244, -0.187), "regressed"),
        ("6b_verification", "175b_finetuning", -0.0432, (-0.071, -0.014), "regressed"),
        ("175b_finetuning", "175b_verification", 0.2153, (0.187, 0.244), "improved"),
    ],
)
def test_gsm8k(gsm8k, baseline, candidate, delta, interval, verdict):
    found = []
    for workers in ([], ["-n2"]):
        args = ["--potato-dataset", "public", "--potato-baseline", baseline, "-q", *workers]
        gsm8k.plain_pytest(*args, SYSTEM=candidate, code=int(verdict == "regressed"))
        found.append(gsm8k.metric("final_answer"))
    metric = found[0]
    assert found[1] == metric
    assert (metric["n"], metric["verdict"], metric["delta"]) == (
        1319,
        verdict,
        pytest.approx(delta, abs=5e-5),
    )
    assert (metric["ci_low"], metric["ci_high"]) == pytest.approx(interval, abs=0.003)


def test_gsm8k_stops_early(gsm8k):
    args = [
        "--potato-dataset",
        "public",
        "--potato-baseline",
        "175b_verification",
        "--potato-early-stop",
        "-q",
    ]
    gsm8k.plain_pytest(*args, SYSTEM="175b_finetuning", code=1)
    assert (gsm8k.suite["stopped_early"], gsm8k.suite["example_count"] < 300) == (True, True)


@pytest.fixture(scope="module")
def tau(public_data, tmp_path_factory):
    runs = json.loads((public_data / "runs/tau_bench_gpt4o_airline.json").read_text(encoding="utf-8"))
    rewards = {}
    for run in sorted(runs, key=lambda run: run["trial"]):
        rewards.setdefault(run["task_id"], []).append(run["reward"])
    rows = [
        {"id": f"task{task}", "inputs": task, "metadata": {"rewards": found}}
        for task, found in rewards.items()
    ]
    quiz = project(tmp_path_factory.mktemp("tau"), rows, TAU, "play", "reward")
    for trial in range(4):
        quiz.workspace.cli("run", "public", "--tag", f"trial{trial}", env={"TRIAL": str(trial)})
    return quiz


@pytest.mark.parametrize(("baseline", "candidate"), list(itertools.permutations(range(4), 2)))
def test_tau_bench_trials_are_noise(tau, baseline, candidate):
    tau.plain_pytest(
        "--potato-dataset", "public", "--potato-baseline", f"trial{baseline}", TRIAL=str(candidate)
    )
    metric = tau.metric("reward")
    assert (metric["verdict"], metric["n"]) == ("no_change", 50)
    assert 5 <= metric["worse"] <= 10


def test_tau_bench_pass_k(tau):
    ran = tau.plain_pytest("--potato-dataset", "public", "--potato-repeats", "4")
    assert "pass^1 0.420, pass^2 0.273, pass^3 0.220, pass^4 0.200" in ran.stdout
