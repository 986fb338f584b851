"""Planning a run: its experiment, baselines and order. Mistakes are raised here, before any call."""

from __future__ import annotations

import contextlib
import dataclasses
import time
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.gate.early_stop import run_order
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.pipeline.baselines import NO_BASELINE, resolve_baselines, suite_tags
from pytest_potato_eval.pipeline.options import RunOptions
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.pipeline.suite_examples import Selection
from pytest_potato_eval.records import (
    LIVE,
    PASSED,
    ExampleResult,
    Experiment,
    new_experiment_id,
    now,
)
from pytest_potato_eval.runner.journal import Journal, change_since
from pytest_potato_eval.runner.limits import Budget, Limits, Pacer
from pytest_potato_eval.runner.provenance import provenance
from pytest_potato_eval.runner.rescoring import SideEffect, side_effects_in
from pytest_potato_eval.runner.runner import Runner
from pytest_potato_eval.runner.suite import Suite
from pytest_potato_eval.text import plural

ASKED_BASELINES = "asked_baselines"
"""The metadata key under which a shard tells the merge what to compare with."""
_LEDGER_KEPT_FOR = 7 * 24 * 3600


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What a run is going to do. It holds no code, so an xdist worker can send it to the controller."""

    experiment: Experiment
    example_ids: Sequence[str]
    """The examples that a complete run covers, in the dataset's order."""
    order: Sequence[str]
    """The examples that will run, in starting order. pytest's -k can make these fewer."""
    notes: Sequence[str] = ()
    notes_if_no_calls: Sequence[str] = ()
    """Warnings for a run in which no model call was seen, though a setting depends on them."""

    def to_json(self) -> dict[str, Any]:
        return {**vars(self), "experiment": self.experiment.to_json()}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Plan:
        return cls(**{**data, "experiment": Experiment.from_json(data["experiment"])})

    @property
    def is_in_rounds(self) -> bool:
        """Whether the run starts with one repeat, and takes more only while its verdict is unclear."""
        return self.experiment.repeats < self.experiment.max_repeats

    def with_notes(self, notes: Iterable[str]) -> Plan:
        return dataclasses.replace(self, notes=[*self.notes, *notes])


def plan_run(
    project: Project,
    suite: Suite,
    selection: Selection,
    options: RunOptions,
    others: Collection[str] = (),
    *,
    is_distributed: bool = False,
) -> Plan:
    """Plan a run of `suite` on the selected examples.

    `others` names the suites known to exist outside potato.yaml, so that none is taken for this one's old
    name.
    """
    if options.early_stop and suite.policy.cluster_by:
        raise PotatoEvalError(
            f"suite {suite.name!r}: stopping early needs independent examples, so no cluster_by."
        )
    store, specs = project.store, tuple(metric.spec for metric in suite.metrics)
    # Leave the values that an evaluator reads out of the digest: a port, say, differs between processes.
    steady = [dataclasses.replace(spec, values_digest="", self_contained=True) for spec in specs]
    settings = [vars(part) for part in (*steady, suite.policy)]
    experiment = Experiment(
        id=new_experiment_id(),
        suite=suite.name,
        name=options.name,
        dataset=selection.dataset,
        dataset_version=selection.version,
        created_at=now(),
        metrics=specs,
        policy=suite.policy,
        baselines=resolve_baselines(store, suite.name, suite.baselines, options.tag),
        repeats=suite.most_repeats,
        max_repeats=suite.max_repeats if suite.repeats == "auto" else 0,
        splits=suite.splits,
        filters=suite.filters,
        shard=options.shard,
        suite_digest=digest(
            [selection.version, selection.digest, suite.target_digest, suite.most_repeats, settings]
        ),
        planned_count=len(selection.examples),
        provenance={
            **provenance(project.config.root, store.path),
            **selection.provenance,
            **({"test": suite.target_digest} if suite.measures(PASSED) else {}),
            **({LIVE: True} if suite.live else {}),
        },
        metadata={**options.metadata, **({ASKED_BASELINES: list(suite.baselines)} if options.shard else {})},
    )
    has_baseline = experiment.baselines or options.shard
    ids = [example.id for example in selection.examples]
    plan = Plan(
        experiment=experiment,
        example_ids=ids,
        order=run_order(ids, suite.policy.seed) if options.early_stop else ids,
        notes=[
            *selection.notes,
            *(() if has_baseline else _no_baseline_notes(project, suite, experiment, options.tag, others)),
        ],
        notes_if_no_calls=[
            f"Warning: no model call was seen, so {setting} had no effect. Only calls that this process "
            "makes through httpx or httpx2 are seen."
            for setting in ("replay", "max_cost")
            if getattr(suite, setting)
        ],
    )
    if not experiment.max_repeats:
        return plan
    reasons = {
        "a shard cannot see the whole verdict": options.shard,
        "it has no baseline, and may become one": not experiment.baselines,
        "it may be tagged, and a baseline should be precise": options.tag,
        "workers under -n cannot see the whole verdict": is_distributed,
    }
    if reason := next((reason for reason, holds in reasons.items() if holds), None):
        return plan.with_notes([f"This run takes all {experiment.max_repeats} repeats, because {reason}."])
    return dataclasses.replace(plan, experiment=dataclasses.replace(experiment, repeats=1))


