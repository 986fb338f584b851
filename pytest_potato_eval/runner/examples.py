"""The one runner: an example in, its result out."""

from __future__ import annotations

import dataclasses
import tempfile
from collections.abc import Collection, Iterable, Sequence

from pytest_potato_eval.records import Example, ExampleResult, Experiment, Trial
from pytest_potato_eval.runner.metrics import Metric
from pytest_potato_eval.runner.spool import Spool
from pytest_potato_eval.runner.suite import Suite, Target
from pytest_potato_eval.runner.trials import (
    failed_trial,
    recorded_outputs,
    run_trial,
    score_outputs,
    skipped_trial,
)


class Runner:
    """Safe to call from several threads at once."""

    def __init__(self, suite: Suite) -> None:
        self.suite = suite
        self._earlier: Spool | None = None
        self._outdated: dict[str, tuple[Spool, set[str]]] = {}

    def reuse(self, results: Iterable[ExampleResult]) -> int:
        """Answer from an unfinished run's results wherever they suffice. Returns how many there are."""
        self._earlier = _spool(results)
        return len(self._earlier)

    def rescore(self, baseline: Experiment, results: Iterable[ExampleResult]) -> None:
        """Score the baseline's stored outputs too, with each evaluator that is new or changed since."""
        keys = {metric.spec.key for metric in self.suite.metrics if not baseline.measured(metric.spec)}
        if keys:
            self._outdated[baseline.id] = (_spool(results), keys)

    def run(
        self,
        example: Example,
        keys: Collection[str] | None = None,
        target: Target | None = None,
        *,
        times_itself: bool = False,
    ) -> ExampleResult:
        """Run the metrics named by `keys` (default: all). `times_itself`: the target keeps the timeout."""
        suite, metrics = self.suite, self._metrics(keys)
        earlier = self._earlier.get(example.id) if self._earlier else None
        if earlier and all(earlier.scores(metric.spec.key) for metric in metrics):
            return earlier
        target = target or suite.target or recorded_outputs
        timeout = None if times_itself else suite.timeout
        trials = [
            run_trial(suite, example, repeat, metrics, target, timeout) for repeat in range(suite.repeats)
        ]
        return self._result(example, metrics, trials)

    def skip(self, example: Example, keys: Collection[str], reason: str) -> ExampleResult:
        """The result of an example that was passed over, so that the gate sees the gap."""
        metrics = self._metrics(keys)
        return self._result(example, metrics, [skipped_trial(metrics, reason)] * self.suite.repeats)

    def close(self) -> None:
        for spool in [self._earlier, *(spool for spool, _ in self._outdated.values())]:
            if spool is not None:
                spool.close()

    def _metrics(self, keys: Collection[str] | None) -> list[Metric]:
        return [metric for metric in self.suite.metrics if keys is None or metric.spec.key in keys]

    def _result(self, example: Example, metrics: Sequence[Metric], trials: Sequence[Trial]) -> ExampleResult:
        rescored = {}
        for baseline_id, (spool, keys) in self._outdated.items():
            old = spool.get(example.id)
            if old and old.example.fingerprint() == example.fingerprint():
                outdated = [metric for metric in metrics if metric.spec.key in keys]
                rescored[baseline_id] = tuple(
                    self._rescore(example, repeat, outdated, trial) for repeat, trial in enumerate(old.trials)
                )
        if "outputs" in example.metadata:  # Either the trials hold them, or they played no part.
            metadata = {key: value for key, value in example.metadata.items() if key != "outputs"}
            example = dataclasses.replace(example, metadata=metadata)
        return ExampleResult(example=example, trials=tuple(trials), rescored=rescored)

    def _rescore(self, example: Example, repeat: int, metrics: Sequence[Metric], trial: Trial) -> Trial:
        if trial.error:
            return failed_trial(metrics, trial.error)
        if trial.converted:  # An evaluator may read objects and their JSON form differently.
            metrics = [metric for metric in metrics if metric.function is None]
        return Trial(scores=score_outputs(self.suite, example, repeat, metrics, trial, trial.outputs))


def _spool(results: Iterable[ExampleResult]) -> Spool:
    spool = Spool(tempfile.TemporaryFile())  # noqa: SIM115
    try:
        for result in results:
            spool.add(result)
    except BaseException:
        spool.close()
        raise
    return spool
