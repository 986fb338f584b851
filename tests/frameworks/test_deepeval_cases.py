"""DeepEval's documented style: test cases that hold the app's answers, built at import and parametrized."""

import json
import shutil
from pathlib import Path

import pytest

from pytest_potato_eval import Store
from tests.workspace import Workspace

RELEASED = Path(__file__).parents[1] / "release/stores/deepeval-1"
TAG = ("--potato-tag", "baseline")


@pytest.fixture
def project(tmp_path):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    return Workspace(tmp_path)


def run(project, wrong, *args, code=0):
    project.pytest("--potato-report=report.json", *args, code=code, env={"WRONG": wrong})
    (suite,) = json.loads((project.path / "report.json").read_text())["suites"]
    return suite


def test_cases_pair_by_their_question_and_the_answer_is_the_output(project):
    shutil.rmtree(project.path / "eval_store")
    first = run(project, "0 6", *TAG, "--potato-repeats=auto")
    result = next(iter(Store(project.path / "eval_store").experiments.results(first["experiment_id"])))
    assert result.trials[0].outputs.startswith("No idea")
    assert "No idea" not in json.dumps(result.example.to_json())

    noise = run(project, "1 8", "--potato-repeats=auto", "-n2")  # Each worker has answers of its own.
    assert (noise["baselines"][0]["paired"], noise["problems"]) == (40, [])
    assert run(project, "0 17", "--potato-repeats=auto", code=1)["metrics"][0]["worse"] == 11


def test_a_released_baseline_pairs_by_the_question_too(project):
    suite = run(project, "1 7")
    assert suite["baselines"][0]["paired"] == 40
    assert not any("have changed" in note for note in suite["notes"])
    assert run(project, "0 17", code=1)["metrics"][0]["worse"] == 11


def test_repeats_of_answers_that_subtests_take_from_a_global_are_no_new_draws(project):
    shutil.rmtree(project.path / "eval_store")
    source = (project.path / "sums.py").read_text().partition("@pytest.mark.parametrize")[0]
    loop = """def test_all(subtests):
    for case in CASES:
        with subtests.test(case.input):
            assert_test(case, [PatternMatchMetric(pattern="It is .*")], run_async=False)
"""
    project.write("sums.py", source + loop)
    run(project, "0 6", *TAG, "--potato-repeats=4")
    run(project, "0 8", "--potato-repeats=4")
    run(project, "0 17", "--potato-repeats=4", code=1)
