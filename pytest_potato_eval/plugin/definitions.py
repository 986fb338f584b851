"""Turning a marked test into a suite, its examples and its items' ids, which end in `[EXAMPLE][METRIC]`.

potato.yaml is collected as a module in which each suite is a marked test, so both forms share all later code.
"""

from __future__ import annotations

import dataclasses
import re
import types
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pytest

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.pipeline.project import configured_suite, make_suite, merge_settings
from pytest_potato_eval.pipeline.suite_examples import Selection, select_examples
from pytest_potato_eval.plugin import internals
from pytest_potato_eval.plugin.arguments import MARKER
from pytest_potato_eval.plugin.cases import Case
from pytest_potato_eval.plugin.invocation import Invocation
from pytest_potato_eval.records import PASSED, Example
from pytest_potato_eval.runner.suite import Suite, check_python_settings, source_digest
from pytest_potato_eval.runner.suite_metrics import is_passed
from pytest_potato_eval.text import id_part

SUITE_NAME = "potato_suite_name"
"""The attribute that has the name of an ordinary item's suite, even if that suite has a mistake."""
# Under --dist loadgroup, xdist before 3.9 ends an id with "@GROUP".
_ITEM = re.compile(r"(.*\[[^\[\]]+\])\[[^\[\]]+\](?:@.*)?")


class SuiteFile(internals.SyntheticModule):
    """potato.yaml as a collector. It is a Module so that autouse fixtures of every scope apply."""

    def __init__(self, *, suites: Sequence[str], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._suites = suites

    def collect(self) -> Iterator[pytest.Item | pytest.Collector]:
        for suite in self._suites:
            name = id_part(suite)
            # It is never called. Its code names this file, which reports then give as the location.
            code = (lambda: None).__code__.replace(co_filename=str(self.path), co_firstlineno=1, co_name=name)
            test = getattr(pytest.mark, MARKER)(name=suite)(types.FunctionType(code, {}, name))
            vars(test)[suite] = True  # -k matches a function's attributes, and the id has the name escaped.
            setattr(self.obj, name, test)
            yield from self.ihook.pytest_pycollect_makeitem(collector=self, name=name, obj=test)


@dataclass(frozen=True, eq=False)
class Definition:
    """A marked test's suite and examples. `test_is_target` is false for a suite from potato.yaml."""

    suite: Suite
    selection: Selection
    test_is_target: bool
    cases: Mapping[str, Case] = dataclasses.field(default_factory=dict)
    """For a suite of ordinary tests, all their cases, selected or not, by the ids of their examples."""
    nodeid: str = ""
    """For a suite of several tests, the id that stands for it among pytest's nodes."""
    provenance: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    uncollected: Mapping[str, int] = dataclasses.field(default_factory=dict)
    """The files that have more of the suite than pytest collected, each with how many cases, where known."""


class Slot(NamedTuple):
    """The example and the metric's key that one item reports on.

    The key is "" for an ordinary test's item, which reports on every metric. An empty shard has one slot with
    no example, so that the shard is still saved.
    """

    definition: Definition
    example: Example | None = None
    key: str = ""


def is_ordinary(test: pytest.Function) -> bool:
    """Whether the test's own items are its examples, because its markers ask for no others."""
    settings = settings_of(test)
    if isinstance(test.parent, SuiteFile) or "dataset" in settings:
        return False
    evaluators = settings.get("evaluators")
    return "evaluators" not in settings or (
        isinstance(evaluators, list | tuple) and any(map(is_passed, evaluators))
    )


def markers_of(test: pytest.Function) -> list[tuple[Any, pytest.Mark]]:
    """Our markers, the closest first, each with its node. One in `pytest.param` has no effect."""
    of_one_case = set(map(id, internals.parameter_marks(test)))
    return [(node, mark) for node, mark in test.iter_markers_with_node(MARKER) if id(mark) not in of_one_case]


def settings_of(test: pytest.Function) -> dict[str, Any]:
    """The closest marker wins, so a class or a module can give defaults."""
    return merge_settings(mark.kwargs for _, mark in reversed(markers_of(test)))


def marked_name(test: pytest.Function) -> str:
    """The suite's name, which can be read even where its other settings have a mistake."""
    return str(getattr(test, SUITE_NAME, None) or settings_of(test).get("name", name_of_test(test)))


def name_of_test(test: pytest.Function) -> str:
    return internals.dotted_name(test).partition("[")[0]


def marked_baselines(test: pytest.Function) -> list[str]:
    """Likewise the markers' `gate.baseline`, whatever the command line says."""
    gate = settings_of(test).get("gate")
    refs = gate.get("baseline") or [] if isinstance(gate, Mapping) else []
    return list(map(str, refs if isinstance(refs, list | tuple) else [refs]))


def define(test: pytest.Function, invocation: Invocation) -> Definition:
    """Build the suite of a test on a dataset, and select its examples."""
    project, options = invocation.project, invocation.options
    if isinstance(test.parent, SuiteFile):
        suite = configured_suite(project, settings_of(test)["name"], options)
        return Definition(suite, select_examples(project, suite, options), test_is_target=False)
    suite = marked_suite(test, name_of_test(test), invocation)
    if internals.is_unittest(test):
        raise PotatoEvalError(
            f"{test.nodeid}: {MARKER}: a unittest.TestCase cannot take examples. Leave out dataset=, and "
            f"have {PASSED!r} among any evaluators, or use a plain class."
        )
    if "potato_case" in test.fixturenames and not suite.counts_asserts:
        raise PotatoEvalError(
            f"{test.nodeid}: {MARKER}: the potato_case fixture needs {PASSED!r} among the evaluators."
        )
    suite = dataclasses.replace(suite, target_digest=source_digest(test.function))
    return Definition(suite, select_examples(project, suite, options), test_is_target=True)


def marked_suite(test: pytest.Function, default_name: str, invocation: Invocation) -> Suite:
    """Read the test's markers and build its suite."""
    settings, source = settings_of(test), f"{test.nodeid.partition('[')[0]}: {MARKER}"
    name = settings.pop("name", default_name)
    if any(mark.args for _, mark in markers_of(test)):
        raise PotatoEvalError(f'{source} takes keywords only, as in dataset="...", evaluators=[...].')
    if "target" in settings:
        raise PotatoEvalError(f"{source} takes no target: the test is the target.")
    if not isinstance(name, str) or not name:
        raise PotatoEvalError(f"{source}: name must be text, not {name!r}.")
    if is_ordinary(test):
        settings.setdefault("evaluators", [PASSED])
    check_python_settings(settings, source)
    suite = make_suite(invocation.project, name, settings, f"{source}: ", invocation.options)
    return dataclasses.replace(suite, target=_needs_fixtures)


def _needs_fixtures(example: Example, repeat: int) -> None:
    """A placeholder target. The real one is made from an item, once its fixtures are set up."""
    raise RuntimeError("a marked test can only be called through its pytest item")


def parameter_id(example_id: str, key: str) -> str:
    """The id to parametrize with. It lacks the outer brackets, which pytest adds."""
    return f"{id_part(example_id)}][{id_part(key)}"


def example_of(nodeid: str) -> str | None:
    """The id up to its metric, which all of an example's items share. None for any other test."""
    match = _ITEM.fullmatch(nodeid) if "][" in nodeid else None
    return match[1] if match else None