class Workers(NamedTuple):
    """The xdist workers that share a run's limits, and the id of their pytest session."""

    processes: int
    session: str


def prepare_runner(
    project: Project, suite: Suite, plan: Plan, options: RunOptions, workers: Workers | None = None
) -> tuple[Runner, Plan]:
    """Make a runner that has its limits, the baselines' outputs and any earlier results that it may reuse.

    The plan is returned too, with a note about what is reused.
    """
    experiments = project.store.experiments
    if suite.replay or suite.live:
        project.store.scratch("recordings")  # Making it also makes git ignore it.
    runner = Runner(dataclasses.replace(suite, limits=_limits(project, suite, workers)))
    try:
        for baseline in plan.experiment.baselines:
            runner.rescore(
                experiments.get(baseline.experiment_id),
                experiments.results(baseline.experiment_id),
                _side_effects_seen(project, plan.experiment, baseline.experiment_id),
            )
        results, note = earlier_results(project, plan.experiment, options)
        count = runner.reuse(results, retry_errors=options.retry_errors) if note else 0
    except BaseException:
        runner.close()
        raise
    note += " What was spent includes their calls." * bool(count and suite.watches_calls)
    return runner, plan.with_notes([note.replace("{count}", plural(count, "example"))] if note else [])


def _side_effects_seen(project: Project, experiment: Experiment, baseline_id: str) -> Iterator[SideEffect]:
    """What failed runs saw the target do to the baseline's scores, with each evaluator as it is now.

    For each evaluator, the search goes back to the last whole run, which holds what those before it saw.
    """

    def evaluators(run: Experiment) -> set[tuple[str, ...]]:
        return {(m.key, m.settings_digest, m.code_digest, str(m.version)) for m in run.metrics if not m.of}

    pending, experiments = evaluators(experiment), project.store.experiments
    with contextlib.suppress(PotatoEvalError):  # Damage to an old run must not stop this one.
        for run in experiments.list(experiment.suite):
            has_baseline = any(ref.experiment_id == baseline_id for ref in run.baselines)
            if run.is_rescored or not (has_baseline and (shared := pending & evaluators(run))):
                continue
            if not (run.complete and run.passed):
                yield from side_effects_in(
                    experiments.results(run.id), baseline_id, {key for key, *_ in shared}
                )
            if run.complete:
                pending -= shared


def earlier_results(
    project: Project, experiment: Experiment, options: RunOptions
) -> tuple[Iterable[ExampleResult], str]:
    """The results that the run is asked to reuse, and a note that says so. Raises if it may not."""
    if not (options.resume or options.retry_errors):
        return (), ""
    journal = Journal(project.store.scratch("journals", create=False), experiment)
    retried = " Errors were tried again, and only the new results count." if options.retry_errors else ""
    if options.resume and journal.unfinished():
        return journal.earlier_results(), f"Resumed: {{count}} had already run.{retried}"
    if not options.retry_errors:
        why = ": an earlier release of the plugin left the unfinished run" * journal.is_from_another_release()
        return (), f"There was nothing to resume{why}."
    runs = (run for run in project.store.experiments.list(experiment.suite) if run.shard == experiment.shard)
    last = max(
        (run for run in runs if not run.is_rescored),
        key=lambda run: run.created_at,
        default=None,
    )
    if last is None:
        return (), "There was no earlier run whose errors could be tried again, so everything was called."
    if why := change_since(last, experiment):
        raise PotatoEvalError(f"cannot retry the errors of {last.id}: {why}")
    errors = max((found.errors for found in last.aggregates.values()), default=0)
    note = f"Reused the results of {{count}} from {last.id}, which had {plural(errors, 'error')}."
    note += retried if errors else " Those results say nothing of the model as it is now."
    return project.store.experiments.results(last.id), note


def _limits(project: Project, suite: Suite, workers: Workers | None) -> Limits:
    ledger = None
    if workers and (suite.max_calls or suite.max_cost):
        ledger = project.store.scratch("budgets") / f"{digest([suite.name, workers.session])}.json"
        for old in ledger.parent.iterdir():
            with contextlib.suppress(OSError):
                if old.stat().st_mtime < time.time() - _LEDGER_KEPT_FOR:
                    old.unlink()
    per_minute = suite.rate_limit and suite.rate_limit / (workers.processes if workers else 1)
    return Limits(target=Pacer(per_minute), budget=Budget(suite.max_calls, suite.max_cost, ledger))


def _no_baseline_notes(
    project: Project, suite: Suite, experiment: Experiment, new_tag: str | None, others: Collection[str]
) -> Iterator[str]:
    """Point at a baseline that was probably meant: under another tag, or under the suite's former name."""
    if NO_BASELINE in suite.baselines:
        return
    tags = suite_tags(project.store)
    if not suite.baselines and suite.name in tags:
        tag = new_tag if new_tag in tags[suite.name] else tags[suite.name][0]
        yield f"Warning: this suite has the tag {tag!r}. To compare with it, set gate.baseline to {tag}."
    elif suite.name not in tags:
        for name, names in tags.items():
            if name in others or name in project.config.section("suites"):
                continue
            other = project.store.experiments.tagged(name, names[0])
            if other and other.dataset == experiment.dataset:
                yield f"The suite {name!r} has a baseline on this dataset. Is that this suite, renamed?"
