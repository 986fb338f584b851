"""Turns of a conversation that had a score in the baseline, and have none now.

A conversation scores as the worst of its scored turns, so a turn that loses its score could only raise it.
"""

from __future__ import annotations

import dataclasses

from pytest_potato_eval.gate.scores import Cell


def with_lost_turns(new: Cell, *baselines: Cell | None) -> Cell:
    """The cell, with an error in place of the score of each repeat that lost a turn's score."""
    unscored = [{turn for turn, score in turns.items() if score is None} for turns in new.turns]
    lost = {turn for turn in set().union(*unscored) for old in baselines if old and _is_lost(turn, new, old)}
    if not lost:
        return new
    kept = [index for index, turns in enumerate(unscored) if turns.isdisjoint(lost)]
    return dataclasses.replace(
        new,
        values=[new.values[index] for index in kept],
        turns=tuple(new.turns[index] for index in kept),
        faults=new.faults + len(unscored) - len(kept),
        error=new.error or f"turn {min(lost, key=int)} has no score, where the baseline had one",
    )


def _is_lost(turn: str, new: Cell, old: Cell) -> bool:
    """As for a whole score: every repeat of the baseline had it, or some had it and none has it now."""
    before, now = ([turns.get(turn) is not None for turns in cell.turns] for cell in (old, new))
    return any(before) and ((all(before) and not old.skips) or not any(now))
