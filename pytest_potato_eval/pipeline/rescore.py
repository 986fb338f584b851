"""Making a new experiment from a stored one's outputs and today's evaluators. No target is called."""

from __future__ import annotations

import contextlib
import dataclasses
import time
from collections.abc import Iterable, Sequence

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.gate import ExperimentResults, Verdict, needs_another_round
from pytest_potato_eval.gate.scores import to_row
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.masking import unmasked
from pytest_potato_eval.pipeline.baselines import load_baselines
from pytest_potato_eval.pipeline.options import RunOptions
from pytest_potato_eval.pipeline.plan import plan_run
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.pipeline.running import conclude
from pytest_potato_eval.pipeline.suite_examples import Selection, check_names
from pytest_potato_eval.records import RESCORED, EvaluatorChange, Example, ExampleResult, Experiment, Trial
from pytest_potato_eval.records.results import ModelCall, spending_of
from pytest_potato_eval.runner.calling import LookAhead
from pytest_potato_eval.runner.journal import Spool
from pytest_potato_eval.runner.rescoring import Rescoring, may_need_rescoring
from pytest_potato_eval.runner.scoring import score_outputs
from pytest_potato_eval.runner.suite import Suite
from pytest_potato_eval.runner.suite_metrics import Metric, revived, stored_type
from pytest_potato_eval.runner.trials import failed_trial, skipped_trial, without_secrets
from pytest_potato_eval.text import some


def origin_of(experiment: Experiment) -> tuple[str, str]:
    """The id and the time of the run that produced this experiment's outputs."""
    rescored = experiment.provenance.get(RESCORED, {})
    return rescored.get("outputs_of", experiment.id), rescored.get("outputs_at", experiment.created_at)


def rescore(source: Experiment, options: RunOptions, project: Project, suite: Suite) -> Verdict:
    """Score the stored outputs of `source` with the suite's evaluators, then judge, save and tag that."""
    store, started = project.store, time.perf_counter()
    with contextlib.ExitStack() as stack:
        old, examples = _spool(stack, ()), []
        for result in store.experiments.results(source.id):
            for trial in result.trials:  # Refuse before any judge is paid.
                _check_scorable(source, suite, trial)
            old.add(result)
            examples.append(result.example)
        experiment = _plan(project, suite, source, examples, options)
        baselines = load_baselines(store, experiment, experiment.baselines)
        outdated = [
            (baseline.experiment, _spool(stack, baseline.run.results()))
            for baseline in baselines
            if any(may_need_rescoring(baseline.experiment, metric) for metric in suite.metrics)
        ]

        def work(example_id: str) -> ExampleResult:
            result = old.get(example_id)
            assert result is not None
            return _rescored(suite, source, result, outdated)

        ids, new, rows, calls = [example.id for example in examples], _spool(stack, ()), [], []
        pool = LookAhead(work, ids, workers=suite.concurrency, bounded=True)
        stack.callback(pool.close)
        for result in map(pool.take if suite.concurrency > 1 else work, ids):
            new.add(result)
            rows.append(to_row(result, experiment.policy))
            calls += result.model_calls()
        problems = source.problems
        if baselines and needs_another_round(experiment, rows, baselines):
            problems += ("the verdict needs more repeats than are stored, so run the suite again",)
        experiment = dataclasses.replace(
            experiment,
            problems=problems,
            spending=spending_of(calls),
            duration=round(time.perf_counter() - started, 3),
        )
        run = ExperimentResults(experiment, lambda: filter(None, map(new.get, ids)), new.get)
        return conclude(store, run, rows, baselines, options.tag)


def _spool(stack: contextlib.ExitStack, results: Iterable[ExampleResult]) -> Spool:
    return stack.enter_context(contextlib.closing(Spool.of(results)))


