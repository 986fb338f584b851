"""Each entrant's Bradley-Terry strength and win rate, with intervals, and which pairs to vote on next."""

from __future__ import annotations

import dataclasses
import itertools
import random
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.improve.arena.votes import Vote
from pytest_potato_eval.stats import wilson_interval
from pytest_potato_eval.stats.bradley_terry import Group, Match, linked_groups
from pytest_potato_eval.store import Store

CONFIDENCE = 0.95

STRATEGIES = ("uncertainty", "random")


@dataclass(frozen=True, kw_only=True)
class Entrant:
    name: str
    group: int
    """The entrant's group, numbered from 1. Ranks and strengths are comparable only within a group."""
    rank: int
    strength: float
    strength_interval: tuple[float, float]
    smoothed: bool
    win_rate: float
    win_rate_interval: tuple[float, float]
    wins: int
    ties: int
    losses: int

    @property
    def remark(self) -> str:
        if self.ties or (self.wins and self.losses):
            return ""
        return "unbeaten" if self.wins else "no wins"


@dataclass(frozen=True)
class Leaderboard:
    votes: int
    groups: list[list[Entrant]]

    @property
    def warnings(self) -> list[str]:
        found = []
        if len(self.groups) > 1:
            found.append(
                f"No vote links these {len(self.groups)} groups of entrants. Strengths sum to 1 in each, "
                "and say nothing across them."
            )
        for group in self.groups:
            if group[0].smoothed:
                where = f" of group {group[0].group}" if len(self.groups) > 1 else ""
                found.append(
                    f"Some entrants{where} have only ever won, or only lost, against the rest. To keep "
                    "strengths finite, each entrant was given about half a win and half a loss."
                )
        return found

    def to_json(self) -> dict[str, Any]:
        entrants = [dataclasses.asdict(entrant) for group in self.groups for entrant in group]
        return {
            "votes": self.votes,
            "confidence": CONFIDENCE,
            "entrants": entrants,
            "warnings": self.warnings,
        }


def leaderboard(votes: Sequence[Vote]) -> Leaderboard:
    shares = Counter[tuple[str, float]]()
    for vote in votes:
        first, second = vote.pair
        shares[first, vote.first_share] += 1
        shares[second, 1 - vote.first_share] += 1
    groups = enumerate(linked_groups(matches_of(votes)), 1)
    return Leaderboard(len(votes), [_entrants(group, number, shares) for number, group in groups])


def matches_of(votes: Iterable[Vote]) -> list[Match]:
    """Votes on the same two responses are not independent, so they make one match."""
    shares: dict[tuple[tuple[str, str], str | int], list[float]] = {}
    for index, vote in enumerate(votes):
        shares.setdefault((vote.pair, vote.item or index), []).append(vote.first_share)
    return [Match(*pair, sum(won), len(won) - sum(won)) for (pair, _), won in shares.items()]


def _entrants(group: Group, number: int, shares: Counter[tuple[str, float]]) -> list[Entrant]:
    strengths, (low, high), smoothed = group.strengths(), group.intervals(CONFIDENCE), group.smoothed
    entrants = []
    for place, name in enumerate(group.names):
        wins, ties, losses = (shares[name, share] for share in (1.0, 0.5, 0.0))
        points, played = wins + ties / 2, wins + ties + losses
        entrants.append(
            Entrant(
                name=name,
                group=number,
                rank=1 + int((strengths > strengths[place] * (1 + 1e-9)).sum()),  # Equals share a rank.
                strength=float(strengths[place]),
                strength_interval=(float(low[place]), float(high[place])),
                smoothed=smoothed,
                win_rate=points / played,
                win_rate_interval=wilson_interval(points, played, CONFIDENCE),
                wins=wins,
                ties=ties,
                losses=losses,
            )
        )
    return sorted(entrants, key=lambda entrant: entrant.rank)


class Suggestion(NamedTuple):
    a: str
    b: str
    gap: float | None
    """The difference of the two strengths over their sum. None where no votes link the two."""
    votes: int


def suggest_pairs(store: Store, votes: Sequence[Vote], strategy: str) -> list[Suggestion]:
    """Rank the pairs that are linked by votes or share a dataset.

    The entrants are those with votes, tagged experiments, and each suite's latest complete run.
    """
    experiments = store.experiments.list()
    datasets = {experiment.id: experiment.dataset for experiment in experiments}
    latest = {experiment.suite: experiment.id for experiment in reversed(experiments) if experiment.complete}
    names = {*latest.values(), *store.experiments.tags(), *(name for vote in votes for name in vote.pair)}
    ranked = rank_pairs(votes, list(itertools.combinations(sorted(names), 2)), strategy, random.Random())
    return [pair for pair in ranked if pair.gap is not None or datasets.get(pair.a) == datasets.get(pair.b)]


def rank_pairs(
    votes: Sequence[Vote], pairs: Sequence[tuple[str, str]], strategy: str, rng: random.Random
) -> list[Suggestion]:
    """Order the pairs by the strategy. Each pair must be sorted. Unlinked pairs count as most uncertain."""
    if strategy not in STRATEGIES:
        raise PotatoEvalError(f"Unknown strategy {strategy!r}. Use {' or '.join(STRATEGIES)}.")
    fitted: dict[str, tuple[int, float]] = {
        name: (number, strength)
        for number, group in enumerate(linked_groups(matches_of(votes)))
        for name, strength in zip(group.names, group.strengths().tolist(), strict=True)
    }

    def gap(a: str, b: str) -> float | None:
        if a not in fitted or b not in fitted or fitted[a][0] != fitted[b][0]:
            return None
        return round(abs(fitted[a][1] - fitted[b][1]) / (fitted[a][1] + fitted[b][1]), 9)

    counts = Counter(vote.pair for vote in votes)
    found = [Suggestion(a, b, gap(a, b), counts[a, b]) for a, b in pairs]
    if strategy == "random":
        rng.shuffle(found)
        return found
    return sorted(found, key=lambda pair: (-1 if pair.gap is None else pair.gap, pair.votes))
