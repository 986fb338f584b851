"""Automation rules and pruning, through the command and the server. The traces are synthetic."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml

from pytest_potato_eval.curation.queue import Queue
from pytest_potato_eval.curation.trace_rules import stored_outcomes
from pytest_potato_eval.datasets import select
from pytest_potato_eval.pipeline.project import Project
from tests.curation.samples import langsmith

CHECKS = """
import pathlib

def polite(outputs):
    if pathlib.Path("down").exists():
        raise RuntimeError("the judge is down")
    with open("calls", "a") as file:
        file.write("x")
    return "please" in outputs[-1]["content"]
"""
KEEP = {"type": "add_to_dataset", "dataset": "failures"}
ERRORS = {"name": "errors", "when": {"field": "status", "equals": "error"}, "actions": [KEEP]}
SCORE = {"name": "score", "actions": [{"type": "run_evaluator", "evaluator": "checks:polite"}]}
RUDE = {
    "name": "rude",
    "when": [{"field": "scores.polite", "lt": 1}],
    "actions": [KEEP, {"type": "add_to_queue"}],
}


def log(name, *turns, **fields):
    texts = ("Where is my order?", *(turns or ["Wait, please."]))
    roles = ("user", "assistant")
    return {
        "id": name,
        "messages": [{"role": roles[n % 2], "content": t} for n, t in enumerate(texts)],
        **fields,
    }


def set_up(workspace, *rules, storage="file", **more):
    workspace.write("checks.py", CHECKS)
    settings = {"datasets": {"storage": storage}, "automation": {"rules": list(rules), **more}}
    workspace.write("potato.yaml", yaml.safe_dump(settings))
    return Project.at(workspace.path)


def deliver(workspace, *logs, code=0):
    workspace.write_jsonl("logs.jsonl", logs)
    workspace.cli("review", "add", "logs.jsonl")
    return workspace.cli("traces", "automate", code=code).text


def settled(served):
    for _ in range(300):
        if not (status := served.call("GET", "/admin/automation/status")[1])["pending"]:
            return status
        time.sleep(0.1)
    raise AssertionError(status)


@pytest.mark.parametrize("storage", ["file", "sqlite"])
def test_a_score_feeds_a_later_rule_and_nothing_is_done_twice(workspace, storage):
    project = set_up(workspace, ERRORS, SCORE, RUDE, storage=storage)
    for _ in range(2):
        deliver(workspace, log("fine"), log("broken", error="timeout"), log("rude", "No."))
    examples = project.store.examples("failures")
    assert [(e.id, e.reference_outputs) for e in examples] == [("broken", None), ("rude", None)]
    assert select(examples, filters=["harvestRule=combined"]) == examples
    assert len(project.store.dataset("failures").versions) == 1
    assert (workspace.path / "calls").read_text() == "xxx"
    assert [one.id for one in Queue(project).instances] == ["rude", "broken", "fine"]

    project.store.delete_examples("failures", ["rude"])
    deliver(workspace, log("broken", "Wait, please.", "Well?", "Now, please.", error="timeout"))
    deliver(workspace, log("rude", "No.", "Why?", "No."))
    assert [len(e.metadata["outputs"]) for e in project.store.examples("failures")] == [4]

    workspace.write("labels.csv", "item,worker,label\nfine,synthetic,good\n")
    workspace.cli("labels", "import", "labels.csv")
    assert "Removed 0" in workspace.cli("traces", "prune", "--older-than=1").text
    assert "Would remove 2" in workspace.cli("traces", "prune", "--older-than=0", "--dry-run").text
    assert "Removed 2" in workspace.cli("traces", "prune", "--older-than=0").text
    assert [one.id for one in Queue(project).instances] == ["fine"]
    assert {row["trace_id"] for row in stored_outcomes(project.store)} == {"fine"}


def test_a_failed_action_stops_no_other_and_is_tried_again(workspace):
    project = set_up(workspace, SCORE, RUDE, ERRORS)
    down = workspace.write("down", "")
    text = deliver(workspace, log("rude", "No."), log("broken", error="timeout"), code=4)
    assert "the judge is down" in text
    assert "scores.polite, which no trace has had" in text
    down.unlink()
    assert "Warning" not in workspace.cli("traces", "automate").text
    assert [example.id for example in project.store.examples("failures")] == ["broken", "rude"]


def test_conditions_and_sampling(workspace):
    tests = {
        "in": {"field": "id", "in": ["1", "2"]},
        "contains": {"field": "errors", "contains": "TIME"},
        "exists": {"field": "errors", "exists": True},
        "absent": {"field": "latency", "exists": False},
        "all": [{"field": "latency", "gt": 3, "lte": 6}, {"field": "latency", "gte": 5}],
    }
    queue = {"actions": [{"type": "add_to_queue"}]}
    rules = [{"name": name, "when": when, **queue} for name, when in tests.items()]
    project = set_up(workspace, *rules, *({"name": name, "sample_rate": 0.25, **queue} for name in "ab"))
    deliver(workspace, log("0", error="A timeout"), *(log(str(n), latency=n) for n in range(1, 100)))
    fired = {}
    for row in stored_outcomes(project.store):
        fired.setdefault(row["rule"], []).append(int(row["trace_id"]))
    first, second = fired.pop("a"), fired.pop("b")
    assert fired == {"in": [1, 2], "contains": [0], "exists": [0], "absent": [0], "all": [5, 6]}
    assert 12 < len(first) < 38
    assert first != second


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"when": {"field": "latncy", "gt": 1}}, "Did you mean 'latency'?"),
        ({"when": {"field": "status", "equals": "failed"}}, "can never hold"),
        ({"actions": [{"type": "add_to_dataset"}]}, "needs `dataset`"),
        ({"actions": [{"type": "run_evaluator", "evaluator": "json_vald"}]}, "Did you mean 'json_valid'?"),
        ({"actions": [{"type": "add_to_que"}]}, "Did you mean 'add_to_queue'?"),
    ],
)
def test_a_mistake_in_a_rule_is_named(workspace, change, message):
    workspace.write("potato.yaml", yaml.safe_dump({"automation": {"rules": [ERRORS | change]}}))
    assert message in workspace.cli("traces", "automate", code=4).text


def test_a_concurrent_burst_and_a_crash_make_one_version(workspace, serve):
    set_up(workspace, ERRORS, SCORE, settle_seconds=600)
    served = serve()
    logs = [log(str(n % 10), error="timeout") for n in range(20)]
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(lambda one: served.call("POST", "/api/traces/webhook", one)[0], logs)) == {200}
    served.process.kill()
    project = set_up(workspace, ERRORS, SCORE, settle_seconds=0.2)
    served = serve()
    assert [rule["fired"] for rule in settled(served)["rules"]] == [10, 10]
    assert [version.example_count for version in project.store.dataset("failures").versions] == [10]
    served.call("POST", "/api/traces/webhook", [*logs, log("new")])
    settled(served)
    answer = served.call("GET", "/admin/automation/outcomes?rule=score&limit=1")[1]
    assert (answer["total"], [row["trace_id"] for row in answer["outcomes"]]) == (11, ["new"])
    assert (workspace.path / "calls").read_text() == "x" * 11


def test_a_new_rule_leaves_earlier_traces_alone_until_asked(workspace, client):
    client.post("/api/traces/webhook", json=log("earlier", error="timeout"))
    set_up(workspace, ERRORS)
    assert "No rule had anything to do" in workspace.cli("traces", "automate").text
    assert "add_to_dataset failures on 1 trace" in workspace.cli("traces", "automate", "--all").text


def test_a_trace_in_two_batches_is_acted_on_once_it_is_whole(workspace, serve):
    project = set_up(workspace, ERRORS, settle_seconds=0.1)
    served = serve()
    runs = langsmith("split", error="down")
    children = [run for run in runs if run.get("parent_run_id")]
    served.call("POST", "/api/traces/langsmith", children)
    time.sleep(0.5)
    assert project.store.datasets() == []
    served.call("POST", "/api/traces/langsmith", [run for run in runs if run not in children])
    settled(served)
    assert [example.metadata["spans"] for example in project.store.examples("failures")] == [4]
