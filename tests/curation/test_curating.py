"""Instances into datasets, and judges against people. The labels are synthetic."""

import pytest

from pytest_potato_eval.curation.instances import add_examples
from pytest_potato_eval.curation.labels import Label, put_labels
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.records import Example
from tests.curation import samples
from tests.curation.samples import TRAJECTORY

GOLD = "/datasets/api/datasets/gold"
WITH_LABELS = {"include_annotations": True}


def label(project, scheme, **votes):
    rows = [
        Label(item, f"w{n}", scheme, value) for item, given in votes.items() for n, value in enumerate(given)
    ]
    put_labels(project.store, rows)


@pytest.fixture
def queued(project):
    examples = [Example(id=name, inputs=name, metadata={"outputs": name.upper()}) for name in "abc"]
    add_examples(project.store, examples, "file")
    label(project, "quality", a=["bad", "bad", "good"], b=["bad", "good"])
    label(project, "stars", a=[1, 2, 5])
    label(project, "comment", a=["Rude."])
    return project


def test_majority_becomes_the_reference(queued, client):
    answer = client.post(f"{GOLD}/import_instances", json=WITH_LABELS)
    assert answer.status_code == 201
    assert (
        answer.json.items()
        >= {"version_id": "v0001", "example_count": 3, "ties": {"quality": 1}, "unlabelled": 1}.items()
    )
    a, b, c = queued.store.examples("gold")
    assert (a.inputs, a.metadata["outputs"]) == ("a", "A")
    assert a.reference_outputs == {"quality": "bad", "stars": 2, "comment": "Rude."}
    assert a.metadata["annotations"]["quality"] == {
        "label": "bad",
        "method": "majority",
        "votes": {"bad": 2, "good": 1},
        "agreement": 0.666667,
        "tie": False,
    }
    assert (b.metadata["annotations"]["quality"]["tie"], c.reference_outputs) == (True, None)
    assert client.post(f"{GOLD}/import_instances", json=WITH_LABELS).json["version_id"] == "v0001"
    assert client.post(f"{GOLD}/import_instances").json["version_id"] == "v0001"


def test_without_annotations_only_the_instances_named_are_taken(queued, client):
    client.post(f"{GOLD}/import_instances", json={"instance_ids": ["b", "a", "b"]})
    assert [(e.id, e.reference_outputs) for e in queued.store.examples("gold")] == [("b", None), ("a", None)]


def test_dawid_skene_learns_from_every_label_who_to_believe(queued, client):
    # Two annotators are right and two always say good, so a vote on a bad instance is a tie.
    votes = {f"x{n}": [quality, quality, "good", "good"] for n, quality in enumerate(["good", "bad"] * 10)}
    label(queued, "quality", **votes, c=["bad", "bad", "good", "good"])
    body = {**WITH_LABELS, "instance_ids": ["c"], "aggregation_method": "dawid_skene"}
    client.post(f"{GOLD}/import_instances", json=body)
    (example,) = queued.store.examples("gold")
    found = example.metadata["annotations"]["quality"]
    assert (example.reference_outputs, found["tie"]) == ({"quality": "bad"}, False)
    assert found["confidence"] > 0.5
    assert found["reliability"]["w0"] > found["reliability"]["w3"]


@pytest.mark.parametrize(
    ("route", "body", "status", "message"),
    [
        ("import_instances", {"instance_ids": ["a", "zz"]}, 404, "no instance 'zz'"),
        ("import_instances", {"instance_ids": []}, 400, "is empty"),
        ("import_instances", {"aggregation_method": "dawid-skene"}, 400, "Did you mean 'dawid_skene'"),
        ("import_instances", {"include_annotations": "no"}, 400, "true or false"),
        ("import_instances", {"ids": ["a"]}, 400, "unknown field"),
        ("import_instances", [], 400, "must be a JSON object"),
        ("import_traces", {}, 400, "no ingested trace"),
    ],
)
@pytest.mark.parametrize("project", ["file"], indirect=True)
def test_a_bad_request_writes_nothing(queued, client, route, body, status, message):
    answer = client.post(f"{GOLD}/{route}", json=body)
    assert (answer.status_code, message in answer.json["error"]) == (status, True)
    assert queued.store.datasets() == []


def test_traces_by_source_keep_a_trajectory_reference_beside_their_labels(queued, client, workspace, command):
    client.post("/api/traces/webhook", json=samples.langsmith() + samples.langfuse())
    command(
        "traces", "import", "gold", workspace.write_jsonl("t.jsonl", samples.langfuse()), "--as-reference"
    )
    label(queued, "quality", t2=["good"])
    assert "Did you mean" in client.post(f"{GOLD}/import_traces", json={"source": "langfus"}).json["error"]
    client.post(f"{GOLD}/import_traces", json={"source": "langfuse", **WITH_LABELS})
    command("traces", "import", "gold", "t.jsonl", "--as-reference")
    (example,) = queued.store.examples("gold")
    assert example.reference_outputs == {"trajectory": TRAJECTORY, "quality": "good"}
    assert client.post(f"{GOLD}/import_traces", json={}).json["example_count"] == 2


