"""Finding the tests of a suite that pytest did not collect, which make its run a partial one.

pytest opens only the files and classes that it is asked for, and importing others could call the app. So
they are found from what the suite's baselines recorded, and by searching the other test files' text.
"""

from __future__ import annotations

import ast
import contextlib
import fnmatch
import os
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path, PurePath
from typing import NamedTuple

import pytest

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.pipeline.baselines import DEFAULT_TAG, resolve_baselines
from pytest_potato_eval.plugin import arguments, internals
from pytest_potato_eval.plugin.arguments import COLLECTED, MARKER, SKIPPED_COLLECTORS, SUITE_FILE
from pytest_potato_eval.plugin.cases import MarkedTest, names_itself
from pytest_potato_eval.plugin.definitions import markers_of
from pytest_potato_eval.plugin.invocation import Invocation
from pytest_potato_eval.records import DEFINED_AT
from pytest_potato_eval.runner.suite import Suite

_TEST_FILES: pytest.StashKey[list[Path]] = pytest.StashKey()


def uncollected(
    config: pytest.Config,
    invocation: Invocation,
    suite: Suite,
    tests: Sequence[MarkedTest],
    *,
    is_named: bool,
) -> dict[str, int]:
    """Each file that has more of the suite, with how many cases a baseline says that are, or 0."""
    root, collected = invocation.project.config.root, config.stash[COLLECTED]
    # --lf leaves a module that it passes over empty.
    opened = {one.path for one, nodes in collected.items() if nodes or not config.getoption("lf", False)}
    closed = {one.path for one in _unopened_classes(config) if _may_hold(one, suite.name, tests)}
    recorded = _recorded_files(invocation, suite) if is_named else {}
    found = dict.fromkeys(closed, 0)
    found |= {path: count for path, count in recorded.items() if path not in opened and path.is_file()}
    if is_named and (others := _test_files(config, root)) and (spelling := _Spelling.of(suite.name, tests)):
        skipped = [one.path for one, _ in config.stash.get(SKIPPED_COLLECTORS, [])]
        for path in others:
            if path not in opened and path not in found and not any(map(path.is_relative_to, skipped)):
                found |= {file: 0 for file, text in arguments.sources_under(path) if spelling.is_in(text)}
    return {within_project(path, root): found[path] for path in sorted(found)}


def within_project(path: Path, root: Path) -> str:
    """The path as a run records it, the same in every checkout."""
    return PurePath(os.path.relpath(path, root)).as_posix()


def _unopened_classes(config: pytest.Config) -> list[pytest.Class]:
    """Those that a node id on the command line led past."""
    collected = config.stash[COLLECTED]
    opened = {(one.path, one.nodeid) for one in collected}
    classes = (node for nodes in collected.values() for node in nodes if isinstance(node, pytest.Class))
    return [one for one in classes if (one.path, one.nodeid) not in opened]


def _may_hold(closed: pytest.Class, name: str, tests: Sequence[MarkedTest]) -> bool:
    """Whether the class's tests would be in the suite, by its own markers or by those of its methods."""
    markers = list(closed.iter_markers_with_node(MARKER))
    methods = [
        mark for base in closed.obj.__mro__ for member in vars(base).values() for mark in _own_marks(member)
    ]
    names = [mark.kwargs["name"] for _, mark in markers if "name" in mark.kwargs]
    if names or any(mark.kwargs.get("name") == name for mark in methods):
        return name in (*names[:1], *(mark.kwargs.get("name") for mark in methods))
    return bool(markers) and any(markers[0][0] is markers_of(test.items[0])[0][0] for test in tests)


def _own_marks(member: object) -> list[pytest.Mark]:
    marks = getattr(member, "pytestmark", None)
    return [mark for mark in marks if mark.name == MARKER] if isinstance(marks, list) else []


