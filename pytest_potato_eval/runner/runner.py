"""Turning one example into its result: calling the target for each repeat, then the evaluators."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Collection, Iterable, Sequence
from typing import Protocol

from pytest_potato_eval.datasets import select
from pytest_potato_eval.records import Example, ExampleResult, Experiment, Trial
from pytest_potato_eval.runner.journal import Spool
from pytest_potato_eval.runner.rescoring import (
    Rescoring,
    SideEffect,
    may_need_rescoring,
)
from pytest_potato_eval.runner.scoring import score_outputs
from pytest_potato_eval.runner.suite import Suite, Target
from pytest_potato_eval.runner.suite_metrics import Metric, revived
from pytest_potato_eval.runner.trials import (
    recorded_outputs,
    run_trial,
    skipped_trial,
    without_secrets,
)
from pytest_potato_eval.runner.tries import Tries


class Progress(Protocol):
    """What the runner needs of a run with `repeats: auto`."""

    rounds: int
    """How many repeats each example should have by now."""

    def result_of(self, example_id: str) -> ExampleResult | None: ...
    def add(self, result: ExampleResult) -> None: ...


class Runner:
    """Runs the examples of `suite`. It is safe to call from several threads at once."""

    def __init__(self, suite: Suite) -> None:
        self.suite = suite
        self._earlier: Spool | None = None
        self._retries_errors = False
        self._set_up: dict[tuple[str, int], Tries] = {}
        self._outdated: dict[str, tuple[Spool, Experiment]] = {}
        self._seen: dict[tuple[str, str], list[SideEffect]] = {}

    def reuse(self, results: Iterable[ExampleResult], *, retry_errors: bool = False) -> int:
        """Keep an earlier run's results for `run` to return, or to mend. Returns how many there are."""
        self._earlier, self._retries_errors = Spool.of(results), retry_errors
        return len(self._earlier)

    def rescore(
        self, baseline: Experiment, results: Iterable[ExampleResult], seen: Iterable[SideEffect] = ()
    ) -> None:
        """Score the baseline's stored outputs too, with each evaluator that is new or changed since.

        `seen` has what earlier runs saw the target do to those scores.
        """
        if any(may_need_rescoring(baseline, metric) for metric in self.suite.metrics):
            self._outdated[baseline.id] = (Spool.of(results), baseline)
            for one in seen:
                self._seen.setdefault((baseline.id, one.example_id), []).append(one)

    def run(
        self,
        example: Example,
        keys: Collection[str] | None = None,
        target: Target | None = None,
        *,
        times_itself: bool = False,
        recorder: Progress | None = None,
        begun: ExampleResult | None = None,
        one_repeat: bool = False,
    ) -> ExampleResult:
        """Run one example, or return its earlier result if that has every score that is needed.

        Args:
            example: The example to run.
            keys: The metrics to score. By default, all of them.
            target: A target to call in place of the suite's.
            times_itself: Whether `target` enforces the suite's timeout, so that the runner must not.
            recorder: Under `repeats: auto`, where the example's repeats so far are kept.
            begun: What an earlier call with `one_repeat` returned for this example.
            one_repeat: Stop after one call of the target, for a caller that gives each its own fixtures.

        Raises:
            LimitReached: The run may not call the target again.
        """
        suite, metrics = self.suite, self._metrics(keys)
        wanted = self.repeats_due(example, recorder)
        target = target or suite.target or recorded_outputs
        timeout = None if times_itself else suite.timeout
        if not (begun or recorder or one_repeat or self._earlier or self._outdated or self._set_up):
            suite.reserve(example, wanted)  # The usual case: there is nothing to reuse or to rescore.
            fresh = [run_trial(suite, example, n, metrics, target, timeout) for n in range(wanted)]
            return _result(example, [without_secrets(trial) for trial in fresh], {})
        own = begun or _if_whole(recorder.result_of(example.id) if recorder else None, metrics)
        earlier = _if_whole(self._earlier.get(example.id) if self._earlier else None, metrics)
        trials = list(own.trials[:wanted]) if own else []
        kept = [self._kept(trial) for trial in (earlier.trials if earlier else ())[len(trials) : wanted]]
        kept += [None] * (wanted - len(trials) - len(kept))
        if None in kept and not begun:
            suite.reserve(example, kept.count(None))
        if one_repeat and kept.count(None) > 1:
            kept, wanted = kept[: kept.index(None) + 1], len(trials) + kept.index(None) + 1
        is_rescored = own or (earlier and not (self._retries_errors and _failed_to_rescore(earlier)))
        rescorings = {} if is_rescored else self._rescorings(example, metrics)
        rescored = next((result.rescored for result in (own, earlier) if result and is_rescored), {})
        for old in kept:
            if old is None:
                tries = self._set_up.pop((example.id, len(trials)), None)
                trial = run_trial(suite, example, len(trials), metrics, target, timeout, tries)
                trials.append(without_secrets(trial))
            else:
                trials.append(self._mended(example, len(trials), old, metrics))
            if recorder and old is None and len(trials) < wanted:
                rescored, rescorings = rescored or _finished(rescorings, trials), {}
                recorder.add(_result(example, trials, rescored))  # A run that dies can resume from here.
        return _result(example, trials, rescored or _finished(rescorings, trials))

    def setting_up(self, example: Example, repeat: int) -> contextlib.AbstractContextManager[None]:
        """Count and replay the block's model calls as part of this trial. It is for the trial's fixtures."""
        if (example.id, repeat) not in self._set_up:
            self._set_up = {(example.id, repeat): Tries.of_target(self.suite, example, repeat)}
        return self._set_up[example.id, repeat].watching()

    def skip(
        self, example: Example, keys: Collection[str], reason: str, recorder: Progress | None = None
    ) -> ExampleResult:
        """The result of a skipped example. It has no new scores, and lets the gate count the skip."""
        so_far = recorder.result_of(example.id) if recorder else None
        trials = list(so_far.trials) if so_far else []
        missing = self.repeats_due(example, recorder) - len(trials)
        trials += [without_secrets(skipped_trial(self._metrics(keys), reason))] * missing
        return _result(example, trials, so_far.rescored if so_far else {})

    def close(self) -> None:
        for spool in [self._earlier, *(spool for spool, _ in self._outdated.values())]:
            if spool is not None:
                spool.close()

    def repeats_due(self, example: Example, recorder: Progress | None) -> int:
        """A `must_pass` example takes every repeat in the first round, since a miss in any of them counts."""
        if recorder is None:
            return self.suite.most_repeats
        must_pass = any(select([example], filters=[condition]) for condition in self.suite.policy.must_pass)
        return self.suite.most_repeats if must_pass else recorder.rounds

    def _metrics(self, keys: Collection[str] | None) -> Sequence[Metric]:
        metrics = self.suite.metrics
        return metrics if keys is None else [metric for metric in metrics if metric.spec.key in keys]

    def _kept(self, trial: Trial) -> Trial | None:
        """An earlier run's trial, or None if the target must be called again to mend an error in it."""
        if not self._retries_errors:
            return trial
        can_score_again = (
            (metric.is_ours or (metric.spec.self_contained and not trial.converted))
            and metric.function
            and not trial.masked
            for metric in self._metrics(_errors_in(trial))
        )
        return trial if not trial.error and all(can_score_again) else None

    def _mended(self, example: Example, repeat: int, trial: Trial, metrics: Sequence[Metric]) -> Trial:
        """A kept trial. When errors are retried, the evaluators that failed score its stored output again."""
        failed = [
            metric for metric in metrics if self._retries_errors and metric.spec.key in _errors_in(trial)
        ]
        if not failed:
            return trial
        outputs = revived(trial, trial.outputs) if trial.converted else trial.outputs
        again = score_outputs(self.suite, example, repeat, failed, trial, outputs)
        good = (score for score in trial.scores if score.family not in _errors_in(trial))
        return without_secrets(dataclasses.replace(trial, scores=(*good, *again)))

    def _rescorings(self, example: Example, metrics: Sequence[Metric]) -> dict[str, Rescoring]:
        return {
            name: Rescoring(
                self.suite, example, metrics, baseline, old, self._seen.get((name, example.id), ())
            )
            for name, (spool, baseline) in self._outdated.items()
            if (old := spool.get(example.id)) and old.example.fingerprint() == example.fingerprint()
        }


def _if_whole(result: ExampleResult | None, metrics: Sequence[Metric]) -> ExampleResult | None:
    """The result, if it has every metric that is needed now."""
    return result if result and all(result.scores(metric.spec.key) for metric in metrics) else None


def _errors_in(trial: Trial) -> set[str]:
    return {score.family for score in trial.scores if score.error}


def _failed_to_rescore(result: ExampleResult) -> bool:
    return any(_errors_in(one) and not one.error for trials in result.rescored.values() for one in trials)


def _finished(rescorings: dict[str, Rescoring], trials: Sequence[Trial]) -> dict[str, tuple[Trial, ...]]:
    found = {name: rescoring.finish(trials) for name, rescoring in rescorings.items()}
    return {name: tuple(map(without_secrets, again)) for name, again in found.items() if again}


def _result(
    example: Example, trials: Sequence[Trial], rescored: dict[str, tuple[Trial, ...]]
) -> ExampleResult:
    if "outputs" in example.metadata:  # Recorded outputs are either in the trials or unused.
        metadata = {key: value for key, value in example.metadata.items() if key != "outputs"}
        example = dataclasses.replace(example, metadata=metadata)
    return ExampleResult(example=example, trials=tuple(trials), rescored=rescored)
