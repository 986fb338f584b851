"""Strengths from paired comparisons (Bradley and Terry, 1952), with a tie as half a win for each side.

Entrant i beats j with probability s[i] / (s[i] + s[j]). Only entrants that a chain of matches links can be
compared, so strengths sum to 1 within each such group.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.stats.closed_forms import alpha_of
from pytest_potato_eval.stats.draws import Floats

RESAMPLES = 1_000
_CELLS_AT_ONCE = 1 << 19
_LEAST_WINS = 1e-4  # Keeps a resample's odds finite.
_LONGEST_STEP = 1.5  # In log odds. Below 1.79, a Newton step cannot lower the likelihood.
_MOST_STEPS = 1_000


class Match(NamedTuple):
    """All the votes on one pair of responses: the unit that is resampled."""

    first: str
    second: str
    first_wins: float
    second_wins: float


@dataclass(frozen=True)
class Group:
    """Linked entrants. Row k of `pairs` holds two indexes of `names`, and of `wins` what each side won."""

    names: list[str]
    pairs: NDArray[np.intp]
    wins: Floats
    matches: Floats
    """A row for each distinct match: its pair's row, each side's wins, and how often it occurs."""

    @property
    def smoothed(self) -> bool:
        """Whether some entrants never lost or tied to the rest: then no finite fit exists (Ford, 1957)."""
        beats = [*self.pairs[self.wins[:, 0] > 0].tolist(), *self.pairs[self.wins[:, 1] > 0, ::-1].tolist()]
        directions = (beats, [pair[::-1] for pair in beats])
        return any(len(_reached(0, _neighbours(edges))) < len(self.names) for edges in directions)

    def strengths(self) -> Floats:
        """The maximum likelihood estimate, or where there is none, that with the prior's wins added."""
        return _shares(self._log_strengths())

    def intervals(self, confidence: float = 0.95, seed: int = 0) -> tuple[Floats, Floats]:
        """Percentile intervals from the Bayesian bootstrap of the matches (Rubin, 1981).

        It weights matches in place of dropping some, so no resample falls apart into groups. The prior is
        resampled too, or three wins in three would give an interval of no width.
        """
        tail, centre = alpha_of(confidence) / 2, self._log_strengths()
        drawn = [_shares(self._solve(wins, centre, 1e-3)) for wins in self._resamples(seed)]
        low, high = np.quantile(np.concatenate(drawn), [tail, 1 - tail], axis=0)
        return np.minimum(low, _shares(centre)), np.maximum(high, _shares(centre))

    def _prior(self) -> tuple[Floats, Floats]:
        """Matches to add as won by each side of each pair, and the votes that a match of that pair holds.

        An entrant gets about half a win and half a loss, spread over its opponents: for two, Jeffreys' prior.
        """
        opponents = np.bincount(self.pairs.ravel())
        added = np.repeat(0.5 / opponents[self.pairs].min(axis=1, keepdims=True), 2, axis=1)
        played = np.bincount(self.matches[:, 0].astype(np.intp), self.matches[:, 3])
        return added, (self.wins.sum(axis=1) / played)[:, None]

    def _log_strengths(self) -> Floats:
        added, votes = self._prior()
        wins = self.wins + added * votes if self.smoothed else self.wins
        solved: Floats = self._solve(wins[None], np.zeros(len(self.names)), 1e-8)[0]
        return solved

    def _resamples(self, seed: int) -> Iterator[Floats]:
        rng, (added, votes) = np.random.default_rng(seed), self._prior()
        starts = np.flatnonzero(np.diff(self.matches[:, 0], prepend=-1))
        most = max(1, _CELLS_AT_ONCE // max(len(self.names) ** 2, len(self.matches)))
        for done in range(0, RESAMPLES, most):
            size = min(most, RESAMPLES - done)
            # The exponential weights of k equal matches add up to one gamma draw.
            weights = rng.standard_gamma(self.matches[:, 3], (size, len(self.matches)))
            wins = np.add.reduceat(weights[:, :, None] * self.matches[:, 1:3], starts, axis=1)
            yield np.maximum(wins + votes * rng.standard_gamma(added, wins.shape), _LEAST_WINS)

    def _solve(self, wins: Floats, start: Floats, tolerance: float) -> Floats:
        """Newton's method on log strengths, for a stack of win tables at once."""
        size, (first, second) = len(self.names), self.pairs.T
        logs, active = np.tile(start, (len(wins), 1)), np.arange(len(wins))
        for _ in range(_MOST_STEPS):
            won, played = wins[active, :, 0], wins[active].sum(axis=2)
            chance = 0.5 + 0.5 * np.tanh((logs[active][:, first] - logs[active][:, second]) / 2)
            table = np.zeros((len(active), size, size))
            table[:, first, second] = won - played * chance
            gradient = table.sum(axis=2) - table.sum(axis=1)
            table[:, first, second] = table[:, second, first] = -played * chance * (1 - chance)
            table[:, range(size), range(size)] = -table.sum(axis=2)
            # Only differences matter. Adding 1 everywhere pins the sum, and makes the matrix invertible.
            step = np.linalg.solve(table + 1, gradient[:, :, None])[:, :, 0]
            length = np.abs(step[:, first] - step[:, second]).max(axis=1, keepdims=True)
            logs[active] += step * _LONGEST_STEP / np.maximum(length, _LONGEST_STEP)
            if not len(active := active[length[:, 0] > tolerance]):
                return logs
        raise PotatoEvalError("The Bradley-Terry fit did not converge.")


def linked_groups(matches: Iterable[Match]) -> list[Group]:
    """The largest group first. The order of the matches, and of their sides, changes nothing."""
    counts = Counter(
        match if match.first < match.second else Match(match[1], match[0], match[3], match[2])
        for match in matches
    )
    if any(match.first == match.second or not sum(match[2:]) > 0 for match in counts):
        raise PotatoEvalError("A match needs two different entrants and at least one vote.")
    names = sorted({name for match in counts for name in match[:2]})
    places = {name: place for place, name in enumerate(names)}
    edges = {(places[match.first], places[match.second]) for match in counts}
    neighbours = _neighbours([*edges, *(edge[::-1] for edge in edges)])
    groups, left = [], set(places.values())
    while left:
        members = _reached(min(left), neighbours)
        left -= members
        own = {match: count for match, count in counts.items() if places[match.first] in members}
        groups.append(_group([names[place] for place in sorted(members)], own))
    return sorted(groups, key=lambda group: -len(group.names))


def _group(names: list[str], counts: dict[Match, int]) -> Group:
    places = {name: place for place, name in enumerate(names)}
    rows = np.array(
        [(places[m[0]], places[m[1]], m[2], m[3], counts[m]) for m in sorted(counts)], dtype=float
    )
    is_new = np.diff(rows[:, :2], axis=0, prepend=-1).any(axis=1)
    wins = np.add.reduceat(rows[:, 2:4] * rows[:, 4:], np.flatnonzero(is_new))
    matches = np.column_stack([is_new.cumsum() - 1, rows[:, 2:]])
    return Group(names, rows[is_new, :2].astype(np.intp), wins, matches)


def _shares(logs: Floats) -> Floats:
    scaled = np.exp(np.maximum(logs - logs.max(axis=-1, keepdims=True), -700))  # Never quite 0.
    shares: Floats = scaled / scaled.sum(axis=-1, keepdims=True)
    return shares


def _neighbours(edges: Iterable[Sequence[int]]) -> dict[int, set[int]]:
    found: dict[int, set[int]] = {}
    for source, target in edges:
        found.setdefault(source, set()).add(target)
    return found


def _reached(start: int, neighbours: dict[int, set[int]]) -> set[int]:
    seen, waiting = {start}, [start]
    while waiting:
        new = neighbours.get(waiting.pop(), set()) - seen
        seen |= new
        waiting.extend(new)
    return seen
