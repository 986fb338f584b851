"""Tests that are written for LangSmith, DeepEval and ADK are gated by real pytest runs."""

import json
import re
import shutil
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from pytest_potato_eval import Store
from pytest_potato_eval.runner.libraries import listeners
from tests.frameworks.model import Model

HERE = Path(__file__).parent
BASELINE, NOISE, COLLAPSE = {1}, {2}, set(range(1, 10))
"""The orders, of 1 to 10, about which the model is wrong."""

# Should a library try to reach its service after all, that is an error and goes nowhere.
ONLY_LOOPBACK = """
import sys


def refuse(event, args):
    if event == "socket.getaddrinfo" and args[0] != "127.0.0.1":
        raise RuntimeError(f"{args[0]} is not on this machine")


sys.addaudithook(refuse)
"""


class Fallible(Model):
    wrong = frozenset()

    def _reply(self, prompt, order):
        return "Sorry, I cannot help." if order in self.wrong else super()._reply(prompt, order)


class _LangSmith(BaseHTTPRequestHandler):
    """Enough of LangSmith's service for its plugin. One record serves as dataset, project and example."""

    def log_message(self, *args):
        pass

    def do_GET(self):
        self.server.received.append((self.path, self.rfile.read(int(self.headers.get("Content-Length", 0)))))
        ids = dict.fromkeys(["id", "tenant_id", "dataset_id", "reference_dataset_id"], str(uuid.UUID(int=1)))
        record = {**ids, "name": "shop", "created_at": "2026-01-01", "metadata": {"dataset_split": []}}
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps([record] if self.path.startswith("/datasets?") else record).encode())

    do_POST = do_PATCH = do_PUT = do_GET


@pytest.fixture
def run(workspace):
    """A function that runs pytest while the model is wrong about some orders. It returns each metric."""
    shutil.copytree(HERE / "suites", workspace.path, dirs_exist_ok=True)
    workspace.write("pytest.ini", "[pytest]")
    workspace.write("conftest.py", ONLY_LOOPBACK)
    theirs = re.compile("(LANGSMITH|LANGCHAIN|GOOGLE|GEMINI|CONFIDENT)_|.*_proxy$", re.IGNORECASE)
    workspace.env = {name: value for name, value in workspace.env.items() if not theirs.match(name)}

    def run(wrong, *args, **options):
        model.wrong = wrong
        workspace.pytest(*args, "--potato-report=report.json", **options)
        suites = json.loads((workspace.path / "report.json").read_text())["suites"]
        return {(s["name"], m["key"]): m for s in suites for m in s["metrics"] if not m["slice"]}

    with Fallible() as model:
        urls = dict.fromkeys(["SHOP_MODEL_URL", "GOOGLE_GEMINI_BASE_URL"], model.url)
        workspace.env.update(urls, HOME=str(workspace.path), GOOGLE_API_KEY="none")
        yield run
        model.shutdown()


def failed(metrics):
    return {name for name, metric in metrics.items() if not metric["passed"]}


def outputs(workspace, suite):
    experiments = Store(workspace.path / "eval_store").experiments
    run = next(one for one in experiments.list() if one.suite == suite)
    return [result.trials[0].outputs for result in experiments.results(run.id)]


def test_langsmith_feedback_is_gated_with_no_account(run, workspace):
    plugins, off = ["langsmith.pytest_plugin", "anyio.pytest_plugin"], {"LANGSMITH_TEST_TRACKING": "false"}
    first = run(BASELINE, "with_langsmith.py", "--potato-tag=baseline", plugins=plugins, env=off)
    assert first["test_feedback", "correct"]["mean"] == pytest.approx(0.9)
    assert first["test_spellings", "listed"]["mean"] == pytest.approx(0.95)
    assert first["test_spellings", "mood"]["mean"] is None
    assert {"reply": "Yes, number 3 has shipped.", "order": 3} in outputs(workspace, "test_feedback")

    assert run(NOISE, "with_langsmith.py", "-n2", plugins=plugins).keys() == first.keys()
    assert failed(run(COLLAPSE, "with_langsmith.py", plugins=plugins, code=1)) == {
        *((suite, "correct") for suite in ("test_feedback", "test_in_a_thread", "test_on_anyio")),
        *(("test_spellings", key) for key in ("listed", "valued", "edit_distance", "apologies")),
        *(("test_names", key) for key in ("toxicity", "toxicity_free (if higher is better)", "detours")),
        *(("test_names", key) for key in ("latency (LangSmith)", "passed (LangSmith)")),
        ("test_openevals", "exact_match"),
    }


