"""The commands that a verdict ends with, in every report format."""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Sequence

from pytest_potato_eval.gate import MetricVerdict, Verdict
from pytest_potato_eval.pipeline.accepting import (
    accept_command,
    errors_of,
    full_run_command,
    refusal,
    usual_tag,
)
from pytest_potato_eval.records import Experiment
from pytest_potato_eval.text import one_line, printable

_COULD_FALL = "could_fall"


class Revisited(Verdict):
    """The verdict on a stored run. Its suite may have run since, so commands name the run by its id."""

    @classmethod
    def of(cls, verdict: Verdict) -> Revisited:
        return cls(**vars(verdict))


def next_steps(verdict: Verdict) -> Iterator[tuple[str, str]]:
    """Suggest commands to run next, as (purpose, command) pairs."""
    run = verdict.experiment
    if run.shard:
        yield "To gate the run once every shard is done", "potato-eval experiment merge"
        return
    if errors_of(verdict):
        return
    usual = usual_tag(run)
    if not verdict.comparisons and not verdict.tagged and not verdict.failed:
        yield _accepting(verdict, "To make a baseline", usual, None)
    offered, may_be_drift = {verdict.tagged}, False
    for comparison in verdict.comparisons:
        old = comparison.baseline
        tag = usual if comparison.ref == old.id else comparison.ref.rpartition("@")[2]
        metrics = [metric for metric in verdict.metrics if metric.baseline_id == old.id]
        may_be_drift |= "git" in old.provenance and any(map(_has_changed, metrics))
        purpose = _failure_to_accept(metrics)
        # A gain over a tag that moves rarely would be offered again by every run.
        if not purpose and tag == usual and any(map(_has_gained, metrics)) and not refusal(verdict, tag, old):
            purpose = "To keep this gain, so that losing it fails the gate"
        if purpose and tag not in offered:
            offered.add(tag)
            yield _accepting(verdict, purpose, tag, old)
    if may_be_drift:
        command = one_line(shlex.join(["potato-eval", "experiment", "recheck", run.id]), 400)
        yield "To see whether it was your change or the provider's", command


def _failure_to_accept(metrics: Sequence[MetricVerdict]) -> str:
    """What a new baseline would be for, or "" if it would end none of these metrics' failures."""
    if any(map(_has_changed, metrics)):
        return "To accept this change on purpose"
    if any(metric.is_of_new_examples and metric.fails_against_baseline for metric in metrics):
        return "To accept new examples that are meant to be hard"
    if any(map(_could_not_fall, metrics)) and any(metric.run_mean for metric in metrics if metric.spec.gate):
        return "To replace the baseline with one that later runs could fall from"
    return ""


def _has_changed(metric: MetricVerdict) -> bool:
    """A new baseline does not help a run that is no worse, and only too small to show that."""
    looks_worse = metric.verdict != "inconclusive" or metric.worse > metric.better
    is_paired = not (metric.is_of_new_examples or _could_not_fall(metric))
    return metric.fails_against_baseline and looks_worse and is_paired


def _could_not_fall(metric: MetricVerdict) -> bool:
    return any(failure.rule == _COULD_FALL for failure in metric.failures)


def _has_gained(metric: MetricVerdict) -> bool:
    return metric.spec.gate and metric.verdict == "improved" and not metric.is_of_new_examples


def _accepting(verdict: Verdict, purpose: str, tag: str, old: Experiment | None) -> tuple[str, str]:
    """The command that accepts the run. If it is only a part of the suite, all of that is run first."""
    run = verdict.experiment
    if refusal(verdict, tag, old):
        # The full run is compared with nothing, so it may not know of this tag.
        command = f"{full_run_command(run)}; {accept_command([run], tag)}"
    else:
        is_stored = isinstance(verdict, Revisited) or run.is_rescored
        command = accept_command([run], None if tag == usual_tag(run) else tag, by_id=is_stored)
        if "ci" in run.provenance and not is_stored:  # The reader's own last run is another one.
            purpose += ", run the suite on your machine and commit what this stages"
    return purpose, printable(command)