def _plan(
    project: Project, suite: Suite, source: Experiment, examples: Sequence[Example], options: RunOptions
) -> Experiment:
    """The new experiment before it has results."""
    if source.shard or source.stopped_early or not examples:
        what = "is a shard" if source.shard else "stopped early" if examples else "has no results"
        raise PotatoEvalError(f"{source.id} {what}. Rescore a whole run, or the merge of the shards.")
    suite = dataclasses.replace(suite, splits=source.splits, filters=source.filters, repeats=source.repeats)
    if source.complete:
        check_names(dataclasses.replace(suite, splits=(), filters=()), examples)
    selection = Selection(
        dataset=source.dataset, version=source.dataset_version, examples=examples, digest=""
    )
    planned = plan_run(project, suite, selection, options).experiment
    origin, made_at = origin_of(source)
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
    return dataclasses.replace(
        planned,
        baselines=tuple(baseline for baseline in planned.baselines if baseline not in same),
        max_repeats=source.max_repeats,
        suite_digest=digest([RESCORED, source.id, planned.suite_digest]),
        planned_count=source.planned_count,
        complete=source.complete,
        provenance={**source.provenance, RESCORED: rescored},
    )


def _keeps_its_score(source: Experiment, metric: Metric, trial: Trial) -> bool:
    """Whether an object's stored score is known to be what a user's evaluator would give it today."""
    is_known = metric.spec.self_contained or metric.spec.version is not None
    is_unchanged = is_known and source.change_of(metric.spec) is EvaluatorChange.NONE
    return is_unchanged and any(score.key == metric.spec.key for score in trial.scores)


def _was_skipped(trial: Trial) -> bool:
    return trial.converted and trial.outputs is None


def _check_scorable(source: Experiment, suite: Suite, trial: Trial) -> None:
    if trial.error or _was_skipped(trial):
        return
    try:
        if trial.masked:
            unmasked(trial.outputs)
    except KeyError as name:
        raise PotatoEvalError(
            f"cannot rescore {source.id}: its outputs held the value of {name.args[0]}, which was masked. "
            "Set that variable to the value that it had."
        ) from None
    theirs = [metric for metric in suite.metrics if trial.converted and not metric.is_ours]
    if keys := [metric.spec.key for metric in theirs if not _keeps_its_score(source, metric, trial)]:
        raise PotatoEvalError(
            f"cannot rescore {source.id} with {some(keys)}: the target returned objects of the type "
            f"{stored_type(trial)}, and only their JSON form is stored, which "
            "your evaluator could read differently. Run the suite again, or have the target return JSON."
        )


def _rescored(
    suite: Suite, source: Experiment, result: ExampleResult, outdated: Sequence[tuple[Experiment, Spool]]
) -> ExampleResult:
    example = result.example
    trials = tuple(
        without_secrets(_scored(suite, source, example, repeat, trial))
        for repeat, trial in enumerate(result.trials)
    )
    rescored = {}
    for baseline, spool in outdated:
        if (old := spool.get(example.id)) and old.example.fingerprint() == example.fingerprint():
            again = Rescoring(suite, example, suite.metrics, baseline, old).finish(trials)
            rescored.update({baseline.id: tuple(map(without_secrets, again))} if again else {})
    return ExampleResult(example=example, trials=trials, rescored=rescored)


def _scored(suite: Suite, source: Experiment, example: Example, repeat: int, trial: Trial) -> Trial:
    """The trial with new scores. Its outputs, error, latency, tokens and cost stay."""
    metrics = suite.metrics
    if trial.error:
        scores = failed_trial(metrics, trial.error).scores
    elif _was_skipped(trial):
        scores = skipped_trial(metrics, trial.scores[0].comment if trial.scores else "").scores
    else:
        outputs = unmasked(trial.outputs) if trial.masked else trial.outputs
        if trial.converted:
            metrics, outputs = tuple(m for m in metrics if m.is_ours), revived(trial, outputs)
        anew = {metric.spec.key for metric in metrics}
        found = {
            s.key: dataclasses.replace(s, calls=_already_paid(s.calls))
            for s in trial.scores
            if s.family not in anew
        }
        found.update({s.key: s for s in score_outputs(suite, example, repeat, metrics, trial, outputs)})
        keys = {metric.spec.key for metric in suite.metrics}
        scores = tuple(score for score in found.values() if score.family in keys)
    return dataclasses.replace(trial, scores=scores, calls=_already_paid(trial.calls))


def _already_paid(calls: Sequence[ModelCall]) -> tuple[ModelCall, ...]:
    return tuple(dataclasses.replace(call, replayed=True) for call in calls)
