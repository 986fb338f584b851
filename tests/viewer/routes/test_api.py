import json
import shutil
from urllib.parse import quote

import pytest

from pytest_potato_eval import run_suite
from pytest_potato_eval.pipeline.baselines import compare
from pytest_potato_eval.reports.data import verdict_json
from tests.viewer.runs import API, IDS, ODD_ID, right

RUN = {"dataset": "quiz", "evaluators": [{"name": "contains"}]}


def refused(response):
    assert list(response.json) == ["error"]
    return response.status_code, response.json["error"]


def test_an_example_without_an_id_may_be_sent_again(make_client):
    client, body = make_client(), {"examples": [{"inputs": "z"}]}
    client.post(f"{API}/datasets", json={"name": "qa"})
    assert [client.post(f"{API}/datasets/qa/examples", json=body).json["example_count"] for _ in "ab"] == [
        1,
        2,
    ]


@pytest.mark.parametrize("storage", ["file", "sqlite"])
def test_a_dataset_from_creation_to_deletion(workspace, make_client, storage):
    workspace.write("potato.yaml", f"datasets: {{storage: {storage}}}")
    client, url = make_client(), f"{API}/datasets/qa"
    assert client.get(f"{API}/datasets").json == []
    made = client.post(f"{API}/datasets", json={"name": "qa", "description": "Capitals"})
    assert (made.status_code, made.json["name"], made.json["versions"]) == (201, "qa", [])
    assert client.get(f"{url}/examples").json == []
    assert refused(client.post(f"{API}/datasets", json={"name": "qa"}))[0] == 409

    first = [{"id": "fr", "inputs": {"z": 1, "a": "\ud800"}}, {"inputs": "Peru", "split": "train"}]
    added = client.post(f"{url}/examples", json={"examples": first, "note": "seed"})
    assert (added.status_code, added.json["version_id"], added.json["example_count"]) == (201, "v0001", 2)
    assert refused(client.post(f"{url}/examples", json={"examples": first[:1]}))[0] == 409
    client.post(f"{url}/examples", json={"examples": [{"inputs": "Chad", "split": "dev"}]})
    assert client.post(f"{url}/tag", json={"version_id": "v0001", "tag": "prod"}).status_code == 200

    old, new = client.get(url).json["versions"]
    assert old == {**added.json, "tags": ["prod"], "note": "seed"}
    assert new["example_count"] == 3
    pinned = client.get(f"{url}/examples?as_of=prod").json
    assert [json.dumps(example["inputs"]) for example in pinned] == ['{"z": 1, "a": "\\ud800"}', '"Peru"']
    assert [e["inputs"] for e in client.get(f"{url}/examples?splits=train,dev").json] == ["Peru", "Chad"]
    assert refused(client.get(f"{url}/examples?as_of=prdo"))[0] == 404

    assert client.delete(url).status_code == 200
    assert refused(client.get(url))[0] == refused(client.delete(url))[0] == 404


def test_exports_count_what_they_skip(runs, client):
    rows = [
        {"inputs": "a", "reference_outputs": "good", "metadata": {"rejected": "bad"}},
        {"inputs": "b", "reference_outputs": "good"},
        {"inputs": "c"},
    ]
    runs.store.put_examples("données; x", rows)
    runs.store.put_examples("données; x", [{"inputs": "d"}])
    url = f"{API}/datasets/données; x/export"
    sft, dpo = client.get(f"{url}?format=sft&as_of=v0001"), client.get(f"{url}?format=dpo")
    assert [json.loads(line)["prompt"] for line in sft.text.splitlines()] == ["a", "b"]
    assert json.loads(dpo.text) == {"prompt": "a", "chosen": "good", "rejected": "bad"}
    assert [response.headers["X-Skipped-Examples"] for response in (sft, dpo)] == ["1", "3"]
    assert sft.headers["Content-Disposition"].startswith('attachment; filename="donnees; x-v0001-sft.jsonl"')
    assert refused(client.get(f"{url}?format=xml"))[0] == refused(client.get(f"{url}?form=xml"))[0] == 400
    for form, key in (("chat", "preferred_output"), ("trl", "chosen")):
        row = json.loads(client.get(f"{url}?format=dpo&form={form}").text)
        assert row[key] == [{"role": "assistant", "content": "good"}]


