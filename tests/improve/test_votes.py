import io
import json

import pytest

from pytest_potato_eval.errors import ConflictError, DamagedStoreError, NotFoundError, PotatoEvalError
from pytest_potato_eval.improve.arena.votes import Vote, import_votes, read_votes, stored_votes

VOTES = "left,right,winner\na,b,left\na,b,left\nb,a,left\nb,c,tie\n"
SUGGEST = "/admin/arena/api/suggest_pairs"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("left,right,winner,prompt,worker\nx,y,Right,7,w1", Vote("x", "y", "right", "7", "w1")),
        ("model_a,model_b,winner\nx,y,model_b", Vote("x", "y", "right")),
        ("Model A;Model B;Winner\nx;y;A", Vote("x", "y", "left")),
        ("model_a,model_b,winner\nx,y,tie (bothbad)", Vote("x", "y", "tie")),
        ("left,right,winner\nB,A,A", Vote("B", "A", "right")),
        ("winner,loser\nx,y", Vote("x", "y", "left")),
        ("\ufeffleft,right,winner\r\n x ,big\u00a0one,draw\r\n", Vote("x", "big one", "tie")),
    ],
)
def test_the_layouts_that_people_keep(workspace, text, expected):
    assert read_votes(workspace.write("votes.csv", text)) == [expected]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (VOTES + "a,b,c", "line 6: the winner 'c' is not"),
        (VOTES + "a,a,tie", "line 6: 'a' is on both sides"),
        (VOTES + "a,,tie", "line 6: 'right' is empty"),
        (VOTES + "a\x1b[0m,b,tie", "line 6: 'left' holds a control character"),
        (VOTES + "A,b,tie", "'A' and 'a', which differ only in case"),
        ("model_a,model_b,winner\nB,A,A", "line 2: the winner 'A' could mean left or right"),
        ("left,right,result\na,b,left", "needs left, right and winner"),
        ("left,right,winner\n", "votes.csv"),
    ],
)
def test_a_bad_file_stores_nothing(shop, command, text, message):
    with pytest.raises(PotatoEvalError, match=message):
        command("arena", "import", shop.workspace.write("votes.csv", text))
    assert not shop.store.path.exists()


@pytest.mark.parametrize("storage", ["file", "sqlite"])
def test_importing_again_adds_only_what_is_new_and_loses_nothing(shop, command, storage):
    shop.configure(datasets={"storage": storage})
    for text, count in ((VOTES, 4), (VOTES, 4), (VOTES + "a,b,left\n", 5)):
        command("arena", "import", shop.workspace.write("votes.csv", text))
        assert len(stored_votes(shop.store)) == count
    other = shop.workspace.write("other/votes.csv", "left,right,winner\nx,y,tie\n")
    with pytest.raises(ConflictError, match="5 votes that this file lacks"):
        command("arena", "import", other)
    command("arena", "import", other, "--source", "other")
    assert "counts twice" in command("arena", "import", other, "--source", "again").stdout
    assert json.loads(command("arena", "leaderboard", "--source", "other", "--json").stdout)["votes"] == 1
    assert command("arena", "remove", "votes.csv").stdout == "Removed 5 votes.\n"
    assert {vote.source for vote in stored_votes(shop.store)} == {"other", "again"}
    with pytest.raises(NotFoundError, match="Did you mean 'other'"):
        command("arena", "remove", "othr")


def test_the_command_and_the_route_give_one_leaderboard(shop, client, command):
    shop.workspace.write("votes.csv", VOTES)
    sent = client.post("/arena/import", data={"votes": (io.BytesIO(VOTES.encode()), "../prompt.md")})
    assert sent.status_code == 303
    assert "left" not in shop.prompt.read_text()
    found = json.loads(command("arena", "leaderboard", "votes.csv", "--json").stdout)
    assert found == client.get("/admin/arena/api/leaderboard").json
    assert [round(entrant["strength"], 6) for entrant in found["entrants"]] == [0.5, 0.25, 0.25]


def test_a_bad_upload_is_named_as_its_sender_knows_it(client):
    sent = client.post("/arena/import", data={"votes": (io.BytesIO(f"{VOTES}a,b,?".encode()), "mine.csv")})
    assert (sent.status_code, sent.json["error"][:17]) == (400, "mine.csv, line 6:")


def test_a_damaged_vote_is_not_counted(shop):
    shop.store.collections.append("arena-votes", [{"left": "a", "right": "b", "winner": "both"}])
    with pytest.raises(DamagedStoreError, match="arena-votes"):
        stored_votes(shop.store)


def test_uncertainty_puts_the_closest_first_and_random_does_not(shop, client):
    odds = {("a", "b"): (4, 1), ("b", "c"): (3, 2), ("c", "d"): (2, 1)}
    votes = [Vote(*pair, side) for pair, (w, n) in odds.items() for side in ["left"] * w + ["right"] * n]
    import_votes(shop.store, votes, "odds")
    pairs = client.get(f"{SUGGEST}?strategy=uncertainty").json["pairs"]
    assert [pair["a"] + pair["b"] for pair in pairs] == ["bc", "cd", "bd", "ab", "ac", "ad"]
    assert pairs[0] == {"a": "b", "b": "c", "gap": 0.2, "votes": 5}
    assert client.get(f"{SUGGEST}?limit=2").json["pairs"] == pairs[:2]
    draws = [client.get(f"{SUGGEST}?strategy=random").json["pairs"] for _ in range(6)]
    assert all(sorted(draw, key=pairs.index) == pairs for draw in draws)
    assert len(set(map(str, draws))) > 1
    assert 'aria-current="true">At random' in client.get("/arena?strategy=random").text


def test_experiments_with_no_votes_come_first_and_meet_only_each_other(shop, command):
    first, _, last = shop.run(tag="baseline"), shop.run(), shop.run()
    import_votes(shop.store, [Vote("x", "y", "tie")], "tie")
    pairs = json.loads(command("arena", "suggest", "--json").stdout)["pairs"]
    assert [({p["a"], p["b"]}, p["gap"]) for p in pairs] == [({first, last}, None), ({"x", "y"}, 0)]


@pytest.mark.parametrize("query", ["strategy=greedy", "strategy=", "limit=0", "limit=many"])
def test_any_other_strategy_or_limit_is_a_400(client, query):
    answer = client.get(f"{SUGGEST}?{query}", headers={"Accept": "text/html"})
    assert answer.status_code == 400
    assert query.partition("=")[0] in answer.json["error"]
