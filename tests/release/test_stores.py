"""Stores that a release wrote, which every later release must open whole. Never rewrite them."""

import json
import shutil
from pathlib import Path

import pytest

from pytest_potato_eval.pipeline.baselines import compare
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.viewer import create_app

STORES = Path(__file__).with_name("stores")


@pytest.fixture(params=["file-1", "sqlite-1"])
def project(request, workspace):
    shutil.copytree(STORES / "project", workspace.path, dirs_exist_ok=True)
    shutil.copytree(STORES / request.param, workspace.path / "eval_store")
    with (workspace.path / "potato.yaml").open("a") as config:
        config.write(f"datasets: {{storage: {request.param.partition('-')[0]}}}\n")
    return Project.at(workspace.path)


def test_datasets_and_experiments(project):
    store = project.store
    versions = store.dataset("capitals").versions
    assert [(v.version_id, v.example_count, v.tags) for v in versions] == [
        ("v0001", 4, ("prod",)),
        ("v0002", 3, ()),
    ]
    assert [e.reference_outputs for e in store.examples("capitals")] == ["Lima", "Nairobi", "Reykjavík"]

    later, baseline = store.experiments.list()
    assert store.experiments.tags() == {baseline.id: ["baseline"]}
    peru, _, iceland, japan = store.experiments.results(baseline.id)
    assert [(trial.outputs, trial.tokens) for trial in iceland.trials] == [("Reykjavík", 7)] * 2
    assert (peru.mean("exact_match"), peru.mean("is_short")) == (0, None)
    assert japan.trials[0].error.message == "KeyError: 'Japan'"
    metric = compare(store, later).metrics[0]
    assert (metric.key, metric.baseline_mean, metric.mean, metric.errors) == ("contains", 0.5, 0.5, 2)


def test_the_baseline_still_gates_and_its_evaluators_count_as_unchanged(project, workspace):
    (suite,) = workspace.cli("run", "capitals", "--json").json()["suites"]
    assert suite["baselines"][0]["paired"] == 4
    assert {metric["delta"] for metric in suite["metrics"] if metric["slice"] is None} == {0}
    assert not any(result.rescored for result in project.store.experiments.results(suite["experiment_id"]))


def test_labels_traces_votes_metrics_and_proposals(project):
    client = create_app(project, api_key="key").test_client()

    def get(path):
        return client.get(path, headers={"X-API-Key": "key"}).json

    status = get("/admin/eval/status")
    assert (status["annotation"]["instances"], status["annotation"]["labels"]) == (4, 4)
    assert status["assignment"]["paused"] is True
    assert [annotator["annotator"] for annotator in get("/admin/api/annotators")["annotators"]] == [
        "a",
        "b",
        "c",
    ]
    assert client.post("/datasets/api/datasets/t/import_traces", json={}, headers={"X-API-Key": "key"}).json[
        "added"
    ]
    assert project.store.examples("t")[0].metadata["errors"] == ["timeout"]
    assert get("/admin/arena/api/leaderboard")["entrants"][0]["strength"] == pytest.approx(0.75)
    assert "Accuracy: The city is right." in get("/admin/api/induced-metrics")["rubric"]
    assert "+Answer in one word." in get("/datasets/api/proposals")[0]["diff"]


@pytest.mark.parametrize("kind", ["file", "sqlite"])
def test_a_store_with_the_optional_fields_opens_whole_and_still_gates(workspace, kind):
    shutil.copytree(STORES / "optional-1", workspace.path, dirs_exist_ok=True)
    (workspace.path / kind).rename(workspace.path / "eval_store")
    with (workspace.path / "potato.yaml").open("a") as config:
        config.write(f"datasets: {{storage: {kind}}}\n")
    experiments = Project.at(workspace.path).store.experiments
    small = experiments.tagged("triage[small]", "baseline")
    assert (small.max_repeats, small.policy.rule_out, small.policy.max_broken) == (2, 0.9, 0)
    assert [(spent.model, spent.calls, spent.tokens) for spent in small.spending] == [("small", 22, 2332)]
    assert (small.aggregates["tokens"].mean, small.aggregates["is_short"].n) == (110.5, 11)
    first, *_, last = experiments.results(small.id)
    assert (first.trials[0].calls[0].input_tokens, last.trials[0].error.outage) == (100, True)
    assert sum("rescored" in run.provenance for run in experiments.list("chat")) == 1

    for env, passes in (({}, True), ({"BROKEN": "1"}, False)):
        options = ("--potato-baseline", "baseline", "--potato-report=report.json")
        workspace.pytest("potato.yaml", "plain.py", *options, env=env, code=int(not passes))
        suites = json.loads((workspace.path / "report.json").read_text())["suites"]
        assert [suite["passed"] for suite in suites] == [passes] * 4
