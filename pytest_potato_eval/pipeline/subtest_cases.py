"""Turning a test's result into those of its subtests.

Subtests are known only once their test has run. So the schedule and the journal deal in tests, and the gate
and the saved experiment in the cases that come of them.
"""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pytest_potato_eval.gate import Baseline
from pytest_potato_eval.gate.identities import parent_of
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
from pytest_potato_eval.runner.subtest_trials import LISTED
from pytest_potato_eval.runner.trials import was_skipped

_UNREACHED = "unreached"
_WHY = "the test did not reach this subtest. If you removed or renamed it, accept this run"


class Expected(NamedTuple):
    """A subtest that a baseline reached, and whether its test's source listed it."""

    example: Example
    was_listed: bool


def subtests_in(baselines: Sequence[Baseline], experiment: Experiment) -> dict[str, list[Expected]]:
    """The baselines' subtests, by the id of their test."""
    found: dict[str, list[Expected]] = defaultdict(list)
    for baseline in baselines if CASES in experiment.provenance and not experiment.is_rescored else ():
        for id, result in baseline.run.results_for({id for id in baseline.rows if parent_of(id)}).items():
            flags = [score.metadata for score in result.scores(PASSED)]
            if not all(_UNREACHED in own for own in flags):
                was_listed = any(LISTED in own for own in flags)
                found[parent_of(id)].append(Expected(result.example, was_listed))
    return found


def without_subtests(results: Iterable[ExampleResult], experiment: Experiment) -> Iterable[ExampleResult]:
    """A saved run's results, less those of tests that have subtests, which can only run as a whole."""
    if CASES not in experiment.provenance:
        return results
    results = list(results)
    tests = {parent_of(result.example.id) for result in results}
    others = experiment.provenance[CASES].keys() - tests
    return [result for result in results if result.example.id in others]


def split_by_subtest(result: ExampleResult, expected: Sequence[Expected] = ()) -> list[ExampleResult]:
    """The result itself, or else its subtests'. A repeat that did not reach a subtest does not pass it.

    `expected` are the test's subtests in the baselines. One that no repeat reached counts as removed only
    where the test's source listed it then, and is known to list no others now.
    """
    found = [trial.subtests for trial in result.trials if trial.subtests]
    if not (found or expected):
        return [result]
    examples = {one.example.id: one.example for subtests in found for one in subtests.results}
    are_all = any(subtests.are_all for subtests in found)
    for example, was_listed in expected:
        if not (was_listed and are_all):
            examples.setdefault(example.id, example)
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
