"""pydantic-evals' datasets, as files and as objects, with the real library."""

import json

import pytest
from pydantic import BaseModel
from pydantic_evals import Case, Dataset, evaluators

from pytest_potato_eval import PotatoEvalError, Store, run_suite
from pytest_potato_eval.datasets.example_files import read_dataset

APP = """
    import os
    from dataclasses import dataclass
    from pydantic import BaseModel
    from pydantic_evals import Case, Dataset
    from pydantic_evals.evaluators import Contains, EqualsExpected, Evaluator, IsInstance, MaxDuration

    class Question(BaseModel):
        n: int

    class Reply(BaseModel):
        text: str
        stars: int = 5

    @dataclass
    class Stars(Evaluator):
        def evaluate(self, ctx):
            return {"stars": ctx.output.stars, "mood": "calm"}

    def is_bad(n):
        return n in eval(os.environ.get("BAD", "(0, 1)"))

    def text(n):
        open("called", "w").close()
        return "No idea" if is_bad(n) else f"Order {n}."

    def typed(question):
        return Reply(text=text(question.n))

    def from_json(inputs):
        return typed(Question(**inputs))

    def starred(question):
        return Reply(text="a", stars=2 if is_bad(question.n) else 5)

    def cases(*own):
        return [
            Case(name=f"order {n}", inputs=Question(n=n), expected_output=Reply(text=f"Order {n}."),
                 evaluators=own)
            for n in range(40)
        ]

    OWN = Dataset(name="own", cases=[
        Case(name=f"order {n}", inputs=n, evaluators=[Contains(f" {n}.")]) for n in range(40)
    ])
    SHARED = Dataset[Question, Reply, None](
        name="shared", cases=cases(), evaluators=[IsInstance("Reply"), EqualsExpected(), MaxDuration(1e6)]
    )
    STARRED = Dataset(name="starred", cases=cases(), evaluators=[Stars(), IsInstance("Reply")])
"""


@pytest.fixture
def gates(workspace):
    """Assert that noise passes and a regression fails, and return the metric that regressed."""
    workspace.write("app.py", APP)

    def run(*args, code=0, **env):
        workspace.pytest(*args, "--potato-report=r.json", code=code, env=env)
        return json.loads((workspace.path / "r.json").read_text())["suites"][0]

    def gates(*args):
        run(*args, "--potato-tag", "baseline")
        assert run(*args, BAD="(1, 2, 3)")["baselines"][0]["paired"] == 40
        experiments = Store(workspace.path / "eval_store").experiments
        assert "order 7" in [result.example.id for result in experiments.results(experiments.list()[0].id)]
        metrics = run(*args, BAD="range(16)", code=1)["metrics"]
        return [
            (metric["key"], metric["baseline_mean"]) for metric in metrics if metric["verdict"] == "regressed"
        ]

    return gates


@pytest.mark.parametrize(
    ("dataset", "file", "target"), [("OWN", "a.yaml", "text"), ("SHARED", "a.json", "from_json")]
)
def test_a_file_that_the_library_wrote(workspace, gates, dataset, file, target):
    workspace.run("python", "-c", f"import app; app.{dataset}.to_file({file!r})")
    workspace.write(
        "potato.yaml",
        f"suites: {{s: {{dataset: {file}, target: 'app:{target}', evaluators: [example_checks]}}}}",
    )
    assert gates("potato.yaml") == [("example_checks", 0.95)]


@pytest.mark.parametrize(
    ("settings", "target", "args", "regressed"),
    [
        ("dataset=SHARED", "typed", ["-n2"], ("example_checks", 0.95)),
        (
            "dataset=cases(EqualsExpected()), repeats='auto', max_repeats=2",
            "typed",
            [],
            ("example_checks", 0.95),
        ),
        ("dataset=cases(), evaluators=[EqualsExpected()]", "typed", [], ("EqualsExpected", 0.95)),
        ("dataset=STARRED", "starred", [], ("stars", 4.85)),
    ],
)
def test_objects_in_the_marker(workspace, gates, settings, target, args, regressed):
    workspace.write(
        "test_app.py",
        f"""
        import pytest
        from app import *

        @pytest.mark.potato_suite({settings})
        def test_app(example):
            return {target}(example.inputs)
        """,
    )
    assert gates("test_app.py", *args) == [regressed]


class Question(BaseModel):
    n: int


