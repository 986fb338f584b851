"""Making a new experiment from a stored one's outputs and today's evaluators. No target is called."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.gate import Verdict
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.pipeline.options import RunOptions
from pytest_potato_eval.pipeline.plan import plan_run
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.pipeline.recorder import Recorder
from pytest_potato_eval.pipeline.running import take_rounds
from pytest_potato_eval.pipeline.schedule import Plan
from pytest_potato_eval.pipeline.suite_examples import Selection, check_names
from pytest_potato_eval.records import (
    RESCORED,
    EvaluatorChange,
    Example,
    ExampleResult,
    Experiment,
    ModelCall,
    Trial,
)
from pytest_potato_eval.runner.scoring import unscorable
from pytest_potato_eval.runner.suite import Suite
from pytest_potato_eval.runner.suite_metrics import Metric
from pytest_potato_eval.runner.work import Trials
from pytest_potato_eval.text import some


def origin_of(experiment: Experiment) -> tuple[str, str]:
    """The id and the time of the run that produced this experiment's outputs."""
    rescored = experiment.provenance.get(RESCORED, {})
    return rescored.get("outputs_of", experiment.id), rescored.get("outputs_at", experiment.created_at)


def rescore(source: Experiment, options: RunOptions, project: Project, suite: Suite) -> Verdict:
    """Score the stored outputs of `source` with the suite's evaluators, then judge, save and tag that."""
    examples, repeats = {}, {}
    for result in project.store.experiments.results(source.id):
        for trial in result.trials:  # Refuse before any judge is paid.
            _check_scorable(source, suite, trial)
        examples[result.example.id], repeats[result.example.id] = result.example, len(result.trials)
    plan = _plan(project, suite, source, [*examples.values()], options)
    recorder = Recorder(project, dataclasses.replace(plan, own_repeats=repeats), options)
    try:
        recorder.start(map(_already_paid, project.store.experiments.results(source.id)))
        take_rounds(project, suite, recorder, examples)
        if plan.experiment.baselines and recorder.schedule.is_unclear():
            recorder.fail("the verdict needs more repeats than are stored, so run the suite again")
        return next(Recorder.finish([recorder]))
    finally:
        Recorder.close([recorder])


def _plan(
    project: Project, suite: Suite, source: Experiment, examples: Sequence[Example], options: RunOptions
) -> Plan:
    if source.shard or source.stopped_early or not examples:
        what = "is a shard" if source.shard else "stopped early" if examples else "has no results"
        raise PotatoEvalError(f"{source.id} {what}. Rescore a whole run, or the merge of the shards.")
    suite = dataclasses.replace(
        suite, splits=source.splits, filters=source.filters, repeats=source.repeats, replay=False
    )
    if source.complete:
        check_names(dataclasses.replace(suite, splits=(), filters=()), examples)
    selection = Selection(
        dataset=source.dataset, version=source.dataset_version, examples=examples, digest=""
    )
    plan = plan_run(project, suite, selection, options)
    planned, (origin, made_at) = plan.experiment, origin_of(source)
    same = [
        baseline
        for baseline in planned.baselines
        if origin_of(project.store.experiments.get(baseline.experiment_id))[0] == origin
    ]
    rescored = {
        "from": source.id,
        "outputs_of": origin,
        "outputs_at": made_at,
        "same_outputs": {baseline.ref: baseline.experiment_id for baseline in same},
        "may_read_more": [m.spec.key for m in suite.metrics if not (m.is_ours or m.spec.self_contained)],
        **planned.provenance,
    }
    experiment = dataclasses.replace(
        planned,
        baselines=tuple(baseline for baseline in planned.baselines if baseline not in same),
        max_repeats=source.max_repeats,
        share=source.share,
        suite_digest=digest([RESCORED, source.id, planned.suite_digest]),
        planned_count=source.planned_count,
        problems=source.problems,
        provenance={**source.provenance, RESCORED: rescored},
    )
    unseen = plan.notes_if_no_calls if any(metric.may_ask_a_model for metric in suite.metrics) else ()
    return dataclasses.replace(
        plan, experiment=experiment, can_be_complete=source.complete, notes=(), notes_if_no_calls=unseen
    )


def _keeps_its_score(source: Experiment, metric: Metric, trial: Trial) -> bool:
    """Whether an object's stored score is known to be what a user's evaluator would give it today."""
    is_known = metric.spec.self_contained or metric.spec.version is not None
    is_unchanged = is_known and source.change_of(metric.spec) is EvaluatorChange.NONE
    return is_unchanged and any(score.key == metric.spec.key for score in trial.scores)


def _check_scorable(source: Experiment, suite: Suite, trial: Trial) -> None:
    anew = (
        m for m in suite.metrics if m.is_ours or not (trial.converted and _keeps_its_score(source, m, trial))
    )
    if (obstacle := unscorable(trial, anew)) and obstacle.keys:
        keys = some(sorted(obstacle.keys))
        raise PotatoEvalError(f"cannot rescore {source.id} with {keys}: {obstacle.why}. {obstacle.remedy}.")


def _already_paid(result: ExampleResult) -> Trials:
    """The result's trials, with their model calls marked as replayed, so that none counts as spent."""

    def replayed(calls: Sequence[ModelCall]) -> tuple[ModelCall, ...]:
        return tuple(dataclasses.replace(call, replayed=True) for call in calls)

    trials = Trials(result.example)
    for repeat, trial in enumerate(result.trials):
        scores = tuple(
            dataclasses.replace(s, calls=replayed(s.calls)) if s.calls else s for s in trial.scores
        )
        trials.by_repeat[repeat] = dataclasses.replace(
            trial, scores=scores, calls=replayed(trial.calls), user_calls=replayed(trial.user_calls)
        )
    return trials
