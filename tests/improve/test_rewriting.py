import json

import pytest

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.improve.prompts.proposals import list_proposals
from pytest_potato_eval.improve.prompts.rewriting import worst_examples
from tests.improve.shop import PROMPT

API = "/datasets/api/proposals"
REWRITE = {"rationale": "It guessed.", "prompt": PROMPT + "Never guess.\n"}


@pytest.fixture
def modelled(shop, server):
    shop.configure(ai_support=server.ai_support())


def worst(shop, experiment):
    return [one.example.id for one in worst_examples(shop.store, shop.store.experiments.get(experiment), 8)]


def test_what_fell_comes_before_what_always_missed_and_errors_are_left_out(shop):
    baseline = shop.run({0: "wrong"}, tag="baseline")
    experiment = shop.run({0: "wrong", 1: RuntimeError("down"), 3: "wrong"})
    assert worst(shop, experiment) == ["q3", "q0"]
    shop.store.experiments.untag("shop", "baseline")
    shop.store.experiments.delete(baseline)
    assert worst(shop, experiment) == ["q0", "q3"]


def test_a_train_split_keeps_the_test_split_from_the_model(shop):
    shop.stock(["test", "train", "train"])
    assert worst(shop, shop.run({0: "wrong", 1: "wrong"})) == ["q1"]
    with pytest.raises(PotatoEvalError, match="outside the test split"):
        worst(shop, shop.run({0: "wrong"}))


def test_the_model_sees_the_prompt_and_the_failures(modelled, shop, server, command):
    experiment = shop.run({2: "a guess", 3: "another"})
    server.script(REWRITE)
    found = json.loads(command("prompt", "propose", "--examples", 1, "--json").stdout)
    assert (found["status"], found["rationale"], found["after"]) == ("pending", *REWRITE.values())
    assert (found["experiment"], found["examples"]) == (experiment, ["q2"])
    assert "1 example from the test split" in found["warnings"][0]
    (request,) = server.requests
    assert all(text in request.user for text in (PROMPT, "question 2", "a guess", "answer 2"))
    assert "question 3" not in request.user
    assert shop.prompt.read_text() == PROMPT


def test_after_a_rejection_the_model_is_told_why(modelled, shop, server, client):
    body = {"experiment": shop.run({2: "a guess"})}
    server.script(REWRITE, {**REWRITE, "prompt": PROMPT + "Ask first.\n"})
    client.post(f"{API}/{client.post(API, json=body).json['id']}/reject", json={"reason": "Too strict."})
    assert client.post(API, json=body).json["diff"].endswith("+Ask first.")
    assert "Too strict." in server.requests[1].user


@pytest.mark.parametrize(("prompt", "message"), [("Be brief.", "drops {question}"), (PROMPT, "unchanged")])
def test_an_unusable_rewrite_is_not_stored(modelled, shop, server, client, prompt, message):
    server.default = {**REWRITE, "prompt": prompt}
    assert message in client.post(API, json={"experiment": shop.run({2: "a guess"})}).json["error"]
    assert list_proposals(shop.store) == []


def test_the_viewer_rewrites_only_the_file_that_potato_yaml_names(modelled, shop, server, make_client):
    body = {"experiment": shop.run({2: "a guess"})}
    assert "unknown field 'file'" in make_client().post(API, json={**body, "file": "prompt.md"}).json["error"]
    shop.configure(ai_support=server.ai_support(), suites={})
    assert "Set suites.shop.prompt" in make_client().post(API, json=body).json["error"]
    shop.configure()
    assert "no model is configured" in make_client().post(API, json=body).json["error"]
    assert server.requests == []
