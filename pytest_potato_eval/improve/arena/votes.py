"""Votes: the stored ones, and reading a file of them with the columns left, right and winner."""

from __future__ import annotations

import functools
import os
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from pytest_potato_eval.errors import ConflictError, NotFoundError, PotatoEvalError, did_you_mean
from pytest_potato_eval.files.rows import read_rows
from pytest_potato_eval.files.tables import column_key, find_column
from pytest_potato_eval.store import Store
from pytest_potato_eval.store.collections import TypedCollection
from pytest_potato_eval.store.documents import one_of, typed
from pytest_potato_eval.text import one_line, plural

VIEWER = "viewer"
LEFT_SHARE = {"left": 1.0, "right": 0.0, "tie": 0.5}

MAX_ENTRANTS = 500  # The fit takes cubic time, and more probably means responses were given as names.

# Where a file has several names of one column, the earliest wins.
_SIDES = (("left", "right"), ("model_a", "model_b"), ("a", "b"), ("winner", "loser"))
_ITEM = ("item", "example_id", "question_id", "prompt_id", "prompt")
_VOTER = ("voter", "worker", "annotator", "judge", "rater")
_TIES = ("tie", "draw", "tie(bothbad)", "bothbad")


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


class _RowError(PotatoEvalError):
    """What is wrong with one row. The caller adds where it is."""


class _VoteColumns(NamedTuple):
    """The column names that a file uses for each field."""

    left: str
    right: str
    winner: str
    item: str | None
    voter: str | None


def read_votes(
    path: str | os.PathLike[str], *, note: Callable[[str], None] = lambda message: None, **file_options: Any
) -> list[Vote]:
    """Read a whole file or fail on its first bad row."""
    known = [*(name for sides in _SIDES for name in sides), *_ITEM, *_VOTER]
    votes = []
    for line, row in read_rows(path, columns=known, note=note, **file_options):
        try:
            votes.append(_vote(row))
        except _RowError as error:
            raise PotatoEvalError(f"{path}, line {line}: {error}.") from None
    if not votes:
        raise PotatoEvalError(f"{path} holds no votes.")
    names = sorted({name for vote in votes for name in vote.pair})
    if len(names) > MAX_ENTRANTS:
        raise PotatoEvalError(
            f"{path} has {len(names):,} entrants, and the limit is {MAX_ENTRANTS}. "
            "Its left and right must be the names of systems, not their responses."
        )
    spellings: dict[str, str] = {}
    for name in names:
        if (first := spellings.setdefault(column_key(name), name)) != name:
            raise PotatoEvalError(
                f"{path} has the entrants {one_line(first, 60)!r} and {one_line(name, 60)!r}, which differ "
                "only in case or spacing. Spell them the same, or tell them further apart."
            )
    return votes


def _vote(row: dict[str, Any]) -> Vote:
    layout = _layout(tuple(row))
    left, right, winner = (_name(row[column], column) for column in layout[:3])
    if left == right:
        raise _RowError(f"{one_line(left, 60)!r} is on both sides")
    side = "left" if layout.winner == layout.left else _side(winner, left, right, layout)
    item, voter = (_text(row[column], column) if column else "" for column in layout[3:])
    return Vote(left, right, side, item, voter)


def _side(winner: str, left: str, right: str, layout: _VoteColumns) -> str:
    """Resolve a winner, given as a side or a name, to left, right or tie. Ambiguity is an error."""
    key = column_key(winner)
    readings = {"tie"} if key in _TIES else set()
    for side, name, column in (("left", left, layout.left), ("right", right, layout.right)):
        if key in (side, column_key(name), column_key(column), column_key(column).removeprefix("model")):
            readings.add(side)
    shown = one_line(winner, 60)
    if not readings:
        raise _RowError(f"the winner {shown!r} is not left, right, tie or the name of either entrant")
    if len(readings) > 1:
        raise _RowError(f"the winner {shown!r} could mean {' or '.join(sorted(readings))}")
    return readings.pop()


@functools.lru_cache(maxsize=64)
def _layout(columns: tuple[str, ...]) -> _VoteColumns:
    for sides in _SIDES:
        left, right, winner = (find_column(columns, [name]) for name in (*sides, "winner"))
        if left and right and winner:
            return _VoteColumns(
                left, right, winner, find_column(columns, _ITEM), find_column(columns, _VOTER)
            )
    raise _RowError(
        "a vote needs left, right and winner, and this has "
        f"{one_line(', '.join(map(str, columns)), 100) or 'no fields'}"
    )


def _name(value: Any, column: str) -> str:
    if not (text := " ".join(_text(value, column).split())):
        raise _RowError(f"{column!r} is empty")
    if any(unicodedata.category(character) == "Cc" for character in text):
        raise _RowError(f"{column!r} holds a control character: {one_line(text, 60)}")
    return unicodedata.normalize("NFC", text)


def _text(value: Any, column: str) -> str:
    if isinstance(value, dict | list | bool):
        raise _RowError(f"{column!r} must be text or a number, not {one_line(value, 60)}")
    return "" if value is None else str(value).strip()
