"""Scoring a baseline's stored outputs with today's evaluators, so that like is compared with like."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from pytest_potato_eval.records import (
    MEASURED,
    SCORE_BEFORE_TARGET,
    EvaluatorChange,
    Example,
    ExampleResult,
    Experiment,
    Score,
    Trial,
)
from pytest_potato_eval.runner.scoring import Scorer, UnreadFailure, not_readable, unscorable
from pytest_potato_eval.runner.suite_metrics import Metric
from pytest_potato_eval.runner.trials import without_secrets

_FEWEST_SIDE_EFFECTS = 4


def may_need_rescoring(baseline: Experiment, metric: Metric) -> bool:
    """Whether the evaluator has changed, or takes the example, whose metadata may have been edited."""
    return baseline.change_of(metric.spec) is not EvaluatorChange.NONE or "example" in metric.arguments


class Rescoring:
    """Scores one example's outputs from one baseline again.

    Create it before the target is called, and call `finish` afterwards. Where the gate would rely on the new
    scores alone, a user's evaluator scores the stored outputs at both times. If the two scores differ, the
    evaluator depends on the target's side effects, and the score is marked to say so.
    """

    def __init__(
        self,
        scorer: Scorer,
        example: Example,
        metrics: Sequence[Metric],
        baseline: Experiment,
        old: ExampleResult,
        seen: Iterable[SideEffect] = (),
    ) -> None:
        """`seen` has this example's side effects in an earlier run."""
        self._scorer, self._example, self._old = scorer, example, old
        self._changes = {metric.spec.key: baseline.change_of(metric.spec) for metric in metrics}
        before, now = old.example.metadata, example.metadata
        self._edited = {key for key in {*before, *now} - {"outputs"} if before.get(key) != now.get(key)}
        self._metrics = [
            metric
            for metric in metrics
            if self._changes[metric.spec.key] is not EvaluatorChange.NONE
            or (self._edited and "example" in metric.arguments)
        ]
        self._known_stale = {m.spec.key for m in self._metrics if m.was_edited_since(baseline)}
        self._before_target = {(one.repeat, one.key): one.before for one in seen}
        trusted = [
            metric
            for metric in self._metrics
            if not metric.is_ours
            and (metric.spec.self_contained or self._changes[metric.spec.key].is_declared)
        ]
        self._early = [self._scores(repeat, trial, trusted) for repeat, trial in enumerate(old.trials)]

    def finish(self, new: Mapping[int, Trial]) -> tuple[Trial, ...]:
        """The baseline's trials, with only the scores that replace stored ones. `new` has today's trials."""
        if not self._metrics:
            return ()
        rounds = [self._late(repeat, trial, new) for repeat, trial in enumerate(self._old.trials)]
        found = [score for scores in rounds for score in scores.values()]
        keys = [m.spec.key for m in self._metrics if self._replaces(m, _of(m, found))]
        return tuple(
            without_secrets(Trial(error=old.error, scores=tuple(s for s in own.values() if s.family in keys)))
            for old, own in zip(self._old.trials, rounds, strict=True)
            if keys
        )

    def _late(self, repeat: int, trial: Trial, new: Mapping[int, Trial]) -> dict[str, Score]:
        """Score one stored trial after the target has run, and mark scores that differ from before."""
        twin = new.get(repeat)
        is_plain = twin and not any(t.error or t.converted for t in (trial, twin))
        # An output that is the same as today's has just been scored.
        known = (
            {s.key: dataclasses.replace(s, calls=()) for s in twin.scores}
            if twin and is_plain and _same(twin.outputs, trial.outputs)
            else {}
        )
        timed = {score.family for score in known.values() if score.metadata.get(MEASURED)}
        alike = [m for m in self._metrics if m.function and m.spec.key not in timed]
        scores = {s.key: s for m in alike for s in _of(m, known.values())}
        scores.update(self._scores(repeat, trial, [m for m in self._metrics if m.spec.key not in scores]))
        for key, early in self._early[repeat].items():
            if key not in scores:
                continue
            # If an earlier run left its side effects behind, only that run could see the difference.
            before = (
                early.score
                if early.score != scores[key].score
                else self._before_target.get((repeat, key), early.score)
            )
            if before != scores[key].score:
                metadata = {**scores[key].metadata, SCORE_BEFORE_TARGET: before}
                scores[key] = dataclasses.replace(scores[key], metadata=metadata)
        return scores

    def _replaces(self, metric: Metric, scores: list[Score]) -> bool:
        """Whether these new scores should be used in place of the metric's stored ones."""
        change = self._changes[metric.spec.key]
        if not change.keeps_stored_scores or any(SCORE_BEFORE_TARGET in score.metadata for score in scores):
            return True
        values = [score.score for score in scores]
        if set(values) == {None} and any(trial.converted for trial in self._old.trials):
            # Objects that cannot be scored again keep their scores, unless those are known to be stale. Every
            # release has read tool calls from the live object, so those never are.
            is_stale = metric.is_ours and change is not EvaluatorChange.NONE and not metric.reads_calls
            is_stale |= metric.spec.key in self._known_stale
            return is_stale or not self._edited.isdisjoint(metric.texts)
        return values != [score.score for trial in self._old.trials for score in _of(metric, trial.scores)]

    def _scores(self, repeat: int, trial: Trial, metrics: Sequence[Metric]) -> dict[str, Score]:
        """A score for each metric. One that cannot be made has only a comment, which says why."""
        obstacle = unscorable(trial, metrics)
        why = obstacle.why if obstacle else not_readable(trial) if trial.converted else ""
        found = {m.spec.key: Score(key=m.spec.key, comment=why) for m in metrics}
        for score in self._scorer.score_stored(self._example, repeat, metrics, trial):
            if not (trial.converted and isinstance(score.error, UnreadFailure)):
                found[score.key] = score
        return found


class SideEffect(NamedTuple):
    """A baseline's output that scored `before` until the target ran, and otherwise afterwards."""

    example_id: str
    repeat: int
    key: str
    before: float | None


def side_effects_in(
    results: Iterable[ExampleResult], baseline_id: str, keys: Collection[str]
) -> list[SideEffect]:
    """Those of one run, on these metrics. A few may be a judge's noise or outage, which must not be kept."""
    found = [
        SideEffect(result.example.id, repeat, score.key, score.metadata[SCORE_BEFORE_TARGET])
        for result in results
        for repeat, trial in enumerate(result.rescored.get(baseline_id, ()))
        for score in trial.scores
        if SCORE_BEFORE_TARGET in score.metadata and score.family in keys
    ]
    return found if len({one.example_id for one in found}) >= _FEWEST_SIDE_EFFECTS else []


def _of(metric: Metric, scores: Iterable[Score]) -> list[Score]:
    """The metric's own scores and its named ones."""
    return [score for score in scores if score.family == metric.spec.key]


def _same(left: object, right: object) -> bool:
    """Strict equality. `==` alone treats True as 1 and ignores the order of keys."""
    return left == right and repr(left) == repr(right)