def test_updating_and_deleting_an_example_each_make_a_version(runs, client):
    odd, url = "a//b c?", f"{API}/datasets/qa/examples"
    runs.store.put_examples("qa", [{"id": odd, "inputs": 1, "split": "train"}, {"id": "x", "inputs": 2}])
    one = f"{url}/{quote(odd, safe='')}"
    for _ in range(2):
        version = client.patch(one, json={"reference_outputs": 0, "inputs": None, "note": "why"}).json
        assert (version["version_id"], version["note"]) == ("v0002", "why")
    updated = client.get(url).json[0]
    assert (updated["inputs"], updated["reference_outputs"], updated["split"]) == (1, 0, "train")
    for body in ({}, [], {"input": 1}, {"metadata": 1}, {"split": []}):
        assert refused(client.patch(one, json=body))[0] == 400
    assert client.delete(one).json["version_id"] == "v0003"
    assert refused(client.delete(one))[0] == refused(client.patch(one, json={"inputs": 3}))[0] == 404
    assert refused(client.delete(f"{url}//x", follow_redirects=True))[0] in (404, 405)
    assert [example["id"] for example in client.get(url).json] == ["x"]
    assert client.get(f"{url}?as_of=v0001").json[0]["reference_outputs"] is None


def test_a_run_scores_the_map_and_else_the_recorded_outputs(runs, client):
    runs.store.add_examples("quiz", [{"id": "bare", "inputs": 1, "reference_outputs": "x"}])
    body = {**RUN, "name": "try", "splits": ["test"], "metadata": {"model": "m"}}
    response = client.post(f"{API}/experiments/run", json={**body, "outputs_map": {ODD_ID: "wrong"}})
    run = response.json
    assert response.status_code == 201
    assert (run["name"], run["dataset_name"], run["dataset_version"]) == ("try", "quiz", "v0002")
    assert (run["example_count"], run["metadata"]) == (31, {"model": "m"})
    assert run["aggregate_scores"] == {"contains": pytest.approx(29 / 30)}
    results = {result["example_id"]: result for result in run["results"]}
    assert (results["q10"]["outputs"], results["q10"]["scores"]) == ("It is 20.", {"contains": 1})
    assert (results[ODD_ID]["outputs"], results[ODD_ID]["results"][0]["score"]) == ("wrong", 0)
    assert "no output" in results["bare"]["error"]
    assert (run["passed"], run["aggregates"]["contains"]["errors"]) == (False, 1)
    assert client.get(f"{API}/experiments/{run['id']}").json == run
    del run["results"]
    assert client.get(f"{API}/experiments").json == [run]


def test_a_run_and_the_suite_on_its_dataset_never_share_a_baseline(runs, client):
    baseline = runs.run(tag="baseline")
    for _ in range(2):
        run = client.post(f"{API}/experiments/run", json={**RUN, "outputs_map": dict.fromkeys(IDS, "")}).json
        assert runs.store.experiments.get(run["id"]).baselines == ()
        tagged = client.post(f"{API}/experiments/{run['id']}/tag", json={"tag": "baseline"})
        assert (tagged.status_code, tagged.json["tags"]) == (200, ["baseline"])
    verdict = run_suite("quiz", root=runs.root, target=right, evaluators=["contains"])
    assert verdict.comparisons[0].baseline.id == baseline


