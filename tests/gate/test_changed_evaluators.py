"""An edit to an evaluator neither hides a drop nor invents one, and a guess about it never passes a run."""

import random

import pytest

from pytest_potato_eval import Store

APP = """
import os

def answer(inputs):
    n = inputs["n"]
    if n < 20 and os.environ.get("BROKEN"):
        return "no idea"
    return f"{2 * n}" + ("" if n < 20 else "!")
"""
CHECK = "def check(outputs, reference_outputs):\n    {}\n"
USES_HELPER = CHECK.format("return helpers.norm(outputs) == reference_outputs")

# Each has a file, a form of it that fails outputs that end in "!", a form that passes them, and other files.
EDITS = {
    "helper": (
        "helpers.py",
        "def norm(text): return text",
        "def norm(text): return text.rstrip('!')",
        {"checks.py": f"import helpers\n{USES_HELPER}"},
    ),
    "helper imported late": (
        "helpers.py",
        "def norm(text): return text",
        "def norm(text): return text.rstrip('!')",
        {"checks.py": CHECK.format("from helpers import norm; return norm(outputs) == reference_outputs")},
    ),
    "file read at import": (
        "marks.txt",
        "?",
        "?!",
        {
            "checks.py": "MARKS = open('marks.txt').read()\n"
            + CHECK.format("return outputs.rstrip(MARKS) == reference_outputs")
        },
    ),
    "pydantic field": (
        "shape.py",
        "import pydantic, typing\nclass Reply(pydantic.BaseModel):\n    mark: typing.Literal['']",
        "import pydantic, typing\nclass Reply(pydantic.BaseModel):\n    mark: str",
        {
            "checks.py": "from shape import Reply\n"
            "def check(outputs, reference_outputs):\n"
            "    try: Reply(mark=outputs.lstrip('0123456789'))\n"
            "    except ValueError: return False\n"
            "    return outputs.startswith(reference_outputs)"
        },
    ),
}


@pytest.fixture
def project(quiz):
    quiz.workspace.write("app.py", APP)
    quiz.configure(evaluators=["checks:check"])
    return quiz


def edit(quiz, name, text):
    quiz.workspace.write(name, text)
    for cached in quiz.path.glob("__pycache__/*"):  # Python would not notice an edit within one second.
        cached.unlink()


@pytest.mark.parametrize(("file", "strict", "lenient", "others"), EDITS.values(), ids=EDITS)
def test_an_edit_anywhere_in_reach_is_noticed(project, file, strict, lenient, others):
    for name, text in {**others, file: strict}.items():
        edit(project, name, text)
    project.baseline()
    edit(project, file, lenient)
    project.run(code=1, BROKEN="1")
    assert (project.metric("check")["baseline_mean"], project.metric("check")["verdict"]) == (1, "regressed")

    project.baseline()
    edit(project, file, strict)
    project.run()
    assert (project.metric("check")["baseline_mean"], project.metric("check")["mean"]) == (0.5, 0.5)


UNSEEN = "import os\n" + CHECK.format("return outputs.rstrip(os.environ['MARKS']) == reference_outputs")


def test_identical_outputs_that_score_differently_fail_until_the_version_says_why(project, workers):
    edit(project, "checks.py", UNSEEN)
    project.baseline(MARKS="?")
    project.pytest(*workers, code=1, MARKS="!", BROKEN="1")
    metric = project.metric("check")
    assert (metric["delta"], metric["verdict"]) == (0, "not_comparable")
    assert all(word in metric["failures"][0] for word in ("check", "20 outputs", "`version`"))

    project.configure(evaluators=[{"name": "checks:check", "version": "2"}])
    project.pytest(*workers, code=1, MARKS="!", BROKEN="1")
    assert project.metric("check")["verdict"] == "regressed"
    project.baseline(MARKS="!")
    project.configure(evaluators=[{"name": "checks:check", "version": "3"}])
    project.pytest(*workers, MARKS="?")


LIVE_APP = """
import os, pathlib

def answer(inputs):
    if inputs["n"] >= int(os.environ.get("BROKEN", 0)):
        pathlib.Path(f"done-{inputs['n']}").touch()
    return "done"
"""
LIVE_CHECK = """
import pathlib

def check(outputs, inputs):
    file = pathlib.Path(f"done-{inputs['n']}")
    return outputs == "done" and file.exists()
"""


@pytest.mark.parametrize("broken", ["20", "40"])
@pytest.mark.parametrize(
    ("edited", "before", "after"),
    [(False, None, None), (True, None, None), (True, "1", "1"), (True, "1", "2"), (False, None, "1")],
)
def test_an_evaluator_of_live_state_cannot_pass_a_broken_app(project, broken, edited, before, after):
    def set_up(version, check):
        edit(project, "checks.py", check)
        project.configure(evaluators=[{"name": "checks:check", **({"version": version} if version else {})}])
        for file in project.path.glob("done-*"):
            file.unlink()

    edit(project, "app.py", LIVE_APP)
    set_up(before, LIVE_CHECK)
    project.baseline()
    check = LIVE_CHECK.replace("exists", "is_file") if edited else LIVE_CHECK
    set_up(after, check)
    project.run(code=1, BROKEN=broken)
    assert project.metric("check")["baseline_mean"] == 1
    set_up(after, check)
    project.run()