def _recorded_files(invocation: Invocation, suite: Suite) -> dict[Path, int]:
    """The files of the runs that this one is compared with, or would replace."""
    project, found = invocation.project, dict[str, int]()
    for ref in {*(suite.baselines or [DEFAULT_TAG]), invocation.options.tag} - {None}:
        with contextlib.suppress(PotatoEvalError):
            for baseline in resolve_baselines(project.store, suite.name, [str(ref)], None):
                where = project.store.experiments.get(baseline.experiment_id).provenance.get(DEFINED_AT, {})
                found |= where.get("files", {})
    return {Path(os.path.normpath(project.config.root / file)): count for file, count in found.items()}


class _Spelling(NamedTuple):
    """How the collected files name the suite.

    Attributes:
        names: What they give as `name=`: the name in quotes, or an expression such as an imported constant.
        markers: The variables that hold the marker.
    """

    names: Collection[str]
    markers: Collection[str]

    @classmethod
    def of(cls, name: str, tests: Sequence[MarkedTest]) -> _Spelling | None:
        """None for a parametrized test that has the name to itself, as another file's test may have too."""
        first, modules = tests[0].items[0], {test.items[0].module for test in tests}
        markers = [
            variable
            for module in modules
            for variable, value in vars(module).items()
            if isinstance(value, pytest.MarkDecorator) and variable != "pytestmark"
            if value.name == MARKER and value.kwargs.get("name") == name
        ]
        if len(tests) == 1 and internals.parameters(first) and names_itself(first) and not markers:
            return None
        texts = (
            text for path in {t.items[0].path for t in tests} for _, text in arguments.sources_under(path)
        )
        written = {one for text in texts for one in _names_in(text) if not one.startswith(("'", '"'))}
        return cls({repr(name), *written}, markers)

    def is_in(self, text: str) -> bool:
        """Whether a file's text marks tests with the name, by itself or through a marker that it imports."""
        if MARKER in text:
            return any(one in self.names for one in _names_in(text))
        return any(re.search(rf"(?m)^\s*(@|pytestmark\b.*\b){one}\b(?!\.)", text) for one in self.markers)


def _names_in(text: str) -> list[str]:
    """The code of each `name=` in the text's markers. A variable that it assigns is replaced by its value."""
    try:
        nodes = list(ast.walk(ast.parse(text)))
    except (SyntaxError, ValueError):
        return []
    assigned = {ast.unparse(node.targets[0]): node.value for node in nodes if isinstance(node, ast.Assign)}
    marks = (node for node in nodes if isinstance(node, ast.Call) and ast.unparse(node.func).endswith(MARKER))
    given = (keyword.value for mark in marks for keyword in mark.keywords if keyword.arg == "name")
    values = (ast.unparse(assigned.get(ast.unparse(value), value)) for value in given)
    return [value for value in values if not re.search("__(name|file)__", value)]  # Those differ by file.


def _test_files(config: pytest.Config, root: Path) -> list[Path]:
    """The files that a plain `pytest` would look at, unless this is one."""
    narrowing = ("ignore", "ignore_glob", "lf")
    is_plain = config.args_source == pytest.Config.ArgsSource.TESTPATHS or arguments.argument_paths(
        config
    ) == [config.rootpath]
    if is_plain and not any(config.getoption(name, None) for name in narrowing):
        return []
    if _TEST_FILES not in config.stash:
        starts = [
            path for one in config.getini("testpaths") for path in config.rootpath.glob(one) if one != "."
        ]
        config.stash[_TEST_FILES] = [
            file for start in starts or [root] for file in _walk(config, start, root)
        ]
    return config.stash[_TEST_FILES]


def _walk(config: pytest.Config, start: Path, root: Path) -> Iterator[Path]:
    def matches(name: str, setting: str) -> bool:
        return any(fnmatch.fnmatch(name, pattern) for pattern in config.getini(setting))

    yield from [start] * start.is_file()
    for folder, inner, files in os.walk(start):
        is_foreign = "pyvenv.cfg" in files or (SUITE_FILE in files and not root.is_relative_to(folder))
        inner[:] = [name for name in inner if not (is_foreign or matches(name, "norecursedirs"))]
        yield from (Path(folder, name) for name in files if not is_foreign and matches(name, "python_files"))