def test_a_dataset_is_never_a_file(runs, workspace, client):
    workspace.write_jsonl("rows.jsonl", [{"id": "file", "inputs": 1, "metadata": {"outputs": "x"}}])
    body = {"dataset": "rows.jsonl", "evaluators": ["json_valid"]}
    assert refused(client.post(f"{API}/experiments/run", json=body))[0] == 404
    runs.store.put_examples("rows.jsonl", [{"id": "stored", "inputs": 1, "metadata": {"outputs": "x"}}])
    assert client.post(f"{API}/experiments/run", json=body).json["results"][0]["example_id"] == "stored"


def test_a_bad_run_is_refused_and_saves_nothing(runs, workspace, client):
    workspace.write("mine.py", "open(__file__ + '.imported', 'w')\ndef check(outputs): return True")
    runs.store.put_examples("bare", [{"inputs": 1}])
    judge = {"name": "llm_trajectory_judge"}
    for changes, status, words in [
        ({"dataset": "quz"}, 404, "Did you mean 'quiz'"),
        ({"dataset": "../quiz"}, 400, "name"),
        ({"dataset": "bare"}, 400, "nothing to score"),
        ({"dataset": None}, 400, "'dataset'"),
        ({"as_of": "v0009"}, 404, "v0009"),
        ({"splits": "tset"}, 400, "tset"),
        ({"splits": [1]}, 400, "'splits'"),
        ({"outputs_map": {"q100": "x"}}, 400, "'q100'"),
        ({"outputs_map": []}, 400, "'outputs_map' must be an object"),
        ({"target": "mine:check"}, 400, "unknown field 'target'"),
        ({"evaluators": []}, 400, "at least one"),
        ({"evaluators": [3]}, 400, "evaluators[0]"),
        ({"evaluators": ["contains", "contains"]}, 400, "two metrics"),
        ({"evaluators": ["mine:check"]}, 400, "no evaluator"),
        ({"evaluators": [{"name": "mine:check"}]}, 400, "no evaluator"),
        ({"evaluators": [{"name": "contains", "params": {"substrng": "x"}}]}, 400, "substring"),
        ({"evaluators": [{**judge, "params": {"config": {}}}]}, 400, "cannot be set in a request"),
        ({"evaluators": [{**judge, "params": {"cache_dir": "x"}}]}, 400, "cannot be set in a request"),
        ({"evaluators": [judge]}, 400, "ai_support"),
    ]:
        found = refused(client.post(f"{API}/experiments/run", json={**RUN, **changes}))
        assert (found[0], words in found[1]) == (status, True), (changes, found)
    assert runs.store.experiments.list() == []
    assert not (workspace.path / "mine.py.imported").exists()


def test_a_bad_body_is_named_and_changes_nothing(runs, client):
    for body, words in [
        (b"", "needs a JSON body"),
        (b'{\n"examples": [}', "line 2"),
        (b"[]", "must be a JSON object"),
        (b"\xff{}", "UTF-8"),
        (b"[" * 5000, "nested"),
        (b'{"examples": [{"inputs": NaN}]}', "NaN"),
        (b'{"examples": []}', "empty"),
        (b'{"examples": [{"inputs": 1}, {"input": 2}]}', "Example 2"),
        (b'{"examples": [{"inputs": 1}], "note": 5}', "'note' must be text"),
    ]:
        found = refused(client.post(f"{API}/datasets/quiz/examples", data=body))
        assert (found[0], words in found[1]) == (400, True), found
    assert len(runs.store.dataset("quiz").versions) == 1
    assert refused(client.put(f"{API}/datasets"))[0] == 405
    assert refused(client.get(f"{API}/nothing", headers={"Accept": "text/html"}))[0] == 404


