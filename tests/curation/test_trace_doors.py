"""Traces through the command and through the server."""

import gzip
import json
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from pytest_potato_eval import Store
from pytest_potato_eval.curation.instances import instance_examples
from pytest_potato_eval.errors import PotatoEvalError
from tests.curation import samples
from tests.curation.samples import TRAJECTORY, VENDORS, langsmith, read
from tests.viewer.fixtures import KEY

WEBHOOK = "/api/traces/webhook"


@pytest.fixture
def store(workspace):
    runs = [*langsmith("fine", score=1), *langsmith("broken", error="down", seconds=50)]
    workspace.write_jsonl(
        "runs.jsonl", [*runs, *langsmith("slow", seconds=30), *langsmith("poor", score=0.2)]
    )
    return Store(workspace.path / "eval_store")


def test_a_trace_seen_twice_is_stored_once(store, command):
    assert "4 examples (4 added" in command(
        "traces", "import", "prod", "runs.jsonl", "runs.jsonl", "--tag", "a"
    )
    assert "no change" in command("traces", "import", "prod", "runs.jsonl")
    assert [version.tags for version in store.dataset("prod").versions] == [("a",)]


@pytest.mark.parametrize(
    ("flags", "kept"),
    [
        ("--errors", {"broken": "error"}),
        ("--slower-than 10", {"broken": "slow", "slow": "slow"}),
        ("--score-below helpful=0.5", {"poor": "low_score"}),
        (
            "--errors --slower-than 10 --score-below 0.5",
            {"broken": "error", "slow": "slow", "poor": "low_score"},
        ),
    ],
)
def test_harvest_rules(store, command, flags, kept):
    command("traces", "import", "prod", "runs.jsonl", *flags.split())
    assert {example.id: example.metadata["harvestRule"] for example in store.examples("prod")} == kept


def test_a_rule_that_keeps_nothing_writes_nothing_and_a_misspelt_score_is_an_error(store, command):
    assert "nothing was written" in command("traces", "import", "prod", "runs.jsonl", "--slower-than", 99)
    with pytest.raises(PotatoEvalError, match="Did you mean 'helpful'"):
        command("traces", "import", "prod", "runs.jsonl", "--score-below", "helpfull=0.5")
    assert store.datasets() == []


def test_importing_again_keeps_what_people_added_and_the_fuller_trace(store, command, workspace):
    command("traces", "import", "prod", "runs.jsonl", "--as-reference")
    assert store.examples("prod")[0].reference_outputs == TRAJECTORY
    version = store.update_examples("prod", [{"id": "fine", "reference_outputs": "mended", "split": "train"}])
    workspace.write_jsonl("end.jsonl", langsmith("slow")[-2:])
    for file in ("runs.jsonl", "end.jsonl"):
        command("traces", "import", "prod", file)
        assert store.version("prod") == version


def test_a_bad_line_is_exit_4_and_nothing_is_written(store, workspace):
    with (workspace.path / "runs.jsonl").open("a") as file:
        file.write('{"id": "cut short\n')
    assert "runs.jsonl, line 33" in workspace.cli("traces", "import", "prod", "runs.jsonl", code=4).stderr
    assert not store.path.exists()


def test_traces_with_hidden_content_are_named(workspace, command):
    workspace.write_jsonl("hidden.jsonl", [samples.span(1, {"gen_ai.operation.name": "chat"})])
    with pytest.raises(PotatoEvalError, match="records its task"):
        command("traces", "import", "prod", "hidden.jsonl")
    workspace.write_jsonl("more.jsonl", langsmith())
    assert f"no input on record: {'ab' * 16}" in command(
        "traces", "import", "prod", "hidden.jsonl", "more.jsonl"
    )


@pytest.mark.parametrize("vendor", VENDORS)
def test_deliveries_may_be_split_shuffled_and_repeated(project, client, vendor):
    records = VENDORS[vendor]
    route = f"/api/traces/{vendor}" if vendor.startswith("lang") else WEBHOOK
    order = [*reversed(records), *random.Random(1).sample(records, len(records))]
    receipts = [client.post(route, json=record).json for record in order]
    (expected,) = read(*records)
    assert instance_examples(project.store, [expected.id]) == [expected]
    assert [name for receipt in receipts for name in receipt["added"]] == [expected.id]
    assert not any(receipt["updated"] for receipt in receipts[len(records) :])
    listing = client.get("/admin/eval/ingested_traces").json
    assert (listing["total"], listing["by_source"]) == (1, {expected.metadata["source"]: 1})


