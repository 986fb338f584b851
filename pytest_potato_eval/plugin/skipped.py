"""Finding the suites that have a baseline and stay selected, but that pytest will skip.

Marks are read off a suite's items. A module that skips itself as it is imported has no items, so its suites
are looked for in the store: each run of a marked test records where the test is.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pytest

from pytest_potato_eval.config.loading import base_name
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.gate.method import method_for
from pytest_potato_eval.pipeline.baselines import DEFAULT_TAG, resolve_baselines, suite_tags
from pytest_potato_eval.plugin import arguments, internals
from pytest_potato_eval.plugin.definitions import Definition, Slot, marked_baselines, marked_name
from pytest_potato_eval.plugin.invocation import Invocation
from pytest_potato_eval.plugin.jobs import Place, place_of
from pytest_potato_eval.records import DEFINED_AT, Experiment, GatePolicy
from pytest_potato_eval.reports.not_run import NotRun
from pytest_potato_eval.text import one_line

_MOST_REASONS = 3


class Skipped(NamedTuple):
    """The suites that will not run, each with its place among pytest's nodes.

    `error` is the usage error that ends a run which was asked for a suite and is left with none. It is raised
    once the reports have named these.
    """

    suites: Sequence[tuple[NotRun, Place]] = ()
    error: str = ""


class _Suite(NamedTuple):
    name: str
    refs: Sequence[str]
    reason: str
    place: Place


def find_skipped(
    config: pytest.Config,
    invocation: Invocation,
    left_to_pytest: Iterable[tuple[pytest.Function, Slot | Exception]],
    running: Collection[str],
    collected: Collection[str],
) -> Skipped:
    """`running` names the suites that will run, and `collected` those that have items, selected or not."""
    suites = [*_marked_to_skip(left_to_pytest)]
    with contextlib.suppress(PotatoEvalError, OSError):  # Damage is left to the runs that need the store.
        suites += _in_skipped_modules(config, invocation, collected)
    found: dict[str, tuple[NotRun, Place]] = {}
    for suite in suites:
        if suite.name not in running and (not_run := _judged(invocation, suite)):
            found.setdefault(suite.name, (not_run, suite.place))
    return Skipped(list(found.values()))


def _judged(invocation: Invocation, suite: _Suite) -> NotRun | None:
    """None if the suite has no baseline. Of several, the first that can fail the run is named."""
    store, options, found = invocation.project.store, invocation.options, []
    for ref in options.baselines or suite.refs or [DEFAULT_TAG]:
        with contextlib.suppress(PotatoEvalError, OSError):
            for resolved in resolve_baselines(store, suite.name, [ref], None):
                baseline = store.experiments.get(resolved.experiment_id)
                not_run = NotRun(
                    suite=suite.name,
                    reason=suite.reason,
                    baseline_ref=ref,
                    baseline_id=baseline.id,
                    is_strict=options.strict,
                    only_warns=not method_for(GatePolicy(), baseline).requires_run,
                )
                found += [not_run] * (baseline.suite == suite.name)  # An id may be another suite's.
    return min(found, key=lambda one: one.only_warns, default=None)


def _marked_to_skip(members: Iterable[tuple[pytest.Function, Slot | Exception]]) -> Iterator[_Suite]:
    """A suite whose settings have a mistake counts too: what it lacks may be why it is skipped."""
    groups: dict[tuple[str, str], list[tuple[pytest.Function, Slot | Exception]]] = {}
    for item, slot in members:
        is_ordinary = hasattr(item, arguments.SLOT)
        variant = "" if is_ordinary else "-".join(internals.parameter_ids(item)[:-1])
        name = slot.definition.suite.name if isinstance(slot, Slot) else marked_name(item)
        groups.setdefault((f"{name}[{variant}]" if variant else name, variant), []).append((item, slot))
    for (name, variant), group in groups.items():
        first, slot = group[0]
        is_part = isinstance(slot, Slot) and len(group) < len(slot.definition.cases)
        own_marks = {mark.name for item, _ in group for mark in internals.parameter_marks(item)}
        if is_part and own_marks & {"skip", "skipif", "xfail"}:
            continue  # The cases that would run were deselected.
        if isinstance(slot, Slot) and slot.definition.nodeid and _has_others_to_run(slot.definition):
            continue
        reasons = list(dict.fromkeys(_reason(item) for item, _ in group))[:_MOST_REASONS]
        refs = slot.definition.suite.baselines if isinstance(slot, Slot) else marked_baselines(first)
        place = (
            place_of(first, slot.definition, variant) if isinstance(slot, Slot) else Place.of(first, variant)
        )
        yield _Suite(name, refs, one_line("; ".join(reasons), 300), place)


def _has_others_to_run(definition: Definition) -> bool:
    items = (case.item for case in definition.cases.values())
    return not all(internals.is_marked_to_skip(item) or internals.is_marked_to_fail(item) for item in items)


def _reason(item: pytest.Function) -> str:
    reason = internals.skip_reason(item)
    return "Marked xfail" if reason is None else f"Skipped: {reason or 'no reason given'}"


def _in_skipped_modules(
    config: pytest.Config, invocation: Invocation, collected: Collection[str]
) -> Iterator[_Suite]:
    if not (skips := config.stash.get(arguments.SKIPPED_COLLECTORS, [])):
        return
    project = invocation.project
    sources = [
        (collector, reason, path, source)
        for collector, reason in skips
        for path, source in arguments.sources_under(collector.path)
    ]
    for name, tags in suite_tags(project.store).items():
        if name in collected or name in project.config.section("suites"):
            continue
        runs = filter(None, (project.store.experiments.tagged(name, tag) for tag in tags))
        where = _defined_at(max(runs, key=lambda run: run.created_at))
        for collector, reason, path, source in sources:
            module, _, classes = collector.nodeid.partition("::")
            if path != collector.path:
                module = Path(module, path.relative_to(collector.path)).as_posix()
            nodeid = f"{module}::{where['test']}"
            is_inside = not classes or where["test"].startswith(f"{classes}::")
            is_here = is_inside and _holds(path, source, where, project.config.root)
            if is_here and _is_selected(config, nodeid, [name, *where.get("marks", ())]):
                variant = name.removeprefix(base_name(name) or name)[1:-1]
                place = Place.at(nodeid, module, variant)
                yield _Suite(name, where.get("baselines", ()), one_line(reason, 300), place)


def _defined_at(run: Experiment) -> Mapping[str, Any]:
    """An earlier release recorded nothing, but a suite is named after its test by default."""
    by_name = {"test": (base_name(run.suite) or run.suite).replace(".", "::")}
    where: Mapping[str, Any] = run.provenance.get(DEFINED_AT, by_name)
    return where


def _holds(path: Path, source: str, where: Mapping[str, Any], root: Path) -> bool:
    """Whether the file defines the test. The test may have been deleted since, or its file moved."""
    if not re.search(rf"\b(def|class)\s+{re.escape(where['test'].partition('::')[0])}\b", source):
        return False
    if "file" in where and (recorded := root / where["file"]).exists():
        return path.samefile(recorded)
    return arguments.MARKER in source


def _is_selected(config: pytest.Config, nodeid: str, names: Sequence[str]) -> bool:
    """Whether -k, -m and --deselect would have kept a test with this id, and these marks and other names."""
    words = [word.lower() for word in (*re.split("/|::", nodeid), *names)]
    return (
        not nodeid.startswith(tuple(config.getoption("deselect") or ()))
        and internals.matches(config.getoption("keyword"), lambda part: any(part.lower() in w for w in words))
        and internals.matches(config.getoption("markexpr"), lambda mark: mark in names)
    )