def test_langsmith_in_scenario_functions_and_in_a_test_case(run, workspace):
    log = "t.log_feedback(key='correct', score='Yes' in ask({n}))"
    lines = [
        "import unittest, pytest\nfrom langsmith import testing as t\nfrom shop_app import ask",
        "pytestmark = [pytest.mark.langsmith, pytest.mark.potato_suite(concurrency=4)]",
        *(f"def test_{n}(): {log.format(n=n)}" for n in range(1, 11)),
        "@pytest.mark.potato_suite\nclass TestOrders(unittest.TestCase):",
        *(f"    def test_{n}(self): {log.format(n=n)}" for n in range(1, 11)),
    ]
    workspace.write("orders.py", "\n".join(lines))
    run(BASELINE, "orders.py", "--potato-tag=baseline", plugins=["langsmith.pytest_plugin"])
    worse = run(COLLAPSE, "orders.py", plugins=["langsmith.pytest_plugin"], code=1)
    assert failed(worse) == {("orders", "correct"), ("TestOrders", "correct")}


def test_with_an_account_langsmith_still_gets_each_trial_once(run):
    with ThreadingHTTPServer(("127.0.0.1", 0), _LangSmith) as service:
        service.received = []
        threading.Thread(target=service.serve_forever, args=(0.05,), daemon=True).start()
        env = {
            "LANGSMITH_ENDPOINT": f"http://127.0.0.1:{service.server_port}",
            "LANGSMITH_API_KEY": "a-made-up-key",
            "LANGSMITH_TRACING": "true",
        }
        args = "with_langsmith.py::test_feedback", "--potato-tag=baseline"
        metrics = run(BASELINE, *args, plugins=["langsmith.pytest_plugin"], env=env)
        service.shutdown()
    assert metrics["test_feedback", "correct"]["mean"] == pytest.approx(0.9)
    keys = [json.loads(body)["key"] for path, body in service.received if path == "/feedback"]
    assert (keys.count("correct"), keys.count("pass")) == (20, 20)


def test_a_baseline_without_the_feedback_fails_nothing_even_in_strict_mode(run, workspace):
    workspace.write("as_released.py", f"from {listeners.__name__} import LISTENERS\n\nLISTENERS.clear()")
    args = "with_langsmith.py", "-k", "feedback or names"
    options = {"env": {"LANGSMITH_TEST_TRACKING": "false", "PYTEST_ADDOPTS": "-o pythonpath=."}}
    old = run(BASELINE, *args, "--potato-tag=baseline", "-p", "as_released", **options)
    assert ("test_feedback", "correct") not in old
    assert run(NOISE, *args, "--potato-strict", **options)["test_feedback", "correct"]["verdict"] == "new"


def test_deepeval_scores_are_gated_even_where_every_assert_holds(run, workspace):
    plugins = ["deepeval.plugins.plugin"]
    first = run(BASELINE, "with_deepeval.py", "--potato-tag=baseline", plugins=plugins)
    assert first["test_sync", "Helpful"]["mean"] == pytest.approx(0.87)
    assert "Yes, number 3 has shipped." in outputs(workspace, "test_asserted")

    assert run(NOISE, "with_deepeval.py", plugins=plugins).keys() == first.keys()
    assert failed(run(COLLAPSE, "with_deepeval.py", plugins=plugins, code=1)) == {
        *(("test_asserted", key) for key in ("passed", "Exact Match", "Helpful")),
        *(("test_sync", key) for key in ("Helpful", "Rude")),
        *(("test_evaluate", key) for key in ("Terse succeeded", "Brittle")),
    }


def test_the_adk_example_gates_each_eval_case_and_a_failing_file_hides_no_collapse(run, workspace):
    shutil.copytree(HERE.parents[1] / "examples/adk_agent", workspace.path, dirs_exist_ok=True)
    orders = json.loads((workspace.path / "evals/orders.test.json").read_text())
    cases = orders["eval_cases"]
    workspace.write("evals/steady.test.json", json.dumps({**orders, "eval_cases": cases[-1:]}))
    for name in "ab":
        workspace.write(f"twice/{name}.test.json", json.dumps({**orders, "eval_cases": cases[:2]}))
    files = ["test_shop.py", "with_adk_by_file.py"]

    first = run(BASELINE, *files, "--potato-tag=baseline", code=1)
    assert first["test_shop", "passed"]["mean"] == pytest.approx(0.9)
    assert failed(run(NOISE, *files, code=1)) == {("test_by_folder", "passed")}
    assert failed(run(COLLAPSE, *files, code=1)) == {
        ("test_shop", "passed"),
        ("test_by_file", "eval_cases_passed"),
        ("test_by_folder", "passed"),
    }
