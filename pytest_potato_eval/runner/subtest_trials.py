"""Making a trial of each subtest that one call of a test reached."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from pytest_potato_eval.records import LEFT_OUT, PASSED, ExampleResult, ModelCall, Score, Subtests, Trial
from pytest_potato_eval.runner.asserts import Observations, Subtest
from pytest_potato_eval.runner.calling import NotApplicable, TargetResult
from pytest_potato_eval.runner.limits import Tries, is_outage
from pytest_potato_eval.runner.scoring import Scorer, as_failure
from pytest_potato_eval.runner.suite import Suite
from pytest_potato_eval.runner.suite_metrics import Metric
from pytest_potato_eval.runner.trials import answered_trial, failed_trial, skipped_trial, with_usage

LISTED = "listed"
"""In the metadata of a subtest's score: its test's source lists it, so only an edit can take it away."""


def with_subtests(
    trial: Trial,
    seen: Observations,
    tries: Tries,
    repeat: int,
    suite: Suite,
    scorer: Scorer,
    metrics: Sequence[Metric],
) -> Trial:
    """The test's trial with its subtests, which take over its model calls and all metrics but `passed`."""
    are_all = seen.has_ended and seen.miss is None and seen.reaches_all()

    def trial_of(subtest: Subtest, calls: tuple[ModelCall, ...]) -> Trial:
        if isinstance(error := subtest.error, NotApplicable):
            return dataclasses.replace(skipped_trial(metrics, str(error)), calls=calls)
        if error is None:
            try:
                given = subtest.seen.outputs
                reported = given if isinstance(given, TargetResult) else TargetResult(given)
                own = answered_trial(reported, subtest.ended - subtest.started, subtest.seen)
                own = with_usage(own, suite, calls, calls)
                scores = scorer.score(subtest.example, repeat, metrics, own, reported.outputs)
                if are_all and subtest.is_in_body:
                    scores = tuple(_as_listed(score) if score.key == PASSED else score for score in scores)
                return dataclasses.replace(own, scores=scores)
            except Exception as unstorable:
                error = unstorable
        failure = as_failure(error, suite.root, is_outage(error))
        return dataclasses.replace(failed_trial(metrics, failure), calls=calls)

    left, results = dict(enumerate(zip(tries.starts, tries.calls, strict=True))), []
    subtests = list(seen.subtests.values())
    for subtest in subtests:
        own = [n for n, (start, _) in left.items() if subtest.started <= start < subtest.ended]
        made = trial_of(subtest, tuple(left.pop(n)[1] for n in own))
        if subtest is subtests[-1]:  # Calls that belong to no subtest were paid for all the same.
            made = dataclasses.replace(made, calls=(*made.calls, *(call for _, call in left.values())))
        results.append(ExampleResult(example=subtest.example, trials=(made,)))
    if seen.has_ended:
        others = (metric.spec.key for metric in metrics if metric.spec.key != PASSED)
        why = "the test's subtests are scored in its place"
        trial = Trial(
            scores=(*seen.scores, *(Score(key=k, comment=why, metadata={LEFT_OUT: True}) for k in others))
        )
    return dataclasses.replace(
        trial, calls=(), subtests=Subtests(tuple(results), seen.asserts_outside, are_all)
    )


def _as_listed(score: Score) -> Score:
    return dataclasses.replace(score, metadata={LISTED: True})
