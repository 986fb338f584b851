"""The review queue and the process API. The labels are synthetic."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from pytest_potato_eval.curation import annotation_status, queue
from pytest_potato_eval.curation.instances import add_examples
from pytest_potato_eval.curation.labels import Label, put_labels, stored_labels
from pytest_potato_eval.errors import ConflictError, PotatoEvalError
from pytest_potato_eval.records import Example
from tests.curation.samples import TRAJECTORY, langsmith
from tests.viewer.fixtures import AS_BROWSER

GOOD = {"quality": "good"}


def fill(project, *names):
    add_examples(project.store, [Example(id=name, inputs=name) for name in names], "file")


def work(project, annotator):
    done = []
    while item := queue.assign(project, annotator):
        queue.save(project, annotator, item, GOOD)
        done.append(item)
    return done


@pytest.fixture
def clock(monkeypatch):
    def set_to(time):
        monkeypatch.setattr(queue, "now", lambda: f"2026-01-01T{time}.000+00:00")

    set_to("00:00:00")
    return set_to


def test_the_highest_priority_comes_first(configure, workspace, command):
    project = configure(triage={"slower_than": 10, "score_below": {"helpful": 0.5}})
    runs = (
        langsmith("fine")
        + langsmith("slow", seconds=30)
        + langsmith("poor", score=0)
        + langsmith("broken", error="x")
    )
    command("review", "add", workspace.write_jsonl("runs.jsonl", runs))
    command("review", "add", workspace.write("q.csv", "id,text,Triage priority\nlast,Why?,-1\nfirst,How?,9"))
    assert work(project, "w") == ["first", "broken", "poor", "slow", "fine", "last"]


def test_an_instance_goes_to_as_many_annotators_as_wanted(project):
    fill(project, "a", "b")
    assert [queue.assign(project, name) for name in ("w1", "w2", "w1", "w3", "w4", "w5")] == [*"aaabb", None]
    assert [work(project, name) for name in ("w1", "w2", "w3", "w4", "w5")] == [
        ["a"],
        ["a"],
        ["b"],
        ["b"],
        [],
    ]


def test_imported_labels_count_under_required_schemes_only(configure):
    project = configure()
    fill(project, "a", "b")
    put_labels(project.store, [Label("a", "w1", "quality", "bad"), Label("b", "w1", "comment", "Hm.")])
    assert work(project, "w2") == ["b"]


def test_a_skipped_instance_goes_to_someone_else(configure):
    project = configure()
    fill(project, "a", "b")
    queue.skip(project, "w1", queue.assign(project, "w1"))
    assert (work(project, "w1"), work(project, "w2")) == (["b"], ["a"])


def test_an_abandoned_instance_is_offered_again_and_can_still_be_saved(configure, clock):
    project = configure()
    fill(project, "a")
    assert (queue.assign(project, "w1"), queue.assign(project, "w2")) == ("a", None)
    clock("02:00:00")
    assert work(project, "w2") == ["a"]
    queue.save(project, "w1", "a", GOOD)
    assert [label.annotator for label in stored_labels(project.store)] == ["w2", "w1"]


def test_saving_twice_is_once_and_needs_an_assignment(project):
    fill(project, "a", "b")
    queue.assign(project, "w")
    for _ in range(2):
        queue.save(project, "w", "a", GOOD)
    for item, answers in (("b", GOOD), ("a", {"quality": "bad"})):
        with pytest.raises(ConflictError):
            queue.save(project, "w", item, answers)
    assert len(stored_labels(project.store)) == 1


def test_annotators_at_once_lose_nothing_and_overfill_nothing(project):
    fill(project, *"abcdef")
    with ThreadPoolExecutor(4) as pool:
        done = list(pool.map(lambda n: [(item, f"w{n}") for item in work(project, f"w{n}")], range(4)))
    saved = sorted(label[:2] for label in stored_labels(project.store))
    assert saved == sorted(pair for pairs in done for pair in pairs)
    assert [item for item, _ in saved] == sorted("abcdef" * 2)


def test_a_pause_spares_existing_assignments_and_survives_a_restart(project, make_client):
    fill(project, "a", "b")
    queue.assign(project, "w1")
    assert make_client().post("/admin/eval/assignment", json={"action": "pause"}).json == {"paused": True}
    restarted = make_client()
    assert restarted.get("/admin/eval/status").json["assignment"] == {"paused": True, "active": 1}
    assert (work(project, "w1"), work(project, "w2")) == (["a"], [])
    assert restarted.post("/admin/eval/assignment", json={"action": "stop"}).status_code == 400
    restarted.post("/admin/eval/assignment", json={"action": "resume"})
    assert work(project, "w2") == ["a", "b"]


def test_the_process_api(project, client, clock):
    fill(project, "a", "b")
    client.post("/api/traces/langsmith", json=langsmith(error="down"))
    for annotator, time, quality in (
        ("w1", "00:00:10", "bad"),
        ("w2", "00:00:15", "bad"),
        ("w1", "00:00:45", "good"),
    ):
        item = queue.assign(project, annotator)
        clock(time)
        queue.save(project, annotator, item, {"quality": quality, "comment": "Hm."})
    status = client.get("/admin/eval/status").json
    assert status["annotation"] == {
        "instances": 3,
        "annotated": 2,
        "saturated": 1,
        "remaining": 2,
        "labels_per_instance": 2,
        "labels": 6,
        "annotators": 2,
    }
    assert status["ingested_traces"] == {"total": 1, "by_source": {"langsmith": 1}, "waiting": 0}
    assert status["datasets"] == status["experiments"] == {"count": 0}
    fields = ("id", "source", "num_annotators", "saturated", "triage_priority")
    assert [[row[key] for key in fields] for row in client.get("/admin/eval/progress").json["instances"]] == [
        ["t1", "langsmith", 2, True, 3],
        ["a", "file", 1, False, 0],
        ["b", "file", 0, False, 0],
    ]
    first, second = client.get("/admin/api/annotators").json["annotators"]
    assert (first["instances"], first["total_seconds"], first["median_seconds"]) == (2, 40, 20)
    assert (second["annotator"], second["labels"], second["mean_seconds"]) == ("w2", 2, 5)
    assert client.get("/admin/iaa").json["schemes"].keys() == {"quality", "stars"}


def test_alpha_takes_each_annotators_last_label(configure):
    project = configure()
    rows = [("a", "w1", 5), ("a", "w1", 1), ("a", "w2", 2), ("b", "w1", 4), ("b", "w2", 5), ("c", "w1", 3)]
    put_labels(project.store, [Label(item, worker, "stars", value) for item, worker, value in rows])
    # Squared differences average 1 within items, and 40/6 over all pairs of 1, 2, 4 and 5.
    expected = {"alpha": pytest.approx(1 - 6 / 40), "level": "interval", "items": 2, "annotators": 2}
    assert annotation_status.agreement(project)["stars"] == expected


@pytest.mark.parametrize(
    "path", ["eval/status", "eval/progress", "eval/ingested_traces", "iaa", "api/annotators"]
)
def test_the_process_api_needs_the_key_and_creates_nothing(make_client, workspace, path):
    assert make_client(key=None).get(f"/admin/{path}").status_code == 401
    assert make_client().get(f"/admin/{path}").status_code == 200
    assert list(workspace.path.iterdir()) == []


def test_a_labelled_instance_cannot_change_and_ids_are_not_shared(configure, workspace, command):
    project = configure()
    command("review", "add", workspace.write("q.csv", "id,question,response\na,Why?,Because."))
    work(project, "w")
    assert "1 unchanged" in command("review", "add", "q.csv")
    with pytest.raises(ConflictError, match="'a' has labels"):
        command("review", "add", workspace.write("q.csv", "id,question,response\nb,How?,So.\na,Why?,No."))
    with pytest.raises(ConflictError, match="'a' already belongs"):
        command(
            "review",
            "add",
            "--traces",
            workspace.write_jsonl("l.jsonl", [{"id": "a", "messages": TRAJECTORY}]),
        )
    with pytest.raises(PotatoEvalError, match="triage_priority must be a number"):
        command("review", "add", workspace.write("q.csv", "id,question,triage_priority\nc,Why?,high"))
    assert "1 of 1 instance labelled" in command("review", "status")


def test_a_refused_form_keeps_what_was_typed(project, client):
    fill(project, "a")
    assert "Start" in client.get("/review?annotator=w").text
    assert queue.Queue(project).assignments == []
    client.post("/review/next", data={"annotator": " w "})
    form = {
        "annotator": "w",
        "item": json.dumps("a"),
        "answer:stars": "9",
        "answer:comment": "A long thought",
    }
    answer = client.post("/review/save", data=form | {"answer:quality": "good"}, headers=AS_BROWSER)
    assert (answer.status_code, "at most 5" in answer.text, "A long thought" in answer.text) == (
        400,
        True,
        True,
    )
    assert stored_labels(project.store) == []


def test_a_bad_scheme_does_not_take_the_overview_down(configure, make_client):
    configure(schemes={"s": {"type": "choice"}})
    answer = make_client().get("/")
    assert (answer.status_code, "needs its choices" in answer.text) == (200, True)


def test_store_copy_carries_everything(configure, workspace, command):
    project = configure()
    command("review", "add", workspace.write_jsonl("runs.jsonl", langsmith()))
    work(project, "w")
    command("review", "pause")
    before = command("review", "status", "--json")
    command("store", "copy", "--to", "sqlite")
    configure("sqlite")
    assert command("review", "status", "--json") == before
    assert "1 added" in command("review", "curate", "gold")
