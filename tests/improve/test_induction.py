import json
import textwrap

import pytest

from pytest_potato_eval import run_suite
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.improve.induction import find_quote, list_candidates
from tests.improve.comments import ASPECTS, METRICS, REVIEW, add_comments
from tests.llm.server import Status
from tests.viewer.fixtures import KEY

INDUCE = "/admin/api/induce-metrics?schema=comment"


@pytest.fixture
def commented(shop, server):
    add_comments(shop, server)
    server.script(ASPECTS, METRICS)


def test_counts_and_quotes_come_from_the_comments_and_not_the_model(commented, client):
    found = client.get(INDUCE).json
    assert [
        (m["name"], m["count"], m["status"], [q["text"] for q in m["quotes"]]) for m in found["metrics"]
    ] == [
        ("Brevity", 2, "pending", ["It rambles", "too wordy"]),
        ("Politeness", 2, "pending", ["It’s  RUDE", "Rude again"]),
    ]
    assert found["metrics"][1]["quotes"][1] == {"text": "Rude again", "item": "q2", "annotator": "synthetic"}
    assert found["warnings"] == [
        "Left out 3 aspects: the quote is not in the comment.",
        "Left out 1 metric: only one comment raises it.",
    ]
    assert client.get("/admin/api/induced-metrics").json == {"metrics": found["metrics"], "rubric": ""}


@pytest.mark.parametrize(
    ("quote", "comment", "expected"),
    [
        ("helpful", "Unhelpful.", None),
        ("...", "Well...", None),
        ("a.c", "abc", None),
        ('"too long."', "Too\nlong!", "Too\nlong"),
        ("太长", "回答太长了", "太长"),
    ],
)
def test_a_quote_is_whole_words_of_the_comment(quote, comment, expected):
    assert find_quote(quote, comment) == expected


def test_comments_in_later_calls_keep_their_own_items(shop, server, command):
    add_comments(shop, server, [f"remark {n}" for n in range(25)])
    replies = [{"aspects": [{"comment": 3, "quote": f"remark {n}", "aspect": "x"}]} for n in (2, 22)]
    server.script(*replies, METRICS)
    (metric,) = json.loads(command("metrics", "induce", "comment", "--json").stdout)["metrics"]
    assert [quote["item"] for quote in metric["quotes"]] == ["q2", "q22"]


def test_the_confirmed_metrics_run_as_a_rubric_from_potato_yaml(commented, shop, server, command):
    command("metrics", "induce", "comment")
    with pytest.raises(PotatoEvalError, match="No metric is confirmed"):
        command("metrics", "rubric")
    awkward = "no: 'quotes\" # {braces} ${HOME} *star é 🥔"
    command("metrics", "confirm", "brevity", "--definition", awkward)
    command("metrics", "discard", "Politeness")
    suite = "suites:\n  shop:\n    evaluators:\n" + textwrap.indent(
        command("metrics", "rubric").stdout, " " * 6
    )
    shop.workspace.write("potato.yaml", f"ai_support: {json.dumps(server.ai_support())}\n{suite}")
    shop.store.put_examples("shop", [{"inputs": "Hello", "metadata": {"outputs": "Hi"}}])
    server.script({"evidence": "One word.", "met": True})
    assert run_suite("shop", root=shop.path).passed
    (criterion,) = json.loads(command("rewards").stdout)["criteria"]
    assert (criterion["name"], criterion["verdict"]) == (f"Brevity: {awkward}", True)


def test_inducing_again_changes_no_decision(commented, server, client):
    brevity, politeness = (metric["id"] for metric in client.get(INDUCE).json["metrics"])
    assert client.post(f"/admin/api/induced-metrics/{brevity}/confirm").json["status"] == "confirmed"
    server.script(ASPECTS, {"metrics": [{**metric, "definition": "Other."} for metric in METRICS["metrics"]]})
    assert [(m["status"], m["definition"]) for m in client.get(INDUCE).json["metrics"]] == [
        ("confirmed", "The reply is short."),
        ("pending", "Other."),
    ]
    assert client.post(f"/admin/api/induced-metrics/{politeness}/confirm").status_code == 404


@pytest.mark.parametrize("replies", [[ASPECTS, Status(400)], [{"aspects": ASPECTS["aspects"][-2:]}]])
def test_a_model_that_fails_changes_nothing(commented, shop, server, client, replies):
    client.get(INDUCE)
    before = list_candidates(shop.store)
    server.script(*replies)
    assert client.get(INDUCE).status_code == 400
    assert list_candidates(shop.store) == before != []


def test_a_bad_decision_changes_nothing(commented, shop, command):
    command("metrics", "induce", "comment")
    for args in (["Brevity", "Polite"], ["Brevity", "--definition", " "]):
        with pytest.raises(PotatoEvalError):
            command("metrics", "confirm", *args)
    assert {candidate.status for candidate in list_candidates(shop.store)} == {"pending"}


def test_with_no_model_each_door_says_so(shop, make_client, command):
    shop.configure(review=REVIEW)
    assert "no model is configured" in make_client().get(INDUCE).json["error"]
    assert "No model is configured" in make_client().get("/metrics").text
    with pytest.raises(PotatoEvalError, match="no model is configured"):
        command("metrics", "induce", "comment")


def test_what_is_refused_costs_no_call(commented, server, client, make_client):
    for scheme, status in (("", 400), ("coment", 404), ("stars", 400)):
        assert client.get(f"/admin/api/induce-metrics?schema={scheme}").status_code == status
    assert make_client(read_only=True).get(INDUCE).status_code == 403
    logged_in = make_client(key=None)
    assert logged_in.get(INDUCE).status_code == 401
    logged_in.post("/login", data={"key": KEY})
    assert logged_in.get("/metrics").status_code == 200
    assert logged_in.get(INDUCE).status_code == 403  # As after a link on another site.
    assert server.requests == []