def squares(*shared):
    cases = [
        Case(name=f"n{n}", inputs=Question(n=n), expected_output=n * n, metadata="easy") for n in range(40)
    ]
    return Dataset(name="squares", cases=cases, evaluators=shared)


def means(verdict):
    return {key: figures.mean for key, figures in verdict.experiment.aggregates.items()}


def test_run_suite(tmp_path):
    def run(wrong, **settings):
        def target(question):
            return -1 if question.n in wrong else question.n**2

        dataset = squares(lambda ctx: ctx.output == ctx.inputs.n**2 and ctx.metadata == "easy")
        return run_suite("squares", root=tmp_path, dataset=dataset, target=target, **settings)

    assert run({0, 1}, tag="baseline")
    assert run({1, 2, 3})
    assert not run(range(16))
    assert not run({0, 1}, evaluators=[{"name": "example_checks", "min_mean": 0.99}])


def test_a_judges_verdict_and_score(tmp_path):
    from pydantic_ai.models.test import TestModel

    model = TestModel(custom_output_args={"reason": "Rude.", "pass": False, "score": 0.75})
    dataset = squares(evaluators.LLMJudge("Is it kind?", model=model, score={"evaluation_name": "kind"}))
    listed = [{"name": "example_checks", "key": "own"}]
    verdict = run_suite("s", root=tmp_path, dataset=dataset, target=str, evaluators=listed)
    assert means(verdict) == {"own": 0, "own.kind": 0.75}


def test_an_edited_evaluator_does_not_look_like_a_regression(tmp_path):
    def run(evaluator, **settings):
        return run_suite("s", root=tmp_path, dataset=squares(evaluator), target=lambda q: q.n, **settings)

    assert run(lambda ctx: ctx.output >= 0, tag="baseline")
    verdict = run(lambda ctx: ctx.output >= 20)
    assert (bool(verdict), means(verdict)) == (True, {"example_checks": 0.5})


def never(inputs):
    raise SystemExit("it was called")


def test_what_needs_spans_is_named_before_any_call(tmp_path):
    dataset = squares(evaluators.HasMatchingSpan({"name_contains": "a"}))
    with pytest.raises(PotatoEvalError, match="HasMatchingSpan reads OpenTelemetry spans"):
        run_suite("s", root=tmp_path, dataset=dataset, target=never)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("IsPolite", r"IsPolite is not one of pydantic-evals' own evaluators. .* In first"),
        ("{LLMJudge: {rubric: Kind, model: test}}", "an example cannot set 'model'"),
        ("{Contains: {valu: a}}", "Contains: TypeError: .*valu"),
        ("{MaxToolCalls: 3}", "reads OpenTelemetry spans"),
    ],
)
def test_what_a_file_cannot_run_is_named_before_any_call(workspace, spec, message):
    workspace.write("a.yaml", f"cases: [{{name: first, inputs: a}}]\nevaluators: [{spec}]")
    with pytest.raises(PotatoEvalError, match=message):
        run_suite("s", root=workspace.path, dataset="a.yaml", target=never, evaluators=["example_checks"])


def test_a_registered_class_runs_from_a_file(workspace):
    registering = """
    from pytest_potato_eval.evaluators import register_evaluator
    register_evaluator("Stars", Stars)
    """
    workspace.write("app.py", APP + registering)
    workspace.write("a.yaml", "cases: [{name: a, inputs: {n: 4}, evaluators: [Stars]}]")
    workspace.write(
        "potato.yaml", "suites: {s: {dataset: a.yaml, target: 'app:from_json', evaluators: [example_checks]}}"
    )
    (suite,) = workspace.cli("run", "s", "--json").json()["suites"]
    assert {metric["key"]: metric["mean"] for metric in suite["metrics"]}["stars"] == 5


def test_report_evaluators_are_named(tmp_path):
    dataset = squares(evaluators.EqualsExpected())
    dataset.report_evaluators.append(evaluators.ConfusionMatrixEvaluator())
    verdict = run_suite("s", root=tmp_path, dataset=dataset, target=lambda question: question.n**2)
    assert "report_evaluators ConfusionMatrixEvaluator are not run" in str(verdict.notes)


def test_the_librarys_own_example(public_data):
    first, *_ = read_dataset(public_data / "datasets/pydantic_evals/time_range_v2.yaml").examples
    names = [check["name"].removeprefix("pydantic_evals.") for check in first.metadata["checks"]]
    assert (first.id, names) == (
        "Single day mention",
        ["IsInstance", "LLMJudge", "ValidateTimeRange", "UserMessageIsConcise"],
    )
