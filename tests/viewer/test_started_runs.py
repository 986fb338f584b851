"""Runs that the overview's form starts."""

import threading
import time

import pytest

from pytest_potato_eval.evaluators import registry
from pytest_potato_eval.viewer.state import MAX_RUNNING
from tests.viewer.fixtures import AS_BROWSER
from tests.viewer.runs import API, broken


def start(client, **fields):
    return client.post(
        "/runs", data={"dataset": "quiz", "evaluators": "contains", **fields}, headers=AS_BROWSER
    )


def finish(client, started):
    """The id of the experiment, once its run has ended."""
    assert started.status_code == 303, started.text
    while client.get(started.location).json["running"]:
        time.sleep(0.01)
    return started.location.rpartition("/")[2]


def test_outputs_come_from_the_chosen_run_else_the_dataset_else_the_newest_run(runs, client):
    def scored(**fields):
        run = runs.store.experiments.get(finish(client, start(client, **fields)))
        return run.aggregates["contains"].mean, run.aggregates["contains"].errors, run.metadata

    worse, newest = runs.run(broken), runs.run()
    assert scored() == (1, 0, {})
    assert scored(outputs_from=worse) == (0.6, 0, {"outputs_from": worse})
    runs.store.update_examples("quiz", [{"id": e.id, "metadata": {}} for e in runs.store.examples("quiz")])
    runs.store.update_examples("quiz", [{"id": "q00", "inputs": "another question"}])
    assert scored() == (1, 1, {"outputs_from": newest})


def test_the_form_s_parameters_reach_the_evaluator(runs, client):
    calls = [{"name": "a", "args": {}}, {"name": "b", "args": {}}]
    row = {"inputs": 1, "reference_outputs": calls, "metadata": {"outputs": calls[::-1]}}
    runs.store.put_examples("agent", [row])
    fields = {"choice:trajectory_match:mode": "unordered", "params:trajectory_match": '{"key": "tools"}'}
    run = finish(client, start(client, dataset="agent", evaluators="trajectory_match", **fields))
    assert runs.store.experiments.get(run).aggregates["tools"].mean == 1


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"evaluators": []}, "Choose at least one evaluator"),
        ({"evaluators": "mine:check"}, "there is no evaluator"),
        ({"params:contains": "[]"}, "must be a JSON object"),
        ({"evaluators": "llm_judge", "params:llm_judge": '{"model": "x"}'}, "cannot be set in a request"),
    ],
)
def test_a_refused_form_comes_back_as_it_was_filled_in(runs, client, fields, words):
    response = start(client, name="my run", **fields)
    assert (response.status_code, words in response.text) == (400, True)
    assert 'value="my run"' in response.text


def test_slow_runs_cannot_take_every_thread(runs, client, monkeypatch):
    release = threading.Event()
    monkeypatch.setitem(registry._registered, "waits", lambda outputs: release.wait(120))
    try:
        started = [start(client, evaluators="waits", splits="train") for _ in range(MAX_RUNNING)]
        assert client.get("/").text.count("is running") == MAX_RUNNING
        refused = client.post(f"{API}/experiments/run", json={"dataset": "quiz", "evaluators": ["contains"]})
        assert refused.status_code == 409
    finally:
        release.set()
    saved = {finish(client, response) for response in started}
    assert saved == {run.id for run in runs.store.experiments.list() if run.complete}


def test_a_run_that_cannot_be_saved_says_why(runs, client):
    (runs.store.path / "experiments").write_text("in the way")
    page = client.get(f"/runs/{finish(client, start(client))}", headers=AS_BROWSER).text
    assert "The run was not saved" in page
    assert "experiments" in page
