"""Planning one suite's run from those of its items that pytest has selected."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import pytest

from pytest_potato_eval.datasets import select
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.gate.identities import parent_of
from pytest_potato_eval.pipeline.baselines import resolve_baselines
from pytest_potato_eval.pipeline.plan import plan_run
from pytest_potato_eval.plugin import internals
from pytest_potato_eval.plugin.definitions import Definition, Slot, marked_baselines
from pytest_potato_eval.plugin.invocation import Invocation
from pytest_potato_eval.plugin.ordinary import files_of
from pytest_potato_eval.plugin.shared_answers import shared_answers
from pytest_potato_eval.plugin.subtests import may_have_subtests
from pytest_potato_eval.plugin.targets import function_fixtures, obstacle_to_concurrency
from pytest_potato_eval.records import DEFINED_AT, SHARED_ANSWERS, Experiment
from pytest_potato_eval.runner.suite import Suite
from pytest_potato_eval.text import id_part, some, warning


class Place(NamedTuple):
    """Where a suite is among pytest's nodes. It is used for reporting, and is never stored.

    Attributes:
        nodeid: The id under which the gate's testcases are reported.
        item_prefix: What the id of each of the suite's items starts with.
        path: The file that defines the suite.
        is_ordinary: Whether it is made of ordinary tests, whose ids are their own.
        items: For a suite of several tests, the ids of its items, which have no prefix in common.
    """

    nodeid: str
    item_prefix: str
    path: str
    is_ordinary: bool = False
    items: frozenset[str] = frozenset()

    @classmethod
    def of(cls, item: pytest.Function, variant: str = "") -> Place:
        return cls.at(
            f"{item.parent.nodeid if item.parent else ''}::{item.originalname}", item.location[0], variant
        )

    @classmethod
    def at(cls, function: str, path: str, variant: str) -> Place:
        """The place of a test with this id, or of one combination of its parameters."""
        if variant:
            return cls(f"{function}({id_part(variant)})", f"{function}[{variant}-", path)
        return cls(function, f"{function}[", path)


def place_of(item: pytest.Function, definition: Definition, variant: str) -> Place:
    if not definition.nodeid:
        return Place.of(item, variant)._replace(is_ordinary=bool(definition.cases))
    return Place(definition.nodeid, f"{definition.nodeid}::", definition.nodeid.partition("::")[0], True)


def suite_name(definition: Definition, variant: str) -> str:
    return f"{definition.suite.name}[{variant}]" if variant else definition.suite.name


class Job:
    """One suite's selected items, and the plan for running them.

    Args:
        invocation: The project and the options.
        variant: The ids of the test's own parameters, or "" if it has none.
        members: Each selected item, with its slot.
        known_suites: The names of all collected suites, selected or not.
        exempt: The identities of the examples of ordinary cases that are marked to skip or to fail, each
            with whether that depends on a condition.
    """

    def __init__(
        self,
        invocation: Invocation,
        variant: str,
        members: Sequence[tuple[pytest.Function, Slot]],
        known_suites: Collection[str],
        exempt: Mapping[int, bool],
    ) -> None:
        first, slot = members[0]
        definition = slot.definition
        self.invocation = invocation
        self.test_is_target = definition.test_is_target
        self.suite = definition.suite
        self.cases = definition.cases
        self.place = place_of(first, definition, variant)
        if definition.nodeid:
            self.place = self.place._replace(items=frozenset(item.nodeid for item, _ in members))
        selection = definition.selection
        if definition.cases:
            # These cases were collected before a filter, a shard or a mark could leave them out.
            # One that a condition skips now, though the baseline ran it, makes the run incomplete.
            ran = _in_baselines(invocation, self.suite) if any(exempt.values()) else set()
            chosen = {
                id(one): one
                for one in selection.examples
                if id(one) not in exempt or (exempt[id(one)] and one.id in ran)
            }
            selection = dataclasses.replace(selection, examples=list(chosen.values()))
            members = [member for member in members if id(member[1].example) in chosen]
            if not members and not invocation.options.shard:
                raise PotatoEvalError(f"{self.place.nodeid}: the filters leave none of the selected cases.")
            members = members or [(first, Slot(definition))]
        if variant:
            self.suite = dataclasses.replace(self.suite, name=suite_name(definition, variant))

        self.examples = {slot.example.id: slot.example for _, slot in members if slot.example}
        self.keys: dict[str, set[str]] = {example_id: set() for example_id in self.examples}
        """The metrics selected for each example."""
        every_key = [metric.spec.key for metric in self.suite.metrics]
        for _, slot in members:
            if slot.example:
                self.keys[slot.example.id].update([slot.key] if slot.key else every_key)

        items = [item for item, _ in members]
        tests = list({(item.parent, item.originalname): item for item in items}.values())
        # An ordinary test was written to have its fixtures to itself. Under `auto` a further round cannot
        # have the first one's, so no repeat may, or a baseline would run under other conditions than a run.
        has_fixtures = any(map(function_fixtures, tests))
        is_fresh = bool(definition.cases) or self.suite.repeats in ("auto", 1)
        self.reruns = {item: count for item in items if (count := internals.reruns_of(item))}
        """How often pytest-rerunfailures would run each of these items again."""
        is_repeated = self.suite.most_repeats > 1 or self.reruns
        self.trials_to_a_fixture = 1 if has_fixtures and is_fresh and is_repeated else None
        """How many trials one set-up of function-scoped fixtures serves. None is all that are due."""
        plan = plan_run(
            invocation.project,
            self.suite,
            selection,
            invocation.options,
            known_suites,
            fixtures=("fresh" if is_fresh else "shared") if has_fixtures and not definition.cases else "",
            no_rounds=_obstacle_to_rounds(items, self.suite) if definition.cases else "",
        )
        is_narrowed = self.suite.filters or invocation.options.shard
        self.plan = dataclasses.replace(
            plan,
            experiment=_with_test(plan.experiment, first, definition, invocation.project.config.root),
            can_be_complete=not definition.uncollected,
            has_unchecked_names=self.suite.has_more_examples and not is_narrowed,
            order=[id for id in plan.order if id in self.examples],
            keys={id: sorted(keys) for id, keys in self.keys.items() if len(keys) < len(every_key)},
        )
        if definition.uncollected:
            files = some(list(definition.uncollected))
            self.plan = self.plan.with_notes([f"This run is partial: more of the suite is in {files}."])
        if self.suite.concurrency > 1 and (
            obstacle := obstacle_to_concurrency(tests, self.place.is_ordinary)
        ):
            note = warning(f"concurrency {self.suite.concurrency} was not applied: {obstacle}.")
            self.plan = self.plan.with_notes([note])
            self.suite = dataclasses.replace(self.suite, concurrency=1)

        position = {example_id: index for index, example_id in enumerate(self.plan.order)}
        self.slots = dict(
            sorted(members, key=lambda member: position[member[1].example.id] if member[1].example else 0)
        )
        """Each item's slot, in running order: an example's items stand together."""
        self.first_items = {
            slot.example.id: item for item, slot in reversed(self.slots.items()) if slot.example
        }


def _with_test(run: Experiment, item: pytest.Function, definition: Definition, root: Path) -> Experiment:
    """Record where a marked test is, in case its module is skipped one day, and what its cases share."""
    if not definition.test_is_target:
        return run
    examples = [] if definition.nodeid else [case.example for case in definition.cases.values()]
    shared = shared_answers(item, examples) if examples else []
    of_one_case = {id(mark) for mark in internals.parameter_marks(item)} if definition.cases else ()
    where = {
        "test": Place.of(item).nodeid.partition("::")[2],
        "marks": sorted({mark.name for mark in item.iter_markers() if id(mark) not in of_one_case}),
        "baselines": marked_baselines(item),
        **({"file": item.path.relative_to(root).as_posix()} if item.path.is_relative_to(root) else {}),
        **({"files": files_of(definition, root)} if definition.nodeid else {}),
    }
    added = {DEFINED_AT: where, **({SHARED_ANSWERS: shared} if shared else {})}
    return dataclasses.replace(
        run,
        planned_count=run.planned_count + sum(definition.uncollected.values()),
        provenance={**run.provenance, **added, **definition.provenance},
    )


def _obstacle_to_rounds(items: Sequence[pytest.Function], suite: Suite) -> str:
    """A further round may move a case to another worker, which its xdist group does not allow."""
    conditions = suite.policy.must_pass if any(map(may_have_subtests, items)) else ()
    if not all(select(suite.examples or (), filters=[condition]) for condition in conditions):
        return "must_pass names subtests, which can only be repeated together"
    if not internals.uses_loadgroup(items[0].config):
        return ""
    groups = {repr(list(item.iter_markers("xdist_group"))) for item in items}
    return "its cases are in several xdist groups" if len(groups) > 1 else ""


def _in_baselines(invocation: Invocation, suite: Suite) -> set[str]:
    """The cases that a baseline ran, with the tests whose subtests it ran."""
    store = invocation.project.store
    baselines = resolve_baselines(store, suite.name, suite.baselines, invocation.options.tag)
    ids = {one.example.id for ref in baselines for one in store.experiments.results(ref.experiment_id)}
    return ids | {parent_of(id) for id in ids}
