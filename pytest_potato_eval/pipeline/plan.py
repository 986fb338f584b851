"""Planning a run: its experiment, baselines and order. Mistakes are raised here, before any call."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Collection, Iterator
from typing import Literal

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.gate.early_stop import run_order
from pytest_potato_eval.gate.scores import is_must_pass
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.pipeline.baselines import (
    NO_BASELINE,
    resolve_baselines,
    suite_tags,
)
from pytest_potato_eval.pipeline.options import RunOptions
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.pipeline.reuse import as_first_compared
from pytest_potato_eval.pipeline.schedule import Plan
from pytest_potato_eval.pipeline.suite_examples import Selection
from pytest_potato_eval.records import FIXTURES, LIVE, PASSED, Experiment, new_experiment_id, now
from pytest_potato_eval.records.experiments import COMMAND, OWN_SETTINGS
from pytest_potato_eval.runner.provenance import command_id, provenance
from pytest_potato_eval.runner.suite import Suite
from pytest_potato_eval.text import warning

ASKED_BASELINES = "asked_baselines"
"""The metadata key under which a shard tells the merge what to compare with."""


def plan_run(
    project: Project,
    suite: Suite,
    selection: Selection,
    options: RunOptions,
    others: Collection[str] = (),
    *,
    fixtures: Literal["fresh", "shared", ""] = "",
    no_rounds: str = "",
) -> Plan:
    """Plan a run of `suite` on the selected examples.

    `others` names the suites known to exist outside potato.yaml, so that none is taken for this one's old
    name. `fixtures` says whether an example's repeats share function-scoped fixtures, where either could be.
    `no_rounds` is the door's reason, if it has one, why `repeats: auto` must take every repeat.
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
            COMMAND: command_id(os.getpid()),
            **({OWN_SETTINGS: suite.own_settings} if suite.own_settings else {}),
            **({"test": suite.target_digest} if suite.measures(PASSED) else {}),
            **({FIXTURES: fixtures} if fixtures else {}),
            **({LIVE: True} if suite.live else {}),
        },
        metadata={**options.metadata, **({ASKED_BASELINES: list(suite.baselines)} if options.shard else {})},
    )
    if options.resume:
        experiment = as_first_compared(project, experiment)
    has_baseline = experiment.baselines or options.shard
    ids = [example.id for example in selection.examples]
    plan = Plan(
        experiment=experiment,
        example_ids=ids,
        order=run_order(ids, suite.policy.seed) if options.early_stop else ids,
        stops_early=options.early_stop,
        max_calls=suite.max_calls,
        max_cost=suite.max_cost,
        notes=[
            *selection.notes,
            *(() if has_baseline else _no_baseline_notes(project, suite, experiment, options.tag, others)),
        ],
        notes_if_no_calls=[
            warning(
                f"no model call was seen, so {setting} had no effect. Only calls that this process "
                "makes through httpx or httpx2 are seen."
            )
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
        no_rounds: no_rounds,
    }
    if reason := next((reason for reason, holds in reasons.items() if holds), None):
        return plan.with_notes([f"This run takes all {experiment.max_repeats} repeats, because {reason}."])
    # A must_pass example takes every repeat at once, since a miss in any of them counts.
    musts = (one for one in selection.examples if is_must_pass(one, suite.policy))
    return dataclasses.replace(
        plan,
        experiment=dataclasses.replace(experiment, repeats=1),
        is_in_rounds=experiment.max_repeats > 1,
        own_repeats={example.id: experiment.max_repeats for example in musts},
    )


def _no_baseline_notes(
    project: Project, suite: Suite, experiment: Experiment, new_tag: str | None, others: Collection[str]
) -> Iterator[str]:
    """Point at a baseline that was probably meant: under another tag, or under the suite's former name."""
    if NO_BASELINE in suite.baselines:
        return
    tags = suite_tags(project.store)
    if not suite.baselines and suite.name in tags:
        tag = new_tag if new_tag in tags[suite.name] else tags[suite.name][0]
        yield warning(f"this suite has the tag {tag!r}. To compare with it, set gate.baseline to {tag}.")
    elif suite.name not in tags:
        for name, names in tags.items():
            if name in others or name in project.config.section("suites"):
                continue
            other = project.store.experiments.tagged(name, names[0])
            if other and other.dataset == experiment.dataset:
                yield f"The suite {name!r} has a baseline on this dataset. Is that this suite, renamed?"
