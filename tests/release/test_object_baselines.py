"""Baselines that the first release recorded from real frameworks' objects, and often scored wrongly.

Each suite of the store `objects-1` is named after what its target returned. Every answer was Lyon.
"""

import json
import shutil
from pathlib import Path

import pytest

from pytest_potato_eval import run_suite

PROJECT = Path(__file__).with_name("stores") / "objects-1"
EVALUATORS = json.loads((PROJECT / "evaluators.json").read_text())


def reply(city):
    return {"role": "assistant", "content": city}


# What an unchanged or a broken app returns today, in a shape that has the suite's output_key.
SHAPES = {
    "pydantic_ai": lambda city: {"output": city},
    "agents": lambda city: {"final_output": city, "messages": [reply(city)]},
    "completion": lambda city: {"choices": [{"message": reply(city)}]},
    "booking": lambda city: {"city": city, "at": "2024-05-08T00:00:00Z"},
    "trace": lambda city: ["look" if city == "Lyon" else "guess"],
}


@pytest.fixture
def gate(tmp_path):
    shutil.copytree(PROJECT, tmp_path, dirs_exist_ok=True)

    def run(suite, city):
        output = SHAPES.get(suite, str)(city)
        return run_suite(
            suite,
            root=tmp_path,
            dataset="booking.jsonl" if suite == "booking" else "lyon.jsonl",
            target=lambda inputs: output,
            evaluators=EVALUATORS[suite],
            baseline="baseline",
        )

    return run


@pytest.mark.parametrize("suite", sorted(set(EVALUATORS) - {"http"}))
def test_an_unchanged_app_passes_and_a_broken_one_fails(gate, suite):
    unchanged = gate(suite, "Lyon")
    assert unchanged.passed
    assert {(metric.n, metric.delta) for metric in unchanged.metrics} == {(6, 0)}
    assert "regressed" in [metric.verdict for metric in gate(suite, "Nice").metrics]


def test_a_baseline_that_kept_nothing_of_the_answer_names_the_type(gate):
    (metric,) = gate("http", "Lyon").metrics
    assert metric.verdict == "not_comparable"
    assert "Response" in metric.failures[0]


@pytest.mark.parametrize(
    ("old", "new", "edited"),
    [
        ("import uuid", "import uuid  # A comment.", []),
        ("text.strip()", "text.lower()", ["is_right"]),
        ("<= length", "<= length + 9", ["is_within"]),
        ("text[0] ==", "text[0].lower() ==", ["StartsRight"]),
    ],
)
def test_an_evaluator_that_was_edited_since_cannot_be_compared(workspace, old, new, edited):
    shutil.copytree(PROJECT.with_name("checks-1"), workspace.path, dirs_exist_ok=True)
    workspace.write("replies.py", (workspace.path / "replies.py").read_text().replace(old, new))
    (suite,) = workspace.cli("run", "replies", "--json", code=int(bool(edited))).json()["suites"]
    failed = {metric["key"]: metric["failures"][0] for metric in suite["metrics"] if metric["delta"] != 0}
    assert list(failed) == edited
    assert all("the evaluator changed" in failure for failure in failed.values())


def test_what_a_fixture_does_to_an_evaluator_is_not_an_edit(workspace):
    shutil.copytree(PROJECT.with_name("checks-1"), workspace.path, dirs_exist_ok=True)
    workspace.write(
        "test_it.py",
        """
        import pytest, replies

        judge = replies.StartsRight()

        @pytest.fixture(scope="session", autouse=True)
        def server():
            judge.url = "http://127.0.0.1/judge"

        @pytest.mark.potato_suite(name="replies", dataset="replies.jsonl", evaluators=[judge])
        def test_it(example):
            return replies.answer(example.inputs)
        """,
    )
    workspace.write("potato.yaml", "{}")
    assert "6 paired" in workspace.pytest("--potato-baseline", "baseline").stdout
