"""Telling a change in the code from a change around it: the baseline then, the baseline now, and a run."""

from __future__ import annotations

import dataclasses
import functools
import shlex
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from pytest_potato_eval.config import Config, load_config
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.gate import Baseline, ExperimentResults, MetricVerdict, Verdict, decide
from pytest_potato_eval.hooks import UNANNOUNCED
from pytest_potato_eval.pipeline.baselines import compare, find_experiment
from pytest_potato_eval.pipeline.drift.worktree import temporary_worktree
from pytest_potato_eval.pipeline.marked_suites import SELECTING_KEYS, SuiteRequest, with_suite
from pytest_potato_eval.pipeline.options import FLAGS, RunOptions
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.records import BaselineRef, EvaluatorChange, ExampleResult, Experiment
from pytest_potato_eval.runner.limits import Budget, LimitReached
from pytest_potato_eval.runner.rescoring import Rescoring
from pytest_potato_eval.runner.scoring import Scorer
from pytest_potato_eval.runner.suite import Suite
from pytest_potato_eval.store import Store
from pytest_potato_eval.text import one_line, plural, some

_DATASET = "recheck"
PASSED_OPTIONS = ("repeats", "concurrency", "max_calls", "max_cost")
"""The fields of `RunOptions` that a user may set for the rerun."""
Cause = Literal["drift", "change", "both", "unclear", "none"]


@dataclass(frozen=True, kw_only=True)
class Recheck:
    """What a recheck found.

    Attributes:
        run: The run in question. It is None where a baseline was rechecked by itself.
        drift: The baseline's commit now, compared with the baseline then.
        change: The run, compared with the baseline's commit now.
        cause: Which of those two steps is a significant drop.
        doubts: Why no cause can be named, where the steps cannot be trusted.
    """

    baseline: Experiment
    run: Experiment | None
    examples: int
    drift: Verdict
    change: Verdict | None
    cause: Cause
    doubts: Sequence[str]
    warnings: Sequence[str]


def choose(store: Store, ref: str, baseline_ref: str | None) -> tuple[Experiment, Experiment | None]:
    """The baseline to run again, and the run in question if there is one."""
    run = find_experiment(store, ref)
    if ref == "latest":
        run = _in_question(store, run)
    if run.shard:
        raise PotatoEvalError(f"{run.id} is a shard. Merge the shards, and recheck that.")
    if baseline_ref:
        baseline = find_experiment(store, baseline_ref, run.suite)
        if baseline.suite != run.suite:
            raise PotatoEvalError(f"{baseline.id} is a run of {baseline.suite!r}, not of {run.suite!r}.")
        return baseline, None if baseline.id == run.id else run
    if not run.baselines or ref.rpartition("@")[2] in store.experiments.tags().get(run.id, ()):
        return run, None
    failed = (metric.baseline_id for metric in compare(store, run).metrics if metric.fails_against_baseline)
    return store.experiments.get(next(failed, None) or run.baselines[0].experiment_id), run


def _in_question(store: Store, newest: Experiment) -> Experiment:
    """Of the suites that last ran on the same code as the newest run, the one that failed, if any did."""
    last = {run.suite: run for run in reversed(store.experiments.list()) if not run.is_rescored}
    code = newest.provenance.get("git")
    failed = [run for run in last.values() if run.passed is False and run.provenance.get("git") == code]
    if len(failed) > 1:
        names = some([shlex.quote(f"{run.suite}@latest") for run in failed])
        raise PotatoEvalError(f"several suites failed. Name the one to recheck: {names}.")
    return failed[0] if failed else newest


def check_commit(baseline: Experiment, *, allow_uncommitted: bool) -> list[str]:
    """Raise unless the baseline's code can be checked out. Returns warnings."""
    git = baseline.provenance.get("git", {})
    if not git.get("commit"):
        raise PotatoEvalError(
            f"{baseline.id} has no commit: it was not run in a git repository that had one."
        )
    if not git.get("changes"):
        return []
    problem = f"{baseline.id} ran with uncommitted changes, which commit {git['commit'][:7]} lacks"
    if not allow_uncommitted:
        raise PotatoEvalError(f"{problem}. If they do not affect the suite, give --allow-uncommitted.")
    return [f"{problem}. Either step may be their effect."]


