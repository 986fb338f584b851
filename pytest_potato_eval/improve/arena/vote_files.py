"""Reading a file of votes with the columns left, right and winner."""

from __future__ import annotations

import functools
import os
import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.files.rows import read_rows
from pytest_potato_eval.files.tables import column_key
from pytest_potato_eval.improve.arena.votes import Vote
from pytest_potato_eval.text import one_line

MAX_ENTRANTS = 500  # The fit takes cubic time, and more probably means responses were given as names.

# Where a file has several names of one column, the earliest wins.
_SIDES = (("left", "right"), ("model_a", "model_b"), ("a", "b"), ("winner", "loser"))
_ITEM = ("item", "example_id", "question_id", "prompt_id", "prompt")
_VOTER = ("voter", "worker", "annotator", "judge", "rater")
_TIES = ("tie", "draw", "tie(bothbad)", "bothbad")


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
    present = {column_key(str(column)): column for column in columns}

    def find(*names: str) -> str | None:
        return next((present[key] for key in map(column_key, names) if key in present), None)

    for sides in _SIDES:
        left, right, winner = map(find, (*sides, "winner"))
        if left and right and winner:
            return _VoteColumns(left, right, winner, find(*_ITEM), find(*_VOTER))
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