@pytest.mark.parametrize("settings", [{}, {"split": "test", "gate": {"slice_by": "category"}}])
def test_a_comparison_is_the_gate_s_own_verdict(runs, client, settings):
    old, new = runs.regression(**settings)
    expected = json.loads(json.dumps(verdict_json(compare(runs.store, runs.store.experiments.get(new)))))
    answer = client.get(f"{API}/experiments/compare?ids=baseline,{new}").json
    assert answer == {"baseline_id": old, "passed": False, "comparisons": [expected]}
    reverse = client.get(f"{API}/experiments/compare?ids={new}&ids={old}").json
    assert (reverse["passed"], reverse["comparisons"][0]["metrics"][0]["verdict"]) == (True, "improved")


def test_what_cannot_be_compared_or_tagged(runs, client):
    old, shard = runs.run(), runs.run(shard="1/2")
    for ids, status in [(old, 400), (f"{old},{old}", 400), (f"{old},{shard}", 400), (f"{old},gone", 404)]:
        assert refused(client.get(f"{API}/experiments/compare?ids={ids}"))[0] == status
    assert refused(client.post(f"{API}/experiments/gone/tag", json={"tag": "x"}))[0] == 404
    assert refused(client.post(f"{API}/experiments/{old}/tag", json={"tag": "latest"}))[0] == 400


def test_damaged_results_are_an_error_not_a_short_list(runs, client):
    run = runs.run()
    file = runs.store.path / "experiments" / run / "results.jsonl"
    file.write_bytes(file.read_bytes().partition(b"\n")[2])
    for path in (f"{API}/experiments/{run}", f"/experiment/{run}"):
        status, message = refused(client.get(path))
        assert (status, "results.jsonl" in message) == (409, True)


def test_disabled_datasets_say_so(runs, workspace, make_client):
    run = runs.run()
    workspace.write("potato.yaml", "datasets: {enabled: false}")
    client = make_client()
    responses = [client.get(path) for path in (f"{API}/datasets", "/dataset/quiz", f"/experiment/{run}")]
    for response in (*responses, client.post(f"{API}/experiments/run", json=RUN), client.post("/runs")):
        status, message = refused(response)
        assert (status, "datasets.enabled: false" in message) == (400, True)
    overview = client.get("/").text
    assert "datasets.enabled: false" in overview
    assert run not in overview


def test_a_store_in_potatos_format(workspace, make_client):
    when = {"created_at": "2025-01-01T00:00:00"}
    rows = [{"id": name, "inputs": {"q": name}, "reference_outputs": "yes"} for name in "abcd"]
    versions = []
    for version, count in (("v0001", 3), ("v0002", 4)):
        versions.append({"version_id": version, "example_count": count, "tags": [], "note": "", **when})
        workspace.write(f"eval_store/datasets/sums/{version}.jsonl", "\n".join(map(json.dumps, rows[:count])))
    meta = {"name": "sums", "description": "", "versions": versions, **when}
    run = {
        "id": "exp-0001",
        "dataset_name": "sums",
        "dataset_version": "v0002",
        "example_count": 4,
        "aggregate_scores": {"exact_match": 0.75},
        "results": [
            {
                "example_id": name,
                "outputs": "yes",
                "scores": {"exact_match": float(name != "d")},
                "results": [],
            }
            for name in "abcd"
        ],
        **when,
    }
    workspace.write("eval_store/datasets/sums/meta.json", json.dumps(meta))
    workspace.write("eval_store/experiments/exp-0001.json", json.dumps(run))
    assert_potato_store_is_shown(make_client(), "sums")


def test_a_store_that_potato_wrote(public_data, workspace, make_client):
    source = next((public_data / "potato_stores").rglob("meta.json")).parents[2]
    shutil.copytree(source, workspace.path / "eval_store")
    assert_potato_store_is_shown(make_client(), "capitals")


def assert_potato_store_is_shown(client, dataset):
    assert client.get(f"{API}/experiments/exp-0001").json["aggregate_scores"]["exact_match"] == 0.75
    for path in ("/", "/experiment/exp-0001"):
        assert "0.750" in client.get(path).text
    assert "1 added" in client.get(f"/dataset/{dataset}/diff").text
