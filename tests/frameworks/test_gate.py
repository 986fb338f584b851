"""Every target is gated by real pytest runs. A run holds many suites, and tests read its report."""

import json
import multiprocessing
from pathlib import Path

import pytest

from pytest_potato_eval import Store
from tests.frameworks.catalog import TASKS
from tests.frameworks.shop import SECRETS, answer, calls, question, record
from tests.workspace import Workspace

# The runs are forked from one process, which imports the frameworks once for them all.
multiprocessing.set_forkserver_preload(
    [
        *("pytest", "agents", "anthropic", "dspy", "google.genai", "langchain.agents", "langchain_openai"),
        *("litellm", "llama_index.core", "openai.resources", "pydantic_ai.models.openai"),
        "google.adk.evaluation.local_eval_service",  # For test_other_libraries.py.
    ]
)

ORDERS = (1, 2, 3)
# Three examples that all get worse are a regression at this confidence.
GATE = {"confidence": 0.7, "correction": "none"}
SCHEMA = {"type": "object", "properties": {"status": {"const": "shipped"}}, "required": ["order", "status"]}
LARGEST_EXAMPLE = 8000

JSON_EVALUATORS = {"json_valid": {}, "json_match": {}, "json_schema_match": {"schema": SCHEMA}}
EVALUATORS = {
    "text": {"exact_match": {}, "contains": {"substring": "shipped"}},
    "json": JSON_EVALUATORS,
    "record": JSON_EVALUATORS,
    "tools": {"trajectory_match": {}, "tool_use": {}},
}
CHANGED_PARAMS = {
    "exact_match": {"case_sensitive": False},
    "contains": {"case_sensitive": False},
    "json_valid": {"allow_fences": True},
    "json_match": {"ignore": ["order"]},
    "json_schema_match": {"schema": {**SCHEMA, "required": ["status"]}},
    "trajectory_match": {"mode": "unordered"},
    "tool_use": {"args_match_mode": "exact"},
}
SUITES = {f"{name.replace(':', '.')}.{task}": (name, task) for name, tasks in TASKS.items() for task in tasks}
# Two of the four runs take only each target's first task, to save time.
FIRST_SUITES = [suite for suite, (name, task) in SUITES.items() if task == TASKS[name][0]]
each_suite = pytest.mark.parametrize("suite", SUITES)
each_target = pytest.mark.parametrize("suite", FIRST_SUITES)


def example(task, order):
    as_json = {"question": f"Has order {order} shipped? Reply as JSON."}
    inputs, reference = {
        "text": (question(order), answer(order)),
        "json": (as_json, record(order)),
        "record": (question(order), record(order)),
        "tools": ({**question(order), "tools": True}, calls(order)),
    }[task]
    return {"id": f"order-{order}", "inputs": inputs, "reference_outputs": reference}


def settings(name, task, changes):
    evaluators = [
        {"name": evaluator, "params": params | changes.get(evaluator, {})}
        for evaluator, params in EVALUATORS[task].items()
    ]
    target = f"tests.frameworks.apps.{name}"
    return {"dataset": f"{task}.jsonl", "target": target, "evaluators": evaluators, "gate": GATE}


class Run:
    """One pytest run over many suites."""

    def __init__(self, workspace, names, changes, *args):
        suites = {suite: settings(*SUITES[suite], changes) for suite in names}
        workspace.write("potato.yaml", json.dumps({"suites": suites}))
        self.ran = workspace.pytest(
            "potato.yaml", "-q", "--tb=no", "--potato-report=report.json", *args, code=None
        )
        assert self.ran.code in (0, 1), self.ran.text[-6000:]
        report = json.loads((workspace.path / "report.json").read_text())
        self.suites = {suite["name"]: suite for suite in report["suites"]}
        self.store = workspace.path / "eval_store"

    def figures(self, suite, *fields):
        return {metric["key"]: tuple(map(metric.get, fields)) for metric in self.suites[suite]["metrics"]}

    def trial(self, suite):
        return next(Store(self.store).experiments.results(self.suites[suite]["experiment_id"])).trials[0]

    def explain(self, suite):
        trial = self.trial(suite)
        reasons = {score.error.message if score.error else score.comment for score in trial.scores}
        return f"{sorted(reasons)} {self.suites[suite]['problems']}"

    def files(self, suite):
        folder = self.store / "experiments" / self.suites[suite]["experiment_id"]
        return [path for path in folder.iterdir() if path.is_file()]


