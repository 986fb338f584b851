import json
import random

import pytest

from pytest_potato_eval.improve.arena import bouts
from pytest_potato_eval.improve.arena.votes import Vote, cast, stored_votes


def start(client, a, b, voter="voter 1"):
    return client.post("/arena/start", data={"a": a, "b": b, "voter": voter})


@pytest.fixture
def pair(shop):
    """They differ on q0 and q1, agree on q2, and one fails on q3."""
    return shop.run(tag="baseline"), shop.run({0: "wrong 0", 1: "wrong 1", 3: RuntimeError("down")})


def test_the_page_tells_nothing_of_the_entrants(shop, client):
    def output(text, model):
        chat = [{"role": "system", "content": f"You are {model}"}, {"role": "assistant", "content": text}]
        return {"answer": text, "model": model, "messages": chat}

    old = shop.run({0: output("first", "alpha-1")}, tag="champion")
    new = shop.run({0: output("second", "beta-2")})
    started = start(client, old, new)
    shown = client.get(started.location)
    everything = f"{started.headers}{shown.headers}{shown.text}"
    assert "first" in shown.text
    assert "second" in shown.text
    assert "who wrote a response: model." in shown.text
    assert [word for word in (old, new, "champion", "alpha-1", "beta-2") if word in everything] == []


def test_a_vote_goes_to_the_response_that_was_on_that_side(pair, shop, client):
    for voter in range(6):
        url = start(client, *pair, voter=voter).location
        while url != "/arena":
            html = client.get(url).text.partition('id="right"')[2]
            url = client.post(url, data={"winner": "left" if "wrong" in html else "right"}).location
    best, _ = client.get("/admin/arena/api/leaderboard").json["entrants"]
    assert (best["name"], best["wins"], best["losses"]) == (pair[0], 12, 0)
    assert {vote.item for vote in stored_votes(shop.store)} == {"q0", "q1"}


def test_sides_are_drawn_by_lot_and_the_least_voted_example_comes_first():
    rng, votes = random.Random(0), [Vote("b", "a", "tie", "q0", "someone")]
    drawn = [bouts.draw(("a", "b"), ["q0", "q1", "q2"], votes, "me", rng) for _ in range(200)]
    assert 80 < sum(bout.left == "a" for bout in drawn) < 120
    assert {bout.item for bout in drawn} == {"q1", "q2"}


def test_a_form_sent_twice_counts_once_and_a_bad_one_not_at_all(pair, shop, client):
    url = start(client, *pair).location
    assert client.post(url, data={"winner": "both"}).status_code == 400
    assert client.post("/arena/vote/expired", data={"winner": "tie"}).status_code == 404
    assert stored_votes(shop.store) == []
    for winner in ("left", "tie"):
        client.post(url, data={"winner": winner})
    assert [vote.winner for vote in stored_votes(shop.store)] == ["tie"]


def test_an_edited_example_is_not_the_same_question(pair, shop):
    shop.store.update_examples("shop", [{"id": "q0", "inputs": "again 0"}])
    assert bouts.contested(shop.store, pair[0], shop.run({0: "x", 1: "y"})) == ["q1"]


def test_a_pair_that_cannot_be_voted_on_says_why(pair, shop, client, make_client):
    assert "two different" in start(client, pair[0], pair[0]).json["error"]
    assert "answered differently" in start(client, pair[0], shop.run()).json["error"]
    assert start(client, pair[0], "nothing").status_code == 404
    assert start(client, *pair, voter=" ").status_code == 400
    reader = make_client(read_only=True)
    assert start(reader, *pair).status_code == 403
    assert 'method="post"' not in reader.get("/arena").text


def test_the_majority_of_votes_makes_a_preference_pair(pair, shop, command, client):
    old, new = pair
    for vote in [
        Vote(old, new, "left", "q0", "1"),
        Vote(new, old, "right", "q0", "2"),
        Vote(new, old, "left", "q0", "3"),
        Vote(old, new, "tie", "q1", "1"),
        Vote("x", "y", "left"),
    ]:
        cast(shop.store, vote)
    ran = command("arena", "export")
    assert json.loads(ran.stdout) == {"prompt": "question 0", "chosen": "answer 0", "rejected": "wrong 0"}
    assert "Skipped 1 pair: a tie.\nSkipped 1 pair: the responses are not in the store." in ran.stderr
    assert client.get("/admin/arena/api/preferences").text == ran.stdout
