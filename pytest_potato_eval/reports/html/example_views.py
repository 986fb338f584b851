"""One example as a page shows it: its scores, and its output beside the baseline's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pytest_potato_eval.gate import ranking
from pytest_potato_eval.gate.pairing import Entry, gain
from pytest_potato_eval.records import Example, ExampleResult, MetricSpec, ModelCall, Score, Trial
from pytest_potato_eval.reports.html import output_views
from pytest_potato_eval.reports.wording import number, places_for

# About how many characters of a value are shown: in a list of examples, and on an example's own page.
SHOWN_IN_A_LIST = 6_000
SHOWN_IN_FULL = 2_000_000


class ScoreView(NamedTuple):
    key: str
    before: str
    after: str
    places: int
    outcome: str
    """One of "error", "worse", "better", "miss", "skipped" or ""."""
    tone: str
    notable: bool
    """Whether the example's summary line names it."""
    result: Score | None
    error: str


@dataclass(frozen=True, kw_only=True)
class ExampleView:
    example: Example
    standing: ranking.Standing
    scores: list[ScoreView]
    inputs: output_views.ViewRows
    reference: output_views.ViewRows | None
    lines: output_views.ViewRows
    paired: bool
    old_trial: Trial | None
    trial: Trial
    repeat: int
    repeats: int

    @property
    def calls(self) -> list[tuple[str, ModelCall]]:
        """The shown repeat's model calls, each with who made it."""
        judged = [(score.key, call) for score in self.trial.scores for call in score.calls]
        users = [("the simulated user", call) for call in self.trial.user_calls]
        return [*(("the target", call) for call in self.trial.calls), *users, *judged]


def example_view(
    standing: ranking.Standing,
    metrics: Sequence[MetricSpec],
    by: Sequence[MetricSpec],
    new: ExampleResult,
    old: ExampleResult | None,
    *,
    repeat: int | None = None,
    limit: int = SHOWN_IN_A_LIST,
) -> ExampleView:
    """Build the view of one example. `by` holds the metrics that examples are ranked by.

    With several repeats, it shows the given `repeat` (by default the worst) beside the baseline's best.
    """
    if repeat is None:
        repeat = min(range(len(new.trials)), key=lambda index: _trial_quality(new.trials[index], by))
    example, trial = new.example, new.trials[repeat]
    old_trial = (
        max(old.trials, key=lambda t: _trial_quality(t, by)) if old and not standing.unpaired else None
    )
    reference = example.reference_outputs
    return ExampleView(
        example=example,
        standing=standing,
        scores=[
            _score_view(metric, standing.entries[metric.key], trial, metric in by)
            for metric in metrics
            if metric.key in standing.entries
        ],
        inputs=output_views.of_value(example.inputs, limit),
        reference=None if reference is None else output_views.of_value(reference, limit),
        lines=output_views.of_trials(old_trial, trial, limit),
        paired=old_trial is not None,
        old_trial=old_trial,
        trial=trial,
        repeat=repeat,
        repeats=len(new.trials),
    )


def _trial_quality(trial: Trial, by: Sequence[MetricSpec]) -> tuple[int, int, float]:
    """A sort key that is larger for better trials: fewer errors, then fewer misses, then higher scores."""
    specs = {metric.key: metric for metric in by}
    scored = [(specs[s.key], s.score) for s in trial.scores if s.key in specs and s.score is not None]
    return (
        -sum(score.error is not None for score in trial.scores),
        -sum(metric.misses(score) for metric, score in scored),
        sum(gain(metric, score) for metric, score in scored),
    )


def _score_view(metric: MetricSpec, entry: Entry, trial: Trial, ranked: bool) -> ScoreView:
    outcome, tone = _outcome(metric, entry)
    scores = [score for score in (entry.before, entry.after, *entry.new.values) if score is not None]
    places = 0 if all(float(score).is_integer() for score in scores) else places_for(scores, metric)
    return ScoreView(
        key=metric.key,
        before=number(entry.before, places=places),
        after=number(entry.after, places=places),
        places=places,
        outcome=outcome,
        tone=tone if ranked or outcome == "error" else "neutral",
        notable=outcome == "error" or (ranked and tone != "neutral"),
        result=next((score for score in trial.scores if score.key == metric.key), None),
        error=entry.error if entry.errors else "",
    )


def _outcome(metric: MetricSpec, entry: Entry) -> tuple[str, str]:
    if entry.errors:
        return "error", "bad"
    if moved := ranking.change(entry, metric):
        return ("worse", "bad") if moved < 0 else ("better", "good")
    if entry.after is None:
        return "skipped", "neutral"
    return ("miss", "warn") if any(map(metric.misses, entry.new.values)) else ("", "neutral")
