import json

import pytest

URL = "/datasets/api/datasets/shop/optimize_export"


def test_the_test_split_stays_out_and_so_do_its_copies(shop, client):
    shop.stock(["train", "val", "test", "holdout"])
    extra = [{"inputs": "question 2", "reference_outputs": "x"}, {"inputs": "unanswered"}]
    shop.store.add_examples("shop", [{**example, "split": "train"} for example in extra])
    found = client.get(f"{URL}?fmt=gepa").json
    assert (found["format"], found["n"], found["version"]) == ("gepa", 1, "v0002")
    assert found["trainset"] == [{"input": "question 0", "additional_context": {}, "answer": "answer 0"}]
    assert [row["input"] for row in found["valset"]] == ["question 1"]
    assert found["seed_candidate"] == {"system_prompt": shop.prompt.read_text()}
    assert found["warnings"] == [
        "Left out 1 example whose inputs are in the test split too.",
        "Left out 1 example with no reference.",
    ]
    assert client.get(f"{URL}?fmt=gepa&as_of=v0001").json["warnings"] == []
    assert "The test split is kept out" in client.get("/dataset/shop").text


def test_with_no_train_split_each_door_warns(shop, client, command):
    shop.stock()
    found, ran = client.get(f"{URL}?fmt=dspy").json, command("prompt", "export", "shop", "--format", "dspy")
    assert json.loads(ran.stdout) == found
    assert found["n"] == 4
    for text in (found["warnings"][0], ran.stderr, client.get("/dataset/shop").text):
        assert "There is no train split" in text


def test_the_prompt_parameter_is_text_and_never_a_file(shop, client):
    shop.stock()
    assert client.get(f"{URL}?fmt=dspy&prompt=prompt.md").json["instructions"] == "prompt.md"


def test_dspy_fields_are_distinct_python_names(shop, client):
    inputs = {"user question": "q", "class": 1, "items": [2], "2nd": 3, "answer": "given"}
    examples = [
        {"inputs": inputs, "reference_outputs": {"answer": 0}},
        {"inputs": "bare", "reference_outputs": 1},
    ]
    shop.store.put_examples("shop", examples)
    found = client.get(f"{URL}?fmt=dspy").json
    assert found["signature"] == (
        "user_question, input_class, input_items, input_2nd, answer, input -> output_answer, output"
    )
    assert list(found["trainset"][0].values()) == ["q", 1, [2], 3, "given", None, 0, None]


def test_gepa_gets_the_answer_apart_from_the_rest_and_never_an_empty_one(shop, client):
    shop.store.put_examples("shop", [{"id": "1", "inputs": {"question": "q"}}])
    assert client.get(URL).json["trainset"] == [{"input": "q", "additional_context": {}}]
    shop.store.update_examples("shop", [{"id": "1", "reference_outputs": {"answer": 4, "tools": ["add"]}}])
    (row,) = client.get(URL).json["trainset"]
    assert row == {"input": "q", "additional_context": {"tools": '["add"]'}, "answer": "4"}


@pytest.mark.parametrize(("query", "status"), [("fmt=textgrad", 400), ("as_of=v0009", 404)])
def test_bad_input_is_named(shop, client, query, status):
    shop.stock()
    answer = client.get(f"{URL}?{query}")
    assert answer.status_code == status
    assert query.partition("=")[2] in answer.json["error"]