def recheck(
    project: Project,
    baseline: Experiment,
    run: Experiment | None,
    options: RunOptions,
    tests: Sequence[str],
    warnings: Sequence[str],
) -> Recheck:
    """Run the baseline's commit on the examples that it shares with the run. Nothing is saved."""
    then, new = _shared_results(project.store, baseline, run)
    now = _rerun(project.config.root, baseline, then, options, tests)
    policy = (run or baseline).policy
    drift = _step(
        ExperimentResults(dataclasses.replace(now.experiment, policy=policy), now.results),
        ExperimentResults(baseline, lambda: then),
    )
    change, fell, warnings = None, False, list(warnings)
    if run:
        if not all(now.experiment.change_of(metric).keeps_stored_scores for metric in run.metrics):
            work = functools.partial(_with_rescored, run, new, now.experiment, list(now.results()))
            try:
                new = with_suite(project, run.suite, RunOptions(), tests, work)
            except PotatoEvalError as error:
                warnings.append(f"Today's evaluators could not be used: {error}")
        change = _step(ExperimentResults(run, lambda: new), now)
        original = compare(project.store, run, [BaselineRef(ref=baseline.id, experiment_id=baseline.id)])
        fell = original.failed
        if run.provenance.get("git") == baseline.provenance.get("git"):
            warnings.append("The run and the baseline have the same tracked code.")
        if run.stopped_early:
            warnings.append("The run stopped early on a drop, so its step may look larger than it is.")
        if any(metric.errors for metric in change.metrics):
            warnings.append("The run had errors of its own, which a recheck does not explain.")
    doubts = list(_doubts(now, drift, change))
    return Recheck(
        baseline=baseline,
        run=run,
        examples=len(then),
        drift=drift,
        change=change,
        cause="unclear" if doubts else _cause(drift, change, fell),
        doubts=doubts,
        warnings=warnings,
    )


def drops(step: Verdict | None) -> list[MetricVerdict]:
    """The gated metrics and slices that fell significantly in a step."""
    metrics = () if step is None else step.metrics
    return [metric for metric in metrics if metric.spec.gate and metric.verdict == "regressed"]


def _cause(drift: Verdict, change: Verdict | None, run_failed: bool) -> Cause:
    if drops(drift):
        return "both" if drops(change) else "drift"
    if drops(change):
        return "change"
    return "unclear" if run_failed else "none"


def _shared_results(
    store: Store, baseline: Experiment, run: Experiment | None
) -> tuple[list[ExampleResult], list[ExampleResult]]:
    """The results of each for the examples that both have, with the same inputs and references."""
    then, new = (
        {(r.example.id, r.example.fingerprint()): r for r in store.experiments.results(experiment.id)}
        for experiment in (baseline, run or baseline)
    )
    if not (shared := [key for key in then if key in new]):
        raise PotatoEvalError(f"the run has no example in common with {baseline.id}.")
    return [then[key] for key in shared], [new[key] for key in shared]


def _step(after: ExperimentResults, before: ExperimentResults) -> Verdict:
    """Compare two runs once, at the policy's whole confidence."""
    experiment = dataclasses.replace(after.experiment, baselines=(), max_repeats=0, stopped_early=False)
    baseline = Baseline.load(before, before.experiment.id, experiment)
    return decide(ExperimentResults(experiment, after.results), [baseline])


def _with_rescored(
    run: Experiment,
    results: Sequence[ExampleResult],
    now: Experiment,
    now_results: Sequence[ExampleResult],
    project: Project,
    suite: Suite,
) -> list[ExampleResult]:
    """The run's results, with the rerun's outputs scored by those of its evaluators that have changed."""
    metrics = [metric for metric in suite.metrics if run.change_of(metric.spec) is EvaluatorChange.NONE]
    budget = Budget(max_cost=suite.max_cost)
    olds, scorer, found = {old.example.id: old for old in now_results}, Scorer(suite, budget), []
    for result in results:
        try:
            budget.reserve(0)
        except LimitReached as limit:
            raise PotatoEvalError(f"scoring the rerun's outputs with them stopped because {limit}.") from None
        old = olds.get(result.example.id)
        again = Rescoring(scorer, result.example, metrics, now, old).finish({}) if old else ()
        rescored = {now.id: again} if again else {}
        found.append(dataclasses.replace(result, rescored=rescored))
    return found


