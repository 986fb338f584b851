import json

import pytest

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.evaluators import AgentAsJudge, EvaluationResult, RubricDAG


def judge(prompt):
    if "Is it rude?" in prompt:
        return {"evidence": "its tone", "choice": "yes" if "go away" in prompt else "no"}
    return {"evidence": "line\u2028two", "met": "Cites" not in prompt}


def evaluators():
    requirements = ["Cites a source.", {"requirement": "Answers.", "weight": 3}]
    rude = RubricDAG({"question": "Is it rude?", "choices": {"yes": 1, "no": 0}}, llm_fn=judge)
    return [
        "exact_match",
        AgentAsJudge(requirements, llm_fn=judge),
        {"name": rude, "key": "rude", "higher_is_better": False},
    ]


@pytest.fixture
def judged(shop):
    shop.stock(["train", "test", "test"])
    return shop.run({1: "go away", 2: RuntimeError("down")}, evaluators=evaluators())


def test_the_route_gives_each_criterion_and_counts_the_rest(judged, client):
    found = client.get(f"/datasets/api/experiments/{judged}/export_rewards").json
    assert (found["experiment"], found["count"], found["skipped"]) == (judged, 4, 5)
    assert found["rows"][0] == {
        "prompt": "question 0",
        "response": "answer 0",
        "reward": 0.75,
        "criteria": [
            {"name": "Cites a source.", "verdict": False, "weight": 1.0, "evidence": "line\u2028two"},
            {"name": "Answers.", "verdict": True, "weight": 3.0, "evidence": "line\u2028two"},
        ],
    }
    assert "2 rows from the test split" in found["warnings"][0]


def test_a_metric_where_lower_is_better_rewards_the_lower_score(judged, client):
    rows = client.get(f"/datasets/api/experiments/{judged}/export_rewards?metric=rude").json["rows"]
    assert {row["response"]: row["reward"] for row in rows} == {"answer 0": 1, "go away": 0}


def test_the_command_and_the_page_give_the_same_jsonl(judged, shop, client):
    ran = shop.workspace.cli("rewards", "-o", "rewards.jsonl")
    assert "Skipped 2 results: no criteria.\nSkipped 3 results: an error.\nExported 4 rows" in ran.stderr
    written = (shop.path / "rewards.jsonl").read_text(encoding="utf-8")
    url = f"/datasets/api/experiments/{judged}/export_rewards"
    assert list(map(json.loads, written.splitlines())) == client.get(url).json["rows"]
    assert client.get(f"{url}?format=jsonl").text == written
    assert f"{url}?format=jsonl" in client.get(f"/experiment/{judged}").text


def test_a_split_can_be_chosen(judged, command):
    ran = command("rewards", "--split", "train")
    assert {json.loads(line)["prompt"] for line in ran.stdout.splitlines()} == {"question 0"}
    assert "Warning" not in ran.stderr


@pytest.mark.parametrize(
    ("query", "status"), [("metric=rud", 404), ("splits=trian", 404), ("format=csv", 400)]
)
def test_a_typo_is_an_error(judged, client, query, status):
    assert client.get(f"/datasets/api/experiments/{judged}/export_rewards?{query}").status_code == status


def test_no_criteria_leaves_an_earlier_file_alone(shop, command, client):
    def other_meaning(outputs):
        return EvaluationResult("other", 1.0, metadata={"criteria": ["short"]})

    experiment = shop.run(evaluators=[other_meaning])
    earlier = shop.workspace.write("rewards.jsonl", "earlier")
    with pytest.raises(PotatoEvalError, match="no result with criteria"):
        command("rewards", "-o", earlier)
    assert earlier.read_text() == "earlier"
    found = client.get(f"/datasets/api/experiments/{experiment}/export_rewards").json
    assert (found["count"], found["skipped"], found["rows"]) == (0, 4, [])
