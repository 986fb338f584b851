"""Collecting one item for each example and metric, and planning the suites that stay selected."""

from __future__ import annotations

from collections.abc import Generator
from pathlib import Path
from typing import Any

import pytest

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.pipeline.project import names_of, suites_using, unused_dataset
from pytest_potato_eval.plugin import arguments, internals
from pytest_potato_eval.plugin.definitions import (
    Definition,
    Slot,
    SuiteFile,
    define,
    is_ordinary,
    parameter_id,
)
from pytest_potato_eval.plugin.invocation import Invocation, usage_errors
from pytest_potato_eval.plugin.jobs import Job, suite_name
from pytest_potato_eval.plugin.ordinary import define_ordinary
from pytest_potato_eval.plugin.skipped import Skipped, find_skipped


class Collection:
    """The collection hooks. Once they have run, `jobs` has one entry for each suite that will run."""

    def __init__(self, config: pytest.Config, invocation: Invocation) -> None:
        self.jobs: list[Job] = []
        self.skipped = Skipped()
        self._config = config
        self._invocation = invocation
        self._datasets_seen: set[str] = set()
        project = invocation.project
        self._file = project.config.path
        if arguments.suite_files(config):
            self._suites = list(project.config.section("suites"))
        else:
            self._suites = suites_using(project, invocation.options.dataset_refs())
            # Collect potato.yaml even if testpaths leaves it out. Add it only if no argument covers it,
            # since pytest 8 misses tests when one argument lies inside another.
            folders = arguments.argument_paths(config)
            if self._suites and not any(map(self._file.is_relative_to, folders)):
                config.args.append(str(self._file))

    def pytest_collect_file(self, file_path: Path, parent: pytest.Collector) -> SuiteFile | None:
        if file_path != self._file or not self._suites:
            return None
        return SuiteFile.from_parent(parent, path=file_path, suites=self._suites)

    def parametrize(self, metafunc: pytest.Metafunc) -> None:
        """Give a marked test one item for each example and metric. An ordinary test keeps its own items."""
        test = metafunc.definition
        if is_ordinary(test):
            return
        definition: Definition | Exception
        try:
            definition = define(test, self._invocation)
            self._datasets_seen.add(definition.suite.dataset)
        except (PotatoEvalError, OSError) as error:
            definition = error  # `_plan` raises it, unless the test is deselected or skipped.
            self._datasets_seen.update(
                str(mark.kwargs.get("dataset")) for mark in test.iter_markers(arguments.MARKER)
            )
        slots, ids = _slots(definition)
        names = [name for name in ("example", "repeat") if name in metafunc.fixturenames]
        by_example = internals.uses_loadgroup(self._config) and not metafunc.definition.get_closest_marker(
            "xdist_group"
        )

        def parameters(slot: Slot | Exception, item_id: str) -> Any:
            values = {"example": getattr(slot, "example", None), "repeat": 0}
            group = f"{metafunc.definition.name}-{item_id.partition(']')[0]}"
            marks = [pytest.mark.xdist_group(group)] if by_example else []
            return pytest.param(slot, *(values[name] for name in names), id=item_id, marks=marks)

        internals.allow_parameter(metafunc, arguments.SLOT)
        metafunc.parametrize([arguments.SLOT, *names], list(map(parameters, slots, ids)))

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> Generator[None]:
        self._datasets_seen.update(define_ordinary(self._config, self._invocation))
        known_suites = {
            suite_name(*group_of(item, slot)) for item in items if isinstance(slot := slot_of(item), Slot)
        }
        yield  # Plan last of all, after every plugin has deselected and shuffled.
        try:
            with usage_errors(self._config):
                items[:] = self._plan(items, known_suites)
                self._check_names_differ()
                self._find_skipped(items, known_suites)
                if not internals.failure_count(
                    self._config
                ):  # A module that failed to import may hold the suite.
                    self._check_what_was_asked(items)
        except pytest.UsageError:
            items.clear()
            raise

    def _plan(self, items: list[pytest.Item], known_suites: set[str]) -> list[pytest.Item]:
        """Make the jobs, and return the items with each suite's gathered at the position of its first."""
        groups: dict[tuple[Definition, str], list[tuple[pytest.Function, Slot]]] = {}
        order: list[pytest.Item | tuple[Definition, str]] = []
        exempt: dict[int, bool] = {}
        for item in items:
            slot = slot_of(item)
            if slot is None or not isinstance(item, pytest.Function) or _is_exempt(item):
                order.append(item)
                if isinstance(slot, Slot) and slot.definition.cases:
                    exempt[id(slot.example)] = internals.has_conditional_skip(item)
                continue
            if isinstance(slot, Exception):
                raise slot
            group = group_of(item, slot)
            if group not in groups:
                order.append(group)
            groups.setdefault(group, []).append((item, slot))
        jobs = {
            group: Job(self._invocation, group[1], members, known_suites, exempt)
            for group, members in groups.items()
        }
        if left := [
            item for group, job in jobs.items() for item, _ in groups[group] if item not in job.slots
        ]:
            self._config.hook.pytest_deselected(items=left)
        self.jobs = list(jobs.values())
        for job in self.jobs:
            job.plan = job.plan.among(other.plan for other in self.jobs)
        return [
            item for entry in order for item in (jobs[entry].slots if isinstance(entry, tuple) else [entry])
        ]

    def _find_skipped(self, items: list[pytest.Item], known_suites: set[str]) -> None:
        planned = {item for job in self.jobs for item in job.slots}
        others = [item for item in items if isinstance(item, pytest.Function) and item not in planned]
        members = [(item, slot) for item in others if (slot := slot_of(item))]
        running = {job.suite.name for job in self.jobs}
        self.skipped = find_skipped(self._config, self._invocation, members, running, known_suites)

    def _check_what_was_asked(self, items: list[pytest.Item]) -> None:
        """If no suite is left to make a call, the error waits until the reports have named those skipped."""
        try:
            self._check_nothing_is_missing()
        except PotatoEvalError as error:
            ignored = (
                f"{item.nodeid}: {why}" for item in items if (why := arguments.why_marker_is_ignored(item))
            )
            message = "\n".join(
                [next(ignored, str(error)), *(one.case().message for one, _ in self.skipped.suites)]
            )
            if self.jobs or not self.skipped.suites or internals.is_dry_run(self._config):
                raise PotatoEvalError(message) from None
            self.skipped = self.skipped._replace(error=message)

    def _check_names_differ(self) -> None:
        named: dict[str, Job] = {}
        for job in self.jobs:
            if (other := named.setdefault(job.suite.name, job)) is not job:
                raise PotatoEvalError(
                    f"{other.place.nodeid} and {job.place.nodeid} are both the suite {job.suite.name!r}, "
                    'and would share a baseline. Give one its own name, as in potato_suite(name="...").'
                )

    def _check_nothing_is_missing(self) -> None:
        """Raise if the command line asked for an evaluation and none of its examples will run."""
        project = self._invocation.project
        for dataset in self._invocation.options.dataset_refs():
            if any(dataset in names_of(job.suite.dataset) for job in self.jobs):
                continue
            if suites_using(project, {dataset: None}) or any(
                dataset in names_of(seen) for seen in self._datasets_seen
            ):
                raise PotatoEvalError(f"no example of {dataset!r} is selected, so nothing would be checked.")
            raise unused_dataset(project, dataset, self._datasets_seen)
        asked = arguments.asks_for_a_run(self._config) or (
            ["potato.yaml"] if arguments.suite_files(self._config) else []
        )
        if asked and not self.jobs and self.skipped.suites:
            raise PotatoEvalError(f"{asked[0]} was given, but every selected suite is skipped.")
        if asked and not self.jobs:
            raise PotatoEvalError(
                f"{asked[0]} was given, but no example is selected. Suites in potato.yaml run with "
                "--potato-dataset NAME, or when that file is given as a path."
            )


