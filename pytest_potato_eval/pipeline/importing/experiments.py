"""Turning one run's imported trials into a saved, gated experiment."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

from pytest_potato_eval.errors import PotatoEvalError, did_you_mean
from pytest_potato_eval.gate import Baseline, ExperimentResults, Verdict
from pytest_potato_eval.gate.rules import prepared
from pytest_potato_eval.gate.scores import to_row
from pytest_potato_eval.jsonvalues import digest, to_json_value
from pytest_potato_eval.masking import masked
from pytest_potato_eval.pipeline.baselines import load_baselines, resolve_baselines
from pytest_potato_eval.pipeline.importing.attempts import Attempt, ResultFile, expecting_shape
from pytest_potato_eval.pipeline.options import RunOptions
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.pipeline.recorder import conclude
from pytest_potato_eval.records import (
    ExampleResult,
    Experiment,
    Failure,
    GatePolicy,
    MetricSpec,
    Trial,
    new_experiment_id,
    now,
)
from pytest_potato_eval.store.names import check_name
from pytest_potato_eval.text import one_line, plural, some


def import_run(
    project: Project,
    found: ResultFile,
    path: Path,
    options: RunOptions,
    *,
    suite: str,
    scores: Sequence[str],
    lower_is_better: Sequence[str],
    allow_removed: bool,
    policy: GatePolicy,
) -> Verdict:
    """Judge and save the one run in `found`. With no `scores`, every metric in it is imported."""
    check_name(suite, "the name of an imported suite")
    if suite in project.config.section("suites"):
        raise PotatoEvalError(
            f"the suite {suite!r} is in {project.config.path}, and an import would not follow its settings "
            "there. Give --suite a name of its own."
        )
    store, metrics = project.store, _metrics(found, path, scores, lower_is_better)
    results = [_result(attempts, metrics) for attempts in _by_example(found.attempts)]
    repeats, problems = max(len(result.trials) for result in results), list(found.unfinished)
    if short := [one_line(result.example.id, 60) for result in results if len(result.trials) < repeats]:
        problems.append(f"repeats are missing from {plural(len(short), 'example')}: {some(short)}")
    experiment = Experiment(
        id=new_experiment_id(),
        suite=suite,
        name=options.name,
        dataset=suite,
        dataset_version=digest(sorted((r.example.id, r.example.fingerprint()) for r in results))[:12],
        created_at=now(),
        metrics=metrics,
        policy=prepared(policy, metrics, repeats),
        baselines=resolve_baselines(store, suite, options.baselines, options.tag),
        repeats=repeats,
        planned_count=len(results),
        complete=not problems,
        problems=tuple(problems),
        provenance={"imported": {"file": path.name, "tool": found.tool}},
    )
    rows = [to_row(result, experiment.policy) for result in results]
    baselines = load_baselines(store, experiment, experiment.baselines)
    for baseline in baselines:
        _check_directions(metrics, baseline)
        if experiment.complete and not allow_removed:
            _check_nothing_removed(metrics, results, baseline, path)
    return conclude(store, ExperimentResults(experiment, lambda: results), rows, baselines, options.tag)


def _metrics(
    found: ResultFile, path: Path, scores: Sequence[str], lower: Sequence[str]
) -> tuple[MetricSpec, ...]:
    keys = list(dict.fromkeys(key for attempt in found.attempts for key in attempt.values))
    if not keys:
        cause = next(
            (f" The first error: {one_line(masked(a.error))}" for a in found.attempts if a.error), ""
        )
        raise PotatoEvalError(f"{path} holds no scores.{cause}")
    for names, known in ((scores, keys), (lower, scores or keys)):
        for name in names:
            if name not in known:
                raise PotatoEvalError(f"{path}: {name!r} is not among the scores.{did_you_mean(name, known)}")
    return tuple(
        MetricSpec(
            key=key,
            evaluator=f"imported:{key}",
            # With the direction in the hash, runs that disagree on it cannot be compared.
            settings_digest=digest([key in lower, found.settings.get(key) or None]),
            higher_is_better=key not in lower,
            pass_at=None if key in lower else 0.5,
            pass_at_is_default=True,
        )
        for key in dict.fromkeys(scores or keys)
    )


def _by_example(attempts: Sequence[Attempt]) -> Iterator[list[Attempt]]:
    """Each example's trials, in the order of their repeats."""
    examples: dict[str, dict[str, Attempt]] = {}
    for attempt in attempts:
        repeats = examples.setdefault(attempt.example.id, {})
        first = repeats.setdefault(attempt.repeat, attempt)
        if first is not attempt:
            differing = [key for key, value in attempt.labels.items() if first.labels[key] != value]
            remedy = (
                f"They differ in {some(differing)}. Choose one run with --where KEY=VALUE, or name the "
                "column of repeats with --repeat-column"
                if differing
                else "Remove one, or number them in a column named repeat"
            )
            raise PotatoEvalError(
                f"{attempt.place}: the example {one_line(attempt.example.id, 60)!r} already has this result, "
                f"at {first.place}. {remedy}."
            )
    for repeats in examples.values():
        yield [repeats[name] for name in sorted(repeats, key=lambda name: (len(name), name))]


def _result(attempts: Sequence[Attempt], metrics: Sequence[MetricSpec]) -> ExampleResult:
    trials = tuple(
        Trial(
            outputs=attempt.outputs,
            scores=tuple(attempt.score(metric.key) for metric in metrics),
            error=Failure(message=attempt.error) if attempt.error else None,
        )
        for attempt in attempts
    )
    with expecting_shape(attempts[0].place, "any tool"):
        data = to_json_value(ExampleResult(example=attempts[0].example, trials=trials).to_json())
    return ExampleResult.from_json(masked(data))


def _check_directions(metrics: Sequence[MetricSpec], baseline: Baseline) -> None:
    before = {metric.key: metric.higher_is_better for metric in baseline.experiment.metrics}
    for metric in metrics:
        if before.get(metric.key, metric.higher_is_better) != metric.higher_is_better:
            raise PotatoEvalError(
                f"{baseline.ref!r} was imported {'with' if metric.higher_is_better else 'without'} "
                f"--lower-is-better {metric.key}. Do the same here, or start afresh with --baseline none."
            )


def _check_nothing_removed(
    metrics: Sequence[MetricSpec], results: Sequence[ExampleResult], baseline: Baseline, path: Path
) -> None:
    """A file does not say whether what it lacks was removed on purpose, or crashed and was never written."""
    for noun, gone in (
        ("metric", {old.key for old in baseline.experiment.metrics} - {new.key for new in metrics}),
        ("example", baseline.chosen - {result.example.id for result in results}),
    ):
        if gone:
            raise PotatoEvalError(
                f"{path} lacks {plural(len(gone), noun)} that {baseline.ref!r} has: "
                f"{one_line(some(sorted(gone)))}. If that is on purpose, add --allow-removed."
            )
