"""A project that the second release left keeps its verdicts, and a new one never meets `compat`."""

import json
import shutil
from pathlib import Path

import pytest

from pytest_potato_eval.pipeline.project import Project

STORES = Path(__file__).with_name("stores")
PROJECT = STORES / "second-1"
BROKEN = {"BROKEN": "1"}
LIST_IMPORTS = {"PYTHONPROFILEIMPORTTIME": "1"}


@pytest.fixture(params=["file", "sqlite"])
def store(request, workspace):
    shutil.copytree(PROJECT, workspace.path, dirs_exist_ok=True)
    (workspace.path / request.param).rename(workspace.path / "eval_store")
    with (workspace.path / "potato.yaml").open("a") as config:
        config.write(f"datasets: {{storage: {request.param}}}\n")
    return Project.at(workspace.path).store


def test_it_opens_whole(store):
    assert [(v.version_id, v.example_count, v.tags) for v in store.dataset("trips").versions] == [
        ("v0001", 6, ("prod",))
    ]
    runs = {run.suite: run for run in store.experiments.list()}
    assert {suite: list(run.aggregates) for suite, run in runs.items()} == {
        "booking": ["exact_match", "is_booked"],
        "replies": ["example_checks", "style", "is_sentence", "is_short"],
        "quiz": ["contains"],
        "test_reply": ["passed", "words"],
    }
    assert store.experiments.tags() == {run.id: ["baseline"] for run in runs.values()}
    assert {run.written_by for run in runs.values()} == {None}
    results = {suite: list(store.experiments.results(run.id)) for suite, run in runs.items()}
    assert [result.example for result in results["booking"]] == store.examples("trips")
    assert [(trial.outputs, trial.output_type) for trial in results["booking"][0].trials] == [
        ({"city": "Lima", "at": "2024-05-08T09:30:00"}, "travel.Booking")
    ] * runs["booking"].max_repeats
    assert [result.mean("is_sentence") for result in results["replies"]] == [1] * 6
    assert [result.mean("words") for result in results["test_reply"]] == [3] * 6


def test_an_unchanged_app_passes_with_nothing_scored_again_and_a_broken_one_fails(store, workspace):
    def gate(**options):
        workspace.pytest("potato.yaml", "marked.py", "--potato-report=report.json", **options)
        return json.loads((workspace.path / "report.json").read_text())["suites"]

    unchanged = gate()
    assert [suite["baselines"][0]["paired"] for suite in unchanged] == [6] * 4
    for suite in unchanged:
        assert {metric["delta"] for metric in suite["metrics"]} == {0}
        assert not any(result.rescored for result in store.experiments.results(suite["experiment_id"]))
    assert [suite["metrics"][0]["verdict"] for suite in gate(env=BROKEN, code=1)] == ["regressed"] * 4


def make_the_only_run(workspace, *command):
    """Tag the experiment that the command makes, and prune every run that an earlier release wrote."""
    (suite,) = workspace.cli(*command, "--baseline", "none", "--tag", "baseline", "--json").json()["suites"]
    experiments = Project.at(workspace.path).store.experiments
    for run in experiments.list():
        if run.suite != suite["name"]:
            experiments.untag(run.suite, "baseline")
    workspace.cli("experiment", "prune", "--keep", "0")
    assert [run.id for run in experiments.list()] == [suite["experiment_id"]]


@pytest.mark.parametrize("command", [("run", "quiz"), ("experiment", "rescore", "quiz@baseline")])
def test_the_earlier_reading_outlives_the_runs_that_began_it(store, workspace, command):
    make_the_only_run(workspace, *command)
    assert "was read as an earlier release" in workspace.cli("run", "quiz").stdout
    assert "regressed" in workspace.cli("run", "quiz", env=BROKEN, code=1).stdout


def test_a_rescore_of_the_first_releases_objects_can_be_scored_again(workspace):
    def configure(evaluator):
        suite = f"dataset: lyon.jsonl, target: 'app:answer', evaluators: [{evaluator}]"
        workspace.write("potato.yaml", f"suites: {{prediction: {{{suite}}}}}")

    shutil.copytree(STORES / "objects-1", workspace.path, dirs_exist_ok=True)
    workspace.write("app.py", "def answer(inputs):\n    return 'Lyon'")
    configure("contains")
    make_the_only_run(workspace, "experiment", "rescore", "prediction@baseline")
    configure("exact_match")
    (suite,) = workspace.cli("run", "prediction", "--json").json()["suites"]
    assert [(metric["baseline_mean"], metric["delta"]) for metric in suite["metrics"]] == [(1, 0)]


def test_a_new_project_neither_loads_compat_nor_hears_of_an_earlier_release(workspace):
    def loads_compat(run, *args, env=(), code=0):
        ran = run(*args, env={**LIST_IMPORTS, **dict(env)}, code=code)
        assert "pytest_potato_eval.datasets" in ran.stderr
        assert "release" not in ran.stdout
        return "pytest_potato_eval.compat" in ran.stderr

    shutil.copytree(PROJECT, workspace.path, dirs_exist_ok=True)
    workspace.write_jsonl("quiz.jsonl", [{"question": "Lima", "answer": "no", "gold": "Lima"}])
    workspace.write_jsonl("trips.jsonl", [{"question": city, "answer": city} for city in "abcdef"])
    cli, every_suite = workspace.cli, ("-s", "potato.yaml", "marked.py")
    assert not loads_compat(cli, "dataset", "import", "trips", "trips.jsonl")
    for _ in range(2):
        assert not loads_compat(cli, "dataset", "import", "theirs", "promptfoo.yaml")
    assert not loads_compat(workspace.pytest, *every_suite, "--potato-tag", "baseline")
    assert not loads_compat(cli, "experiment", "rescore", "replies@baseline")
    assert not loads_compat(cli, "run", "replies")
    assert not loads_compat(workspace.pytest, *every_suite, "--potato-report=a.html", env=BROKEN, code=1)
    assert loads_compat(cli, "dataset", "import", "old", "promptfoo.yaml", "--reading", "earlier")