def slot_of(item: pytest.Item) -> Slot | Exception | None:
    return getattr(item, arguments.SLOT, None) or internals.parameters(item).get(arguments.SLOT)


def group_of(item: pytest.Item, slot: Slot) -> tuple[Definition, str]:
    """Which suite an item is in. Beside a dataset, each combination of parameters is a suite."""
    return slot.definition, "" if slot.definition.cases else "-".join(internals.parameter_ids(item)[:-1])


def _is_exempt(item: pytest.Item) -> bool:
    """Whether the item is left to pytest: it is marked to skip, or is an ordinary case marked xfail."""
    try:
        is_ordinary_case = hasattr(item, arguments.SLOT)
        return internals.is_marked_to_skip(item) or (is_ordinary_case and internals.is_marked_to_fail(item))
    except pytest.fail.Exception as error:  # A malformed skipif.
        raise PotatoEvalError(f"{item.nodeid}: {error}") from None


def _slots(definition: Definition | Exception) -> tuple[list[Slot | Exception], list[str]]:
    """The parameter and the id of each of a suite's items."""
    if isinstance(definition, Exception):
        return [definition], [parameter_id("suite", "invalid")]
    cases = [
        (example, metric.spec.key)
        for example in definition.selection.examples
        for metric in definition.suite.metrics
    ]
    if not cases:
        return [Slot(definition)], [parameter_id("shard", "empty")]
    return [Slot(definition, *case) for case in cases], [
        parameter_id(example.id, key) for example, key in cases
    ]
