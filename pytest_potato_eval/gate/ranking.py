"""A run's examples in the order that they deserve a look: those that fell furthest first."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from pytest_potato_eval.gate.pairing import DUST, Baseline, Entry, gain, line_up
from pytest_potato_eval.gate.rules import MUST_PASS
from pytest_potato_eval.gate.scores import Row
from pytest_potato_eval.gate.verdicts import Verdict
from pytest_potato_eval.records import MEASURES, GatePolicy, MetricSpec


@dataclass(slots=True)
class Standing:
    """How one example did, on the gate's own pairing. Falls and rises are summed over the ranked metrics."""

    row: Row
    unpaired: str = ""
    """Why the baseline has nothing to compare: "added" or "edited"."""
    entries: dict[str, Entry] = field(default_factory=dict)
    fall: float = 0.0
    rise: float = 0.0
    errors: int = 0
    misses: int = 0
    blocking: bool = False
    """It is a must_pass example, and did not pass."""


KINDS: dict[str, Callable[[Standing], bool]] = {
    "worse": lambda standing: standing.fall > 0,
    "errors": lambda standing: standing.errors > 0,
    "must_pass": lambda standing: standing.blocking,
    "misses": lambda standing: standing.misses > 0,
    "better": lambda standing: standing.rise > 0 and not standing.fall,
    "unpaired": lambda standing: bool(standing.unpaired),
}


def metrics_to_rank_by(verdict: Verdict) -> list[MetricSpec]:
    """What to rank by. Latency moves on every example, so a measure counts only where it failed the gate."""
    # A target's error fails every metric, and so singles none out.
    failing = {m.key for m in verdict.metrics if not m.passed and (m.verdict == "regressed" or not m.errors)}
    metrics = verdict.experiment.metrics
    telling = [m for m in metrics if m.key in failing or (m.gate and m.evaluator not in MEASURES)]
    return telling or list(metrics)


def rank(
    verdict: Verdict, rows: Sequence[Row], baseline: Baseline | None, by: Sequence[MetricSpec]
) -> list[Standing]:
    """The furthest fall first, then errors and misses, and rises last. Ties keep the order of `rows`."""
    experiment = verdict.experiment
    standings = {row.id: Standing(row, _unpaired(row, baseline)) for row in rows}
    for metric in experiment.metrics:
        entries = line_up(rows, metric, experiment.policy, baseline)
        for entry in entries:
            standings[entry.row.id].entries[metric.key] = entry
        if metric in by:
            span = _span(entries, metric)
            for entry in entries:
                _count(standings[entry.row.id], entry, metric, experiment.policy, span)
    new_failed = any(metric.is_of_new_examples and not metric.passed for metric in verdict.metrics)

    def place(s: Standing) -> tuple[float, ...]:
        is_blamed = new_failed and bool(s.unpaired and s.misses)
        return -s.fall, -s.blocking, -s.errors, s.rise, -is_blamed, -s.misses

    return sorted(standings.values(), key=place)


def change(entry: Entry, metric: MetricSpec) -> float:
    """Less than 0 where the example got worse, and 0 where it did not move or has no pair."""
    if entry.before is None or entry.after is None or abs(entry.after - entry.before) <= DUST:
        return 0.0
    return gain(metric, entry.after - entry.before)


def _count(standing: Standing, entry: Entry, metric: MetricSpec, policy: GatePolicy, span: float) -> None:
    missed = any(map(metric.misses, entry.new.values))
    standing.misses += missed
    standing.errors += bool(entry.errors)
    standing.blocking |= MUST_PASS.fails_example(entry, metric, policy)
    # An outage says nothing of quality, so the verdict leaves it out, and it is no fall here.
    if entry.errors > entry.new.outages and entry.before is not None and entry.after is None:
        standing.fall += 1  # No score at all is as far as an example can fall.
    elif (amount := change(entry, metric) / span) < 0:
        standing.fall -= amount
    else:
        standing.rise += amount


def _span(entries: Sequence[Entry], metric: MetricSpec) -> float:
    """Puts metrics on one scale, so that 200 more tokens do not outrank a wrong answer."""
    seen = [score for entry in entries for score in (entry.before, entry.after) if score is not None]
    low, high = min(seen, default=0.0), max(seen, default=0.0)
    return 1.0 if low >= 0 and high <= 1 and metric.evaluator not in MEASURES else high - low or 1.0


def _unpaired(row: Row, baseline: Baseline | None) -> str:
    if baseline is None or baseline.row_for(row):
        return ""
    return "edited" if row.id in baseline.rows else "added"
