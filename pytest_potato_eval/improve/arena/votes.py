"""The stored votes."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from pytest_potato_eval.errors import ConflictError, NotFoundError, PotatoEvalError, did_you_mean
from pytest_potato_eval.store import Store
from pytest_potato_eval.store.collections import TypedCollection
from pytest_potato_eval.store.documents import one_of, typed
from pytest_potato_eval.text import plural

VIEWER = "viewer"
LEFT_SHARE = {"left": 1.0, "right": 0.0, "tie": 0.5}


class Vote(NamedTuple):
    """An entrant is an experiment's id or, in an imported vote, any name."""

    left: str
    right: str
    winner: str
    item: str = ""
    """The example that both answered, if it is known."""
    voter: str = ""
    source: str = ""
    """VIEWER, or the name of an import."""
    at: str = ""

    @property
    def pair(self) -> tuple[str, str]:
        return (self.left, self.right) if self.left < self.right else (self.right, self.left)

    @property
    def first_share(self) -> float:
        """The score of the first entrant in `pair`: 1 for a win, 0.5 for a tie and 0 for a loss."""
        share = LEFT_SHARE[self.winner]
        return share if self.left < self.right else 1 - share


def _load(row: dict[str, Any]) -> Vote:
    vote = Vote(**{key: typed(value, str) for key, value in row.items()})
    one_of(vote.winner, tuple(LEFT_SHARE))
    if vote.left == vote.right:
        raise ValueError(f"{vote.left!r:.60} is on both sides of a vote")
    return vote


_VOTES = TypedCollection(
    "arena-votes", _load, lambda vote: {key: text for key, text in vote._asdict().items() if text}
)


def stored_votes(store: Store, sources: Sequence[str] = ()) -> list[Vote]:
    """The stored votes from `sources`, or all of them if none are given."""
    votes = _VOTES.read(store.collections)
    known = {vote.source for vote in votes}
    for source in sources:
        if source not in known:
            raise NotFoundError(f"No votes have the source {source!r}.{did_you_mean(source, known)}")
    return [vote for vote in votes if not sources or vote.source in sources]


def cast(store: Store, vote: Vote) -> None:
    """Store a vote, replacing the voter's earlier one on the same responses."""
    if vote.winner not in LEFT_SHARE:
        raise PotatoEvalError(f"The winner must be left, right or tie, not {vote.winner!r:.60}.")
    with _VOTES.edit(store.collections) as votes:
        votes[:] = [*(old for old in votes if _ballot(old) != _ballot(vote)), vote]


def import_votes(store: Store, votes: Iterable[Vote], source: str) -> str:
    """Add the votes that `source` does not have yet, so a file can be re-imported. Return a summary."""
    if not source.strip() or source == VIEWER:
        raise PotatoEvalError(f"An import cannot be called {source!r}.")
    given = Counter(votes)
    with _VOTES.edit(store.collections) as stored:
        by_source: dict[str, Counter[Vote]] = defaultdict(Counter)
        for vote in stored:
            by_source[vote.source][vote._replace(source="")] += 1
        known = by_source.pop(source, Counter())
        if missing := (known - given).total():
            raise ConflictError(
                f"An earlier import called {source!r} has {plural(missing, 'vote')} that this file lacks. "
                "To keep both, give this one another name (--source). To replace that one, remove it first "
                "(potato-eval arena remove)."
            )
        stored.extend(vote._replace(source=source) for vote in (given - known).elements())
    said = f"Stored {plural((given - known).total(), 'vote')} as {source}."
    if known:
        said += f" It already had {known.total():,}."
    if twin := next((name for name, theirs in by_source.items() if theirs == given), None):
        said += (
            f" The import {twin} has just the same votes, so each now counts twice: remove one of the two."
        )
    return said


def remove_source(store: Store, source: str) -> int:
    stored_votes(store, [source])
    with _VOTES.edit(store.collections) as votes:
        before = len(votes)
        votes[:] = [vote for vote in votes if vote.source != source]
    return before - len(votes)


def _ballot(vote: Vote) -> tuple[object, ...]:
    return vote.source, vote.voter, vote.item, vote.pair
