"""A matrix through each door, and the table that sets its combinations side by side."""

import pytest

from pytest_potato_eval import PotatoEvalError, run_suite
from pytest_potato_eval.config.loading import expand

APP = """
from pytest_potato_eval import TargetResult

def answer(inputs, model, example, prompt="v1", repeat=None):
    n = inputs["n"]
    assert example.inputs == inputs and repeat == 0
    if model == "broken" and n < 20:
        raise RuntimeError("rate limit")
    wrong = {"small": 20, "close": 6}.get(model, 0)
    cost = None if model == "small" and n == 3 else 0.01
    return TargetResult(outputs="no" if n < wrong else str(2 * n), cost=cost)

def several(outputs):
    return {"is_short": len(outputs) < 9}
"""


def configure(quiz, models, **settings):
    quiz.workspace.write("models.py", APP)
    matrix = {"model": models, "prompt": ["v1"]}
    quiz.configure(**{"target": "models:answer", "evaluators": ["exact_match"], "matrix": matrix, **settings})


def rows(quiz):
    (table,) = quiz.report["side_by_side"]
    return {run["suite"][5:-4]: run for run in table["runs"]}


def standings(quiz, key="exact_match"):
    return {name: run["metrics"][key]["standing"] for name, run in rows(quiz).items()}


def test_each_combination_has_its_own_baseline_and_the_table_fails_nothing(quiz, workers):
    configure(quiz, ["small", "large"])
    quiz.run("--tag", "baseline")
    ran = quiz.pytest(*workers, "--potato-report=report.md", "--potato-report=report.html")
    assert {suite["name"]: suite["baseline_id"] for suite in quiz.report["suites"]} == {
        name: quiz.tagged(suite=name) for name in ("quiz[small-v1]", "quiz[large-v1]")
    }
    assert standings(quiz) == {"small": "worse", "large": "best"}
    assert (rows(quiz)["small"]["cost"], rows(quiz)["large"]["cost"]) == (None, pytest.approx(0.01))
    for text in (ran.stdout, *((quiz.path / f"report.{end}").read_text() for end in ("md", "html"))):
        assert "unknown" in text.partition(": side by side")[2]


def test_choosing_combinations(quiz):
    configure(quiz, ["small", "large"])
    quiz.pytest("-k", "small")
    assert (quiz.suite["name"], "side_by_side" in quiz.report) == ("quiz[small-v1]", False)
    ran = quiz.workspace.cli("run", "quiz[large-v1]", "--json")
    assert [suite["name"] for suite in ran.json()["suites"]] == ["quiz[large-v1]"]
    quiz.add_dataset("other", [{"inputs": {"n": 30}, "reference_outputs": "60"}])
    configure(quiz, ["small", "large"], dataset="other")
    assert len(quiz.workspace.cli("run", "quiz", "--json").json()["suites"]) == 2
    with pytest.raises(PotatoEvalError, match=r"Name one combination: quiz\[small-v1\]"):
        run_suite("quiz", root=quiz.path)
    script = "from pytest_potato_eval import run_suite; assert run_suite('quiz[small-v1]').passed"
    quiz.workspace.run("python", "-c", script)


def test_errors_do_not_flatter_and_every_pair_counts_in_the_correction(quiz):
    configure(quiz, ["close", "large"])
    quiz.run()
    assert standings(quiz)["close"] == "worse"
    configure(quiz, ["close", "large", "broken", "small"])
    quiz.run(code=1)
    assert standings(quiz) == {"close": "unclear", "large": "best", "broken": "worse", "small": "worse"}
    broken = rows(quiz)["broken"]
    assert (broken["metrics"]["exact_match"]["value"], broken["errors"]) == (0.5, 20)
    assert broken["cost"] == pytest.approx(0.01)
    configure(quiz, ["large", "broken"], evaluators=["exact_match", "models:several"])
    ran = quiz.run(code=1)
    assert {key: metric["value"] for key, metric in rows(quiz)["broken"]["metrics"].items()} == {
        "exact_match": 0.5,
        "is_short": 0.5,
    }
    assert ran.stdout.count("met a rate limit") == 1


def test_shards_get_their_table_when_merged(quiz):
    configure(quiz, ["small", "large"], evaluators=["f1"])
    for shard in ("1/2", "2/2"):
        quiz.run("--shard", shard)
        assert "side_by_side" not in quiz.report
    quiz.workspace.cli("experiment", "merge", "--report", "report.json")
    assert standings(quiz, "f1") == {"small": "worse", "large": "best"}


def test_compare_gates_every_later_run_and_shows_them_all(quiz):
    configure(quiz, ["large", "same", "small"])
    quiz.run()
    ids = [suite["experiment_id"] for suite in quiz.report["suites"]]
    quiz.workspace.cli("experiment", "compare", *ids, "--report", "report.json", code=1)
    assert standings(quiz) == {"large": "best", "same": "best", "small": "worse"}
    assert "side_by_side" not in quiz.workspace.cli("experiment", "compare", *ids[:2], "--json").json()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"matrix": {"model": ["a b", "a_b"]}}, "two suites would be called 'quiz[a_b]'"),
        ({"matrix": {"model": [{"a": 1}]}}, "cannot be part of a suite's name"),
        ({"matrix": {"model": ["a"], "repeat": [1]}}, "the run itself passes `repeat`"),
        ({"matrix": {"modle": ["a"]}}, "cannot be called with the inputs and modle"),
    ],
)
def test_a_matrix_that_cannot_work_is_refused(quiz, settings, message):
    configure(quiz, [], **settings)
    assert message in quiz.pytest(code=4).text


def test_a_marker_is_pointed_to_parametrize(quiz):
    quiz.workspace.write(
        "test_it.py",
        """
        import pytest

        @pytest.mark.potato_suite(dataset="quiz", evaluators=["exact_match"], matrix={"model": ["a"]})
        def test_it(example): ...
        """,
    )
    assert "use pytest.mark.parametrize" in quiz.plain_pytest(code=4).text


def test_a_combination_that_recheck_writes_back_keeps_its_name():
    once = expand({"quiz": {"matrix": {"model": ["org/a b", None], "heat": [0.5]}}}, "potato.yaml")
    assert list(once) == ["quiz[org/a_b-0.5]", "quiz[null-0.5]"]
    assert expand(once, "potato.yaml") == once