def test_another_question_under_the_same_id_is_not_overwritten(queued, client, command):
    queued.store.put_examples("gold", [{"id": "a", "inputs": "mine", "reference_outputs": "r"}])
    (mine,) = queued.store.examples("gold")
    assert "other inputs under the id: a." in command("review", "curate", "gold", "--instance", "a")
    assert client.post(f"{GOLD}/import_instances", json=WITH_LABELS).json["clashes"] == ["a"]
    assert [e if e.id == "a" else e.id for e in queued.store.examples("gold")] == [mine, "b", "c"]


def test_a_corrected_reference_outlasts_another_import_of_its_trace(project, workspace, command):
    path = workspace.write_jsonl("t.jsonl", samples.langfuse())
    command("traces", "import", "gold", path)
    command("traces", "import", "gold", path, "--as-reference")
    assert project.store.examples("gold")[0].reference_outputs == TRAJECTORY
    command("dataset", "update", "gold", "t2", "--reference", "mine")
    command("traces", "import", "gold", path, "--as-reference")
    assert project.store.examples("gold")[0].reference_outputs == "mine"


def test_like_conversations_at_other_times_are_other_traces(project, workspace, command):
    messages = [{"role": "user", "content": "q"}, {"role": "assistant", "content": "a"}]
    logs = [{"messages": messages, "timestamp": f"2026-0{month}-01T00:00:00Z"} for month in (1, 2, 2)]
    command("traces", "import", "gold", workspace.write_jsonl("t.jsonl", logs))
    assert len(project.store.examples("gold")) == 2


def test_the_command_curates_and_new_labels_make_a_new_version(queued, command):
    assert "Tied" in command("review", "curate", "gold", "--labelled", "--tag", "prod")
    label(queued, "quality", b=["bad", "bad"])
    assert "gold@v0002: 2 examples (0 added, 1 changed" in command(
        "review", "curate", "gold", "--instance", "b"
    )
    assert [
        queued.store.examples("gold", ref)[1].reference_outputs["quality"] for ref in ("prod", "latest")
    ] == ["good", "bad"]


JUDGE = """
import os

def answer(inputs):
    return inputs + int(os.environ.get("SHIFT", 0)) * (inputs < 5)

def judge(outputs):
    return None if outputs == 53 else outputs < 30
"""


@pytest.fixture
def judged(configure, workspace, command, monkeypatch):
    """54 outputs in the queue, of which the judge passes those below 30."""
    workspace.write("judged_app.py", JUDGE)
    project = configure(suites={"s": {"target": "judged_app:answer", "evaluators": ["judged_app:judge"]}})
    project.store.put_examples("s", [{"id": f"e{n}", "inputs": n} for n in range(54)])
    command("run", "s", "--tag", "first")
    command("review", "add", "--experiment", "first")
    return project


def test_a_judge_against_the_consensus(judged, command, monkeypatch):
    votes = {f"e{n}": ["good" if n < 20 or 30 <= n < 35 else "bad"] for n in (*range(50), 53)}
    label(judged, "quality", **votes, e50=["good", "bad"])
    found = command("labels", "agreement", "--json")
    assert (found["n"], found["accuracy"], found["kappa"]) == (50, 0.7, pytest.approx(0.4))
    assert found["accuracy_interval"] == pytest.approx([0.5625, 0.8090], abs=1e-4)
    assert found["kappa_interval"] == pytest.approx([0.15, 0.63], abs=0.03)
    assert found["left_out"] == {"unlabelled": 2, "tied": 1, "other_output": 0, "unscored": 1}
    assert [row["example_id"] for row in found["disagreements"]] == [f"e{n}" for n in range(20, 35)]
    assert "false passes  10 of the 25" in command("labels", "agreement")
    assert command("labels", "agreement", "--pass", "bad", "--json")["verdict"] == "disagrees"
    monkeypatch.setenv("SHIFT", "1")
    command("run", "s")
    assert command("labels", "agreement", "--json")["left_out"]["other_output"] == 5


def test_numbers_need_a_pass_mark_and_one_sided_labels_prove_nothing(judged, command):
    label(judged, "stars", **{f"e{n}": [5 if n < 30 else 2] for n in range(50)})
    with pytest.raises(PotatoEvalError, match="--pass-from"):
        command("labels", "agreement")
    assert "well enough to gate on" in command("labels", "agreement", "--pass-from", 4)
    found = command("labels", "agreement", "--pass-from", 1, "--json")
    assert (found["kappa"], found["verdict"]) == (None, "unclear")
    label(judged, "tone", elsewhere=["warm"])
    for args, message in (
        ([], "--scheme: stars, tone"),
        (["--scheme", "tone"], "--pass: warm"),
        (["--scheme", "tone", "--pass", "warm"], "54 with no label"),
        (["--metric", "juge"], "Did you mean 'judge'"),
    ):
        with pytest.raises(PotatoEvalError, match=message):
            command("labels", "agreement", *args)