def test_running_again_on_the_state_that_a_broken_app_left_does_not_pass(project):
    edit(
        project,
        "app.py",
        LIVE_APP.replace(
            "    return", "    else:\n        pathlib.Path(f\"done-{inputs['n']}\").unlink(True)\n    return"
        ),
    )
    edit(project, "checks.py", LIVE_CHECK)
    project.baseline()
    edit(project, "checks.py", LIVE_CHECK.replace("exists", "is_file"))
    for others in ([], [], [{"name": "latency", "gate": False}]):
        project.configure(evaluators=[{"name": "checks:check", "version": "2"}, *others])
        project.run(code=1, BROKEN="20")
        assert project.metric("check")["baseline_mean"] == 1
    project.run()


def test_one_error_of_a_judge_is_not_remembered_as_a_side_effect(lab):
    errors = []

    def judge(outputs, least):
        if errors:
            raise errors.pop()
        return outputs >= least

    scores = [n % 2 for n in range(40)]
    lab.baseline(scores, evaluators=[{"name": judge, "params": {"least": 0}, "version": "1"}])
    stricter = [{"name": judge, "params": {"least": 1}, "version": "2"}]
    errors.append(ConnectionError())
    assert not lab.run(scores, evaluators=stricter)
    assert lab.run(scores, evaluators=stricter)


def test_the_same_version_overrules_an_edit(project):
    project.configure(evaluators=[{"name": "checks:check", "version": 1}])
    edit(project, "checks.py", CHECK.format("return outputs == reference_outputs"))
    project.baseline()
    edit(project, "checks.py", CHECK.format("return reference_outputs == outputs"))
    project.run()
    assert not any(
        result.rescored for result in project.store.experiments.results(project.suite["experiment_id"])
    )


def test_a_value_that_differs_between_workers_does_not_fail_the_run(project):
    edit(
        project,
        "checks.py",
        """
        import os, time

        class Check:
            def __init__(self):
                self.created, self.process = time.time(), os.getpid()

            def __call__(self, outputs, reference_outputs):
                return outputs == reference_outputs

        check = Check()
        """,
    )
    project.pytest("-n2", "--potato-tag", "baseline")
    project.pytest("-n2")


def test_metadata_that_the_evaluator_reads_is_noticed(lab):
    def is_enough(outputs, example):
        return outputs >= example.metadata["least"]

    def require(least):
        rows = [row.to_json() for row in Store(lab.path / "eval_store").examples("lab")]
        lab.store.update_examples("lab", [{**row, "metadata": {"least": least}} for row in rows])

    lab.fill(40, least=lambda n: 5)
    lab.baseline([3] * 20 + [7] * 20, evaluators=[is_enough])
    require(2)
    assert lab.run([3] * 20 + [0] * 20, evaluators=[is_enough]).metrics[0].verdict == "regressed"
    require(9)
    (stricter,) = lab.run([3] * 20 + [7] * 20, evaluators=[is_enough]).metrics
    assert (stricter.baseline_mean, stricter.delta, stricter.verdict) == (0, 0, "inconclusive")


def test_a_judge_is_asked_again_when_its_prompt_file_or_its_version_changes(project):
    edit(
        project,
        "test_judged.py",
        """
        import os, pytest
        from pytest_potato_eval.evaluators import LLMJudge

        RULE = open("rule.txt").read()

        def model(prompt):
            return {"reasoning": "r", "pass": RULE + open("late.txt").read() == "ok"}

        judge = {"name": LLMJudge("Good?", llm_fn=model), "version": os.environ["VERSION"]}

        @pytest.mark.potato_suite(dataset="quiz", evaluators=[judge])
        def test_it(example):
            return "same"
        """,
    )
    means = []
    for rule, late, version in [("ok", "", "1"), ("no", "", "1"), ("ok", "!", "2")]:
        edit(project, "rule.txt", rule)
        edit(project, "late.txt", late)
        project.plain_pytest("test_judged.py", VERSION=version, code=int(bool(means)))
        means.append(project.metric("llm_judge")["mean"])
    assert means == [1, 0, 0]


def test_a_noisy_judge_fails_an_unchanged_suite_no_more_often_than_with_a_version(lab):
    noise = random.Random()

    def judge(outputs):
        return noise.random() < 0.7

    def failures(**version):
        noise.seed(0)
        failed = []
        for _ in range(20):
            for tag in ("baseline", None):
                outputs = ["same" if n % 2 else f"{noise.random()}" for n in range(40)]
                verdict = lab.run(
                    outputs, {"name": judge, **version}, tag=tag, baseline="none" if tag else ()
                )
            failed.append(verdict.failed)
        return failed

    assert failures() == failures(version="1")