def _doubts(now: ExperimentResults, drift: Verdict, change: Verdict | None) -> Iterator[str]:
    gated = {metric.key for metric in now.experiment.metrics if metric.gate}
    errors = [
        error
        for result in now.results()
        for trial in result.trials
        if (error := trial.error or next((s.error for s in trial.scores if s.error and s.key in gated), None))
    ]
    if errors:
        yield (
            f"the baseline's commit had {plural(len(errors), 'error')} now, perhaps for want of a file that "
            f"git does not track. The first: {one_line(errors[0].message, 300)}"
        )
    for name, step in (("the baseline then and now", drift), ("the baseline now and this run", change)):
        if step is None:
            continue
        whole = [metric for metric in step.metrics if metric.slice is None]
        whole = [metric for metric in whole if metric.spec.gate] or whole
        if keys := [metric.key for metric in whole if metric.delta is None]:
            yield f"{some(keys)} could not be compared between {name}"


def _rerun(
    root: Path,
    baseline: Experiment,
    results: Sequence[ExampleResult],
    options: RunOptions,
    tests: Sequence[str],
) -> ExperimentResults:
    """Run the baseline's suite live, as its commit defines it, on these examples in a scratch store."""
    commit = baseline.provenance["git"]["commit"]
    options = dataclasses.replace(
        options, baselines=(baseline.id,), live=True, repeats=options.repeats or baseline.repeats
    )
    with temporary_worktree(root, commit) as worktree:
        folder = worktree.twin(root)
        if not folder.is_relative_to(worktree.path):
            raise PotatoEvalError(f"commit {commit[:7]} does not have the project's folder, {root}.")
        config = load_config(folder)
        store = Store(worktree.scratch / "store", storage=config.storage)
        store.create_dataset(_DATASET)
        store.add_examples(_DATASET, [result.example for result in results])
        store.experiments.save(dataclasses.replace(baseline, example_count=len(results)), results)
        if _keep_only(config, baseline.suite) and not tests:
            command, variables = _run_command(options), dict[str, str]()
        else:
            request = SuiteRequest(name=baseline.suite, options=options, dataset=_DATASET)
            command, variables = request.command(worktree.scratch, tests)
        variables.update({"POTATO_EVAL_STORE": str(store.path), UNANNOUNCED: "1"})
        printed = worktree.run(command, folder, variables)
        now = next((run for run in store.experiments.list(baseline.suite) if run.id != baseline.id), None)
        if now is None or not now.complete or now.problems:
            raise PotatoEvalError(
                f"the suite {baseline.suite!r} did not {'finish' if now else 'run'} at commit {commit[:7]}. "
                f"Only committed files are there, with today's installed packages.\n{printed[-3000:]}"
            )
        found = list(store.experiments.results(now.id))
    return ExperimentResults(now, lambda: found)


def _keep_only(config: Config, name: str) -> bool:
    """Rewrite the worktree's potato.yaml to run one suite on our dataset. Returns False if it lacks it."""
    import yaml

    if (settings := config.section("suites").get(name)) is None:
        return False
    if isinstance(target := settings.get("target"), Mapping) and "url" in target:
        raise PotatoEvalError(
            f"the target of {name!r} is a URL, so an old commit would not change what runs."
        )
    kept = {key: value for key, value in settings.items() if key not in SELECTING_KEYS}
    document = {**config.settings, "suites": {name: {**kept, "dataset": _DATASET}}}
    config.path.unlink()  # If it is a link, the file that it leads to must not change.
    config.path.write_text(yaml.safe_dump(document, sort_keys=False), encoding="utf-8")
    return True


def _run_command(options: RunOptions) -> list[str]:
    given = {FLAGS[name].name: getattr(options, name) for name in PASSED_OPTIONS}
    return [
        *(sys.executable, "-c", "from pytest_potato_eval.cli import main; main()"),
        *("run", _DATASET, "--live", f"--baseline={options.baselines[0]}"),
        *(f"--{name}={value}" for name, value in given.items() if value),
    ]
