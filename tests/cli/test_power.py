import random

from pytest_potato_eval import run_suite


def noisy_run(quiz, seed, **options):
    rng = random.Random(seed)
    return run_suite(
        "quiz",
        root=quiz.path,
        target=str,
        evaluators=[{"name": lambda: rng.random() < 0.9, "key": "ok"}],
        **options,
    )


def test_it_agrees_with_the_verdict_and_asks_more_for_a_smaller_drop(quiz):
    noisy_run(quiz, 1, repeats=3, tag="baseline")
    detectable = noisy_run(quiz, 2, repeats=3).metrics[0].detectable_drop
    (same,) = quiz.workspace.cli("power", "--drop", detectable * 1.001, "--json").json()["metrics"]
    (half,) = quiz.workspace.cli("power", "quiz", "--drop", detectable / 2, "--json").json()["metrics"]
    assert (same["key"], same["pairs"], same["examples"]) == ("ok", 40, 40)
    assert half["examples"] > 80
    assert half["repeats"] is None or half["repeats"] > same["repeats"]


def test_one_run_cannot_show_noise(quiz):
    noisy_run(quiz, 1)
    assert "noise is measured between two runs" in quiz.workspace.cli("power", code=4).stderr


def test_planning_with_no_runs(workspace):
    (need,) = workspace.cli("power", "--drop", "0.05", "--flip-rate", "0.2", "--json").json()["metrics"]
    # The normal approximation: (1.96 + 0.84)^2 x (0.2 + 0.05) / 0.05^2.
    assert abs(need["examples"] - 784) < 40
    assert str(need["examples"]) in workspace.cli("power", "--flip-rate", "0.2").stdout
