"""Telling which repeats a cache answered. Counted as fresh draws, they would make noise look like a change.

An equal answer is no proof of a copy, since a classifier's answers repeat. The proof is in the model calls.
A sign in the calls is trusted only if no repeat of the run that shows it answered otherwise: dropping just
those that agree would bend the mean.
"""

from __future__ import annotations

import enum
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from pytest_potato_eval.records import MEASURES, Trial

_NEARLY_ALL = 0.9


class Sign(enum.Enum):
    """How a repeat's model calls differ from those of a fresh draw."""

    NO_CALL = enum.auto()
    SAME_REPLIES = enum.auto()
    IN_PART = enum.auto()
    """Fewer calls, or some of the same replies. Agents' calls vary, so nearly all must show it."""


class Repeat(NamedTuple):
    """`replies` has the id of each reply that the target got, or ""."""

    replies: tuple[str, ...]
    sign: Sign | None = None
    is_alike: bool = False


def repeats_of(trials: Sequence[Trial]) -> Iterator[Repeat]:
    """Each trial beside the first that made a call and gave an answer."""
    first, known = None, tuple[str, ...]()
    for trial in trials:
        replies = tuple(call.reply for call in trial.calls)
        if first is None or trial.error:
            yield Repeat(replies)
            if replies and not trial.error:
                first, known = trial, replies
            continue
        is_same = trial.outputs is not None and trial.outputs == first.outputs
        yield Repeat(replies, _sign(replies, known), is_same or _grades(trial) == _grades(first))


def copies_in(run: Mapping[str, Sequence[Repeat]]) -> dict[str, tuple[int, ...]]:
    """For each example that has any, the repeats that are copies."""
    later = [repeat for repeats in run.values() for repeat in repeats[1:]]
    trusted = set(Sign) - {repeat.sign for repeat in later if not repeat.is_alike}
    if sum(repeat.sign is not None for repeat in later) < _NEARLY_ALL * len(later):
        trusted.discard(Sign.IN_PART)
    ids = {name for repeats in run.values() for repeat in repeats for name in repeat.replies}
    if len(run) > 1 and len(ids) == 1 and "" not in ids:  # A stub may give every reply one id.
        trusted &= {Sign.NO_CALL}
    found = {name: tuple(n for n, one in enumerate(own) if one.sign in trusted) for name, own in run.items()}
    return {name: copies for name, copies in found.items() if copies}


def _sign(replies: tuple[str, ...], known: tuple[str, ...]) -> Sign | None:
    if not replies:
        return Sign.NO_CALL
    if all(replies) and sorted(replies) == sorted(known):
        return Sign.SAME_REPLIES
    return Sign.IN_PART if len(replies) < len(known) or set(filter(None, replies)) & set(known) else None


def _grades(trial: Trial) -> list[float | None]:
    return [score.score for score in trial.scores if score.key not in MEASURES]
