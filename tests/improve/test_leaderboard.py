import json
import random

import numpy as np
import pytest
from scipy import stats

from pytest_potato_eval.improve.arena.leaderboard import leaderboard, matches_of
from pytest_potato_eval.improve.arena.votes import Vote, read_votes
from pytest_potato_eval.stats import wilson_interval
from pytest_potato_eval.stats.bradley_terry import Match, linked_groups


def record(left, right, wins, losses, ties=0):
    return [Vote(left, right, winner) for winner in ["left"] * wins + ["right"] * losses + ["tie"] * ties]


def by_name(votes):
    return {entrant.name: entrant for group in leaderboard(votes).groups for entrant in group}


def test_the_public_votes_give_the_reference_scores(public_data):
    (group,) = linked_groups(matches_of(read_votes(public_data / "votes/llmfao_crowd.csv")))
    best = sorted(zip(group.strengths().round(6).tolist(), group.names, strict=True), reverse=True)
    assert best[:3] == [(0.041218, "GPT 4"), (0.029233, "Platypus-2 Instruct (70B)"), (0.028852, "command")]
    assert (len(best), group.wins.sum(), group.smoothed) == (59, 8931, False)


def test_a_chain_has_the_strengths_that_its_odds_imply():
    found = by_name(record("a", "b", 5, 1, ties=2) + record("c", "b", 2, 4))
    assert [found[name].strength for name in "abc"] == pytest.approx([6 / 9, 2 / 9, 1 / 9])
    assert [found[name].rank for name in "abc"] == [1, 2, 3]
    assert (found["b"].wins, found["b"].ties, found["b"].losses) == (5, 2, 7)
    assert (found["a"].win_rate, found["a"].win_rate_interval) == (0.75, wilson_interval(6, 8))


def test_the_order_of_votes_and_sides_changes_nothing():
    votes = record("a", "b", 5, 2, 1) + record("b", "c", 3, 3) + record("a", "c", 1, 2)
    other = {"left": "right", "right": "left", "tie": "tie"}
    assert leaderboard([Vote(v.right, v.left, other[v.winner]) for v in reversed(votes)]) == leaderboard(
        votes
    )


@pytest.mark.parametrize(("wins", "losses"), [(3, 0), (30, 10)])
def test_two_entrants_get_jeffreys_interval(wins, losses):
    expected = stats.beta.ppf([0.025, 0.975], wins + 0.5, losses + 0.5)
    assert by_name(record("a", "b", wins, losses))["a"].strength_interval == pytest.approx(expected, abs=0.03)


def test_many_voters_on_few_examples_are_not_many_examples():
    def width(items):
        votes = [Vote("a", "b", "left" if n % 2 else "right", item=str(n % items)) for n in range(200)]
        return np.ptp(by_name(votes)["a"].strength_interval)

    assert width(4) > 4 * width(200)


def test_voters_who_all_agree_count_as_one():
    votes = [Vote("a", "b", "left", item=item) for item in "123"]
    assert by_name(votes * 5)["a"].strength_interval == pytest.approx(
        by_name(votes)["a"].strength_interval, abs=0.01
    )


def test_an_unbeaten_entrant_is_first_and_finite():
    board = leaderboard(record("a", "b", 4, 0) + record("b", "c", 3, 2) + record("c", "d", 2, 0))
    (group,) = board.groups
    assert [(e.name, e.remark) for e in group] == [("a", "unbeaten"), ("b", ""), ("c", ""), ("d", "no wins")]
    assert all(0 < e.strength_interval[0] < e.strength < e.strength_interval[1] < 1 for e in group)
    assert "only ever won" in board.warnings[0]


def test_unlinked_entrants_are_ranked_apart():
    board = leaderboard(record("x", "y", 0, 0, 1) + record("a", "b", 2, 1) + record("b", "c", 2, 1))
    assert [[(e.name, e.rank) for e in group] for group in board.groups] == [
        [("a", 1), ("b", 2), ("c", 3)],
        [("x", 1), ("y", 1)],
    ]
    assert [sum(e.strength for e in group) for group in board.groups] == pytest.approx([1, 1])
    assert "No vote links these 2 groups" in board.warnings[0]


@pytest.mark.parametrize("seed", range(4))
def test_sparse_and_lopsided_votes_always_fit(seed):
    rng = random.Random(seed)
    votes = []
    for _ in range(12):
        votes += record(*rng.sample("abcdefghi", 2), rng.choice([1, 1, 500]), rng.choice([0, 0, 1]))
    json.dumps(leaderboard(votes).to_json(), allow_nan=False)
    for group in linked_groups(matches_of(votes)):
        assert group.strengths().sum() == pytest.approx(1)


def test_the_fit_expects_as_many_wins_as_each_entrant_had():
    rng = np.random.default_rng(0)
    matches = [Match(a, b, *rng.integers(1, 50, 2).tolist()) for a in "abcde" for b in "abcde" if a < b]
    (group,) = linked_groups(matches)
    strength, surplus = dict(zip(group.names, group.strengths(), strict=True)), dict.fromkeys("abcde", 0)
    for a, b, won, lost in matches:
        gap = won - (won + lost) * strength[a] / (strength[a] + strength[b])
        surplus[a], surplus[b] = surplus[a] + gap, surplus[b] - gap
    assert list(surplus.values()) == pytest.approx([0] * 5, abs=1e-8)
