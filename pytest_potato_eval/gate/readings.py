"""Which scores stand for the baseline, when an evaluator may have changed since it was recorded.

There are two readings. The baseline's stored scores are right if the evaluator is the same. Its outputs,
scored again today, are right if the evaluator changed. But an evaluator that inspects a database or a
workspace scores those old outputs just as it scores today's, so that reading would always pass it. Where it
is not certain which is right, the gate compares both ways, and passes only if both do.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from pytest_potato_eval.gate.scores import Cell
from pytest_potato_eval.records import EvaluatorChange, MetricSpec
from pytest_potato_eval.text import plural

_DUST = 1e-9
# How unlikely a shift must be under noise to count. The second is for an evaluator with no sign of a change,
# so that a noisy judge does not fail an unchanged suite more often.
_LEVEL, _STRICT_LEVEL = 0.05, 0.002

_SET_VERSION = "If you changed it, give it a new `version`, and the baseline's outputs will be scored with it"
_NEW_BASELINE = "Check the app some other way, then record a new baseline"


@dataclass(frozen=True)
class SecondReading:
    """Other scores that may be the baseline's true ones, by example id, with why and what to do."""

    scores: Mapping[str, float]
    cause: str
    remedy: str


def doubt_about_rescoring(
    metric: MetricSpec, change: EvaluatorChange, cells: Sequence[tuple[Cell | None, Cell]]
) -> tuple[str, str] | None:
    """Why the rescored outputs cannot be trusted alone, and the remedy. `cells` are stored and rescored."""
    if is_systematic([shift for _, again in cells for shift in again.shifts], _LEVEL, least=1):
        return "it scored the same stored outputs differently once the target had run", _NEW_BASELINE
    if metric.self_contained or change is EvaluatorChange.NEW or not cells:
        return None
    if not change.is_declared:
        what = {
            EvaluatorChange.CODE: "its code or values changed",
            EvaluatorChange.UNKNOWN: "an earlier release recorded the baseline",
            EvaluatorChange.REVISION: "an earlier release recorded the baseline",
        }.get(change, "the examples' metadata changed")
        remedy = f"{_SET_VERSION}. If it inspects a database or files: {_NEW_BASELINE.lower()}"
        return f"{what}, and it may read more than its arguments", remedy
    stored = {value for cell, _ in cells if cell for value in cell.values}
    rescored = {value for _, again in cells for value in again.values}
    if stored - rescored and all(map(metric.misses, rescored)) and len(rescored) == 1:
        return (
            "it now fails every output of the baseline, as if it inspected what the target did",
            _NEW_BASELINE,
        )
    return None


def rescored_reading(
    change: EvaluatorChange, doubt: tuple[str, str], scores: Mapping[str, tuple[float, float]]
) -> SecondReading | None:
    """`scores` are the stored and the rescored. Where only noise parts them, one reading is enough."""
    level, least = (_STRICT_LEVEL, 5) if change is EvaluatorChange.UNKNOWN else (_LEVEL, 1)
    if not is_systematic([again - stored for stored, again in scores.values()], level, least=least):
        return None
    return SecondReading({name: again for name, (_, again) in scores.items()}, *doubt)


def drifted_reading(
    same: Mapping[str, tuple[float, float]], others: Mapping[str, float]
) -> SecondReading | None:
    """A second reading for an evaluator that looks unchanged, yet scores identical outputs differently.

    `same` has the stored and the new score of each example whose output is as it was, and `others` the stored
    scores of the rest. Those are moved as the identical ones moved, which costs no call.
    """
    shifts = [new - old for old, new in same.values()]
    if not is_systematic(shifts, _STRICT_LEVEL, least=5):
        return None
    before, after = zip(*same.values(), strict=True)
    slope, intercept = 1.0, statistics.fmean(shifts)
    if len(set(before)) > 1:
        slope, intercept = statistics.linear_regression(before, after)
    seen = [*before, *after, *others.values()]
    low, high = min(seen), max(seen)
    scores = {name: min(max(slope * old + intercept, low), high) for name, old in others.items()}
    moved = plural(sum(abs(shift) > _DUST for shift in shifts), "output")
    return SecondReading(
        {**scores, **{name: new for name, (_, new) in same.items()}},
        f"{moved} that did not change now score differently, so it changed or reads more than its arguments",
        f"{_SET_VERSION}. If it inspects a database or files, a `version` in the next baseline stops this "
        "check",
    )


def drifted_test_reading(same: Mapping[str, tuple[float, float]]) -> SecondReading | None:
    """As `drifted_reading`, for a test's own scores, but the cases whose output changed keep theirs.

    A test often checks more than the output that it records. Moving those cases too would then fail an app
    that had only improved.
    """
    if not (reading := drifted_reading(same, {})):
        return None
    moved = plural(sum(abs(new - old) > _DUST for old, new in same.values()), "output")
    return SecondReading(
        reading.scores,
        f"{moved} that did not change now score differently, so the test or a helper of it changed, or it "
        "checks more than the output",
        "If you changed the check, record a new baseline with it on the baseline's app. Otherwise give "
        "potato_case.output everything that the test checks",
    )


def is_systematic(shifts: Iterable[float], level: float, *, least: int) -> bool:
    """Whether scores moved one way: `least` or more all did, or a one-sided sign test says so at `level`."""
    signs = [shift > 0 for shift in shifts if abs(shift) > _DUST]
    count, minority = len(signs), min(sum(signs), len(signs) - sum(signs))
    if not minority:
        return count >= least
    if count > 1000:
        return statistics.NormalDist(count / 2, math.sqrt(count) / 2).cdf(minority + 0.5) <= level
    return bool(sum(math.comb(count, k) for k in range(minority + 1)) / 2**count <= level)