@pytest.fixture(scope="module")
def project(server, tmp_path_factory):
    workspace = Workspace(tmp_path_factory.mktemp("shop"))
    workspace.write("pytest.ini", f'[pytest]\npythonpath = "{Path(__file__).parents[2]}"\n')
    for task in EVALUATORS:
        workspace.write_jsonl(f"{task}.jsonl", [example(task, order) for order in ORDERS])
    return workspace


@pytest.fixture(scope="module")
def healthy(project, server):
    server.broken = False
    return Run(project, SUITES, {}, "--potato-tag=baseline")


@pytest.fixture(scope="module")
def broken(project, server, healthy):
    server.broken = True
    return Run(project, FIRST_SUITES, {})


@pytest.fixture(scope="module")
def rescored(project, server, healthy):
    server.broken = False
    return Run(project, FIRST_SUITES, CHANGED_PARAMS)


@pytest.fixture(scope="module")
def rescored_and_broken(project, server, healthy):
    server.broken = True
    return Run(project, SUITES, CHANGED_PARAMS)


def every_metric(suite, figures):
    return dict.fromkeys(EVALUATORS[SUITES[suite][1]], figures)


def assert_regressed(run, suite):
    expected = every_metric(suite, (1.0, 0.0, 0, "regressed"))
    if SUITES[suite][1] == "record":  # A wrong record is still valid JSON.
        expected["json_valid"] = (1.0, 1.0, 0, "no_change")
    assert run.figures(suite, "baseline_mean", "mean", "errors", "verdict") == expected, run.explain(suite)
    assert not run.suites[suite]["passed"]


@each_suite
def test_a_healthy_app_scores_one(healthy, suite):
    expected = every_metric(suite, (1.0, len(ORDERS), 0))
    assert healthy.figures(suite, "mean", "scored", "errors") == expected, healthy.explain(suite)
    assert healthy.suites[suite]["passed"]


@each_target
def test_a_broken_app_regresses(broken, suite):
    assert_regressed(broken, suite)


@each_target
def test_an_unchanged_app_passes_against_a_rescored_baseline(rescored, suite):
    expected = every_metric(suite, (1.0, 1.0, len(ORDERS), "no_change"))
    assert rescored.figures(suite, "baseline_mean", "mean", "n", "verdict") == expected, rescored.explain(
        suite
    )
    assert rescored.suites[suite]["passed"]


@each_suite
def test_a_broken_app_regresses_against_a_rescored_baseline(rescored_and_broken, suite):
    assert_regressed(rescored_and_broken, suite)


def test_the_exit_codes_follow_the_gates(healthy, broken, rescored, rescored_and_broken):
    assert [run.ran.code for run in (healthy, broken, rescored, rescored_and_broken)] == [0, 1, 0, 1]


def secrets_in(paths):
    stored = b"".join(path.read_bytes() for path in paths)
    return [name for name, secret in SECRETS.items() if secret.encode() in stored]


@each_suite
def test_what_is_stored_is_small_and_holds_no_secret(healthy, rescored_and_broken, suite):
    assert healthy.trial(suite).outputs is not None, healthy.explain(suite)
    assert secrets_in(healthy.files(suite) + rescored_and_broken.files(suite)) == []
    assert max(path.stat().st_size for path in healthy.files(suite)) < LARGEST_EXAMPLE * len(ORDERS)


def test_no_other_file_or_message_holds_a_secret(project, healthy, broken, rescored, rescored_and_broken):
    assert secrets_in(path for path in project.path.rglob("*") if path.is_file()) == []
    printed = "".join(run.ran.text for run in (healthy, broken, rescored, rescored_and_broken))
    assert [name for name, secret in SECRETS.items() if secret in printed] == []