def test_deliveries_at_once_lose_no_span(project, make_client):
    clients = [make_client() for _ in langsmith()]
    with ThreadPoolExecutor(8) as pool:
        answers = pool.map(
            lambda client, run: client.post(WEBHOOK, json=run).status_code, clients, langsmith()
        )
    assert set(answers) == {200}
    assert instance_examples(project.store, ["t1"]) == read(*langsmith())


def test_a_trace_with_no_task_waits_outside_the_queue(project, client):
    root, asks, tool, _ = samples.genai()
    assert client.post(WEBHOOK, json=[root, tool]).json["waiting"] == ["ab" * 16]
    assert client.get("/admin/eval/progress").json["instances"] == []
    assert client.post(WEBHOOK, json=asks).json["added"] == ["ab" * 16]


def test_a_delivery_with_one_bad_trace_stores_none(project, client):
    twins = [{"id": "a", "messages": TRAJECTORY}, {"id": "a", "messages": TRAJECTORY[::3]}]
    for bad, message in ((twins, "Trace a"), ([{"run_type": "llm"}], "has no id")):
        answer = client.post(WEBHOOK, json=[*langsmith(), *bad])
        assert (answer.status_code, message in answer.json["error"]) == (400, True)
    assert [p for p in project.store.path.rglob("*") if p.is_file() and ".local" not in p.parts] == []


def test_bodies_and_access(configure, make_client, monkeypatch):
    configure()
    client, zipped = make_client(), {"Content-Encoding": "gzip"}
    body = gzip.compress(json.dumps(samples.otlp(samples.genai())).encode())
    assert make_client(key=None).post(WEBHOOK, data=body, headers=zipped).status_code == 401
    assert make_client(read_only=True).post(WEBHOOK, data=body, headers=zipped).status_code == 403
    assert client.post(WEBHOOK, data=body[:-9], headers=zipped).status_code == 400
    assert client.post(WEBHOOK, data=b"").status_code == 400
    assert "protobuf" in client.post(WEBHOOK, data=b"\n", content_type="application/x-protobuf").json["error"]
    assert client.post(WEBHOOK, data=body, headers={"Content-Encoding": "zstd"}).status_code == 415
    assert client.post(WEBHOOK, data=body, headers=zipped).json["added"] == ["ab" * 16]
    monkeypatch.setattr("pytest_potato_eval.viewer.request_bodies.MAX_BODY_BYTES", len(body) + 1)
    assert client.post(WEBHOOK, data=body, headers=zipped).status_code == 413


def test_review_add_knows_a_vendors_file_even_when_it_is_damaged(store, workspace, command):
    assert "Traces in the review queue: 4 added" in command("review", "add", "runs.jsonl")
    assert [trace["errors"] for trace in command("traces", "list", "--json")["traces"]] == [
        [],
        ["down"],
        [],
        [],
    ]
    assert "down" in command("traces", "list")
    with pytest.raises(PotatoEvalError, match="not a time"):
        command(
            "review", "add", workspace.write_jsonl("bad.jsonl", [langsmith()[0] | {"start_time": "noon"}])
        )


def test_an_sdks_batch_keeps_its_good_traces(project, serve):
    server, run = serve(), "00000000-0000-0000-0000-000000000001"
    reply = {"role": "assistant", "content": [{"type": "mystery"}]}
    bad = {"id": "bad", "run_type": "llm", "inputs": {"q": 1}, "outputs": reply}
    status, answer = server.call("POST", "/runs/batch", {"post": [bad, *langsmith()]})
    assert (status, "Trace bad" in answer["error"]) == (400, True)
    assert server.call("POST", "/api/runs", {"id": run, "run_type": "chain", "inputs": {"q": 1}})[0] == 200
    assert server.call("PATCH", f"/api/runs/{run}", {"error": "down"})[0] == 200
    good, single = instance_examples(project.store, ["t1", run])
    assert server.call("POST", "/runs/multipart", {})[0] == 404
    assert ([good], single.metadata["errors"]) == (read(*langsmith()), ["down"])


def test_only_deliveries_take_the_key_in_authorization(configure, make_client):
    configure()
    client, body = make_client(key=None), samples.otlp(samples.genai())
    for key, status in ((KEY, 200), ("wrong", 401), ("", 401)):
        assert client.post("/v1/traces", json=body, auth=("any", key)).status_code == status
        bearer = {"Authorization": f"Bearer {key}"}
        assert client.post("/v1/traces", json=body, headers=bearer).status_code == status
    assert client.get("/admin/eval/ingested_traces", auth=("any", KEY)).status_code == 401
