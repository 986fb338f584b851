"""Turning a test's result into those of its subtests.

Subtests are known only once their test has run. So the schedule and the journal deal in tests, and the gate
and the saved experiment in the cases that come of them.
"""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Sequence

from pytest_potato_eval.gate import Baseline
from pytest_potato_eval.gate.identities import SUBTEST
from pytest_potato_eval.records import (
    CASES,
    LEFT_OUT,
    PASSED,
    Example,
    ExampleResult,
    Experiment,
    Score,
    Trial,
)
from pytest_potato_eval.runner.trials import was_skipped

_UNREACHED = "unreached"
_WHY = "the test did not reach this subtest. If you removed or renamed it, accept this run"


def subtests_in(baselines: Sequence[Baseline], experiment: Experiment) -> dict[str, list[Example]]:
    """By the id of their test, the subtests that the baselines reached."""
    found: dict[str, dict[str, Example]] = defaultdict(dict)
    for baseline in baselines if CASES in experiment.provenance and not experiment.is_rescored else ():
        for id, result in baseline.run.results_for({id for id in baseline.rows if SUBTEST in id}).items():
            if not all(_UNREACHED in score.metadata for score in result.scores(PASSED)):
                found[id.rpartition(SUBTEST)[0]][id] = result.example
    return {test: list(examples.values()) for test, examples in found.items()}


def without_subtests(results: Iterable[ExampleResult], experiment: Experiment) -> Iterable[ExampleResult]:
    """A saved run's results, less those of tests that have subtests, which can only run as a whole."""
    if CASES not in experiment.provenance:
        return results
    results = list(results)
    tests = {result.example.id.rpartition(SUBTEST)[0] for result in results}
    others = experiment.provenance[CASES].keys() - tests
    return [result for result in results if result.example.id in others]


def cases_of(result: ExampleResult, expected: Sequence[Example] = ()) -> list[ExampleResult]:
    """The result itself, or else its subtests'. A repeat that did not reach a subtest does not pass it.

    `expected` are the test's subtests in the baselines. One that no repeat reached counts as removed only
    where the test is known to have had no others.
    """
    found = [trial.subtests for trial in result.trials if trial.subtests]
    if not (found or expected):
        return [result]
    examples = {one.example.id: one.example for subtests in found for one in subtests.results}
    if not any(subtests.are_all for subtests in found):
        examples |= {example.id: example for example in expected if example.id not in examples}
    repeats = [
        ({one.example.id: one.trials[0] for one in t.subtests.results} if t.subtests else {}, _unreached(t))
        for t in result.trials
    ]
    cases = [
        ExampleResult(example=example, trials=tuple(reached.get(id, other) for reached, other in repeats))
        for id, example in examples.items()
    ]
    if any(map(_is_a_case, result.trials)):
        own = tuple(dataclasses.replace(trial, subtests=None) for trial in result.trials)
        cases.append(dataclasses.replace(result, trials=own))
    return cases


def _is_a_case(trial: Trial) -> bool:
    """Whether the test found out anything outside its subtests."""
    own = [score for score in trial.scores if score.family == PASSED]
    return not trial.subtests or trial.subtests.asserts_outside or [score.score for score in own] != [1]


def _unreached(test: Trial) -> Trial:
    """The trial of a subtest that this call did not reach: its test's error or skip, or else a miss."""
    if test.error or was_skipped(test):
        return Trial(scores=test.scores, error=test.error, converted=test.converted)
    miss = next((score.comment for score in test.scores if score.key == PASSED), "")
    why = f"the test ended before this subtest: {miss}" if miss else _WHY
    own = Score(key=PASSED, score=0.0, value=False, comment=why, metadata={_UNREACHED: True})
    others = (score.key for score in test.scores if not score.metric and score.key != PASSED)
    return Trial(scores=(own, *(Score(key=key, comment=why, metadata={LEFT_OUT: True}) for key in others)))
