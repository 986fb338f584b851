"""The examples in the manual's pages on evaluators."""

import doctest
import json
import re
from pathlib import Path

import pytest

from pytest_potato_eval.evaluators import registry
from tests.evaluators.test_registry import install_plugin
from tests.llm.server import KEY, Status

DOCS = Path(__file__).parents[2] / "docs"
APP = """
def answer(question):
    lookup = {"role": "assistant", "tool_calls": [{"name": "policy", "args": {}}]}
    return {"answer": "Within 30 days.", "messages": [lookup], "context": ["Refunds: 30 days."]}
"""


def block(page, language):
    return re.search(rf"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)[1]


@pytest.mark.parametrize("page", ["evaluators.md", "judges.md", "outputs.md"])
def test_the_sessions(page, monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    failed, attempted = doctest.testfile(str(DOCS / page), module_relative=False, encoding="utf-8")
    assert attempted
    assert not failed


def test_every_evaluator_has_an_example():
    sessions, suite = (DOCS / "evaluators.md").read_text("utf-8"), block("judges.md", "yaml")
    for name, (_, cls) in registry.BUILTINS.items():
        assert re.search(rf">>> .*{cls}\(", sessions) or f"name: {name}\n" in suite, name


def test_the_plugin(workspace):
    install_plugin(workspace, block("hooks.md", "python"))
    assert "limit=50" in workspace.cli("evaluators", "brief").stdout


def agreeable(schema):
    """The answer of a model that likes everything."""
    if "enum" in schema:
        return "yes"
    if schema["type"] == "object":
        return {name: agreeable(rule) for name, rule in schema["properties"].items()}
    if schema["type"] == "array":
        return [agreeable(schema["items"])]
    return {"string": "fine", "boolean": True, "number": 1, "integer": 1}[schema["type"]]


def test_the_suite_of_judges_through_pytest(workspace, server):
    config = block("judges.md", "yaml").replace("{model:", f"{{base_url: '{server.url}/v1', model:")
    assert server.url in config
    workspace.write("potato.yaml", config)
    workspace.write("my_app.py", APP)
    workspace.write_jsonl("support.jsonl", [{"id": "refund", "inputs": "How long do I have?"}])
    workspace.cli("dataset", "import", "support", "support.jsonl")
    command = ("--potato-dataset", "support", "--potato-report=report.json", "--junitxml=junit.xml", "-l")

    assert "OPENAI_API_KEY" in workspace.pytest(*command, code=4).text
    workspace.env["OPENAI_API_KEY"] = KEY

    server.script(Status(401, f"Incorrect API key: {KEY}"))
    server.default = lambda request: agreeable(request.body["response_format"]["json_schema"]["schema"])
    failed = workspace.pytest(*command, code=1)
    assert "401" in failed.text
    assert KEY not in failed.text
    assert not [f for f in workspace.path.rglob("*") if f.is_file() and KEY.encode() in f.read_bytes()]
    assert len(server.requests) == 10

    workspace.pytest(*command)
    assert len(server.requests) == 11, "only the call that failed is paid for again"
    (suite,) = json.loads((workspace.path / "report.json").read_bytes())["suites"]
    assert [metric["mean"] for metric in suite["metrics"]] == [1] * 7
