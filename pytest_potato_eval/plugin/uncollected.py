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
from typing import Any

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
    if is_named and (others := _test_files(config, root)) and (spellings := _spellings(suite.name, tests)):
        skipped = [one.path for one, _ in config.stash.get(SKIPPED_COLLECTORS, [])]
        for path in others:
            if path not in opened and path not in found and not any(map(path.is_relative_to, skipped)):
                found |= {path: 0} if _joins(path, spellings) else {}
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


def _spellings(name: str, tests: Sequence[MarkedTest]) -> set[str]:
    """What in another file's markers would put its tests in this suite.

    That is the name, and each imported constant or marker by which the collected files give it. There is
    nothing for a parametrized test that spells the name out, as another file's test may do for itself.
    """
    first, imported = tests[0].items[0], set()
    for module, path in {(test.items[0].module, test.items[0].path) for test in tests}:
        for spelling, code in _given_in(path).items():
            root, *attributes = code.split(".")
            value: Any = vars(module).get(root)
            for attribute in attributes:
                value = getattr(value, attribute, None)
            is_marker = isinstance(value, pytest.MarkDecorator) and value.name == MARKER
            given = value.kwargs.get("name") if is_marker else value
            imported.update([spelling] if isinstance(given, str) and given == name else [])
    is_on_its_own = len(tests) == 1 and internals.parameters(first) and names_itself(first) and not imported
    return set() if is_on_its_own else {repr(name), *imported}


def _joins(path: Path, spellings: Collection[str]) -> bool:
    """Only a file that has the last word of some spelling is worth parsing."""
    words = {re.split(r"\W", spelling.strip("'\""))[-1] for spelling in spellings}
    is_likely = any(word in text for _, text in arguments.sources_under(path) for word in words)
    return is_likely and any(spelling in spellings for spelling in _given_in(path))


def _given_in(path: Path) -> dict[str, str]:
    """The code of the file's decorators, module marks and suite names, by what each stands for."""
    try:
        nodes = list(ast.walk(ast.parse(path.read_bytes())))
    except (OSError, SyntaxError, ValueError):
        return {}
    assigned = {ast.unparse(node.targets[0]): node.value for node in nodes if isinstance(node, ast.Assign)}
    origins, given = {}, list[ast.expr]()
    for node in nodes:
        given += getattr(node, "decorator_list", ())
        match node:
            case ast.Import(names) | ast.ImportFrom(names=names):
                origins.update({one.asname or one.name: _origin(path, node, one.name) for one in names})
            case ast.Assign([ast.Name("pytestmark")], marks):
                given += getattr(marks, "elts", [marks])
            case ast.Call(function, keywords=keywords) if ast.unparse(function).endswith(MARKER):
                given += [keyword.value for keyword in keywords if keyword.arg == "name"]
    found = {}
    for code in (ast.unparse(assigned.get(ast.unparse(one), one)) for one in given):
        root = max((name for name in origins if f"{code}.".startswith(f"{name}.")), key=len, default="")
        if root or code.startswith(("'", '"')):
            found[origins[root] + code[len(root) :].replace(".", os.sep) if root else code] = code
    return found


def _origin(path: Path, statement: ast.AST, name: str) -> str:
    """What an import names, as a path from the nearest folder above the file that has such a module."""
    parts = ".".join(filter(None, [getattr(statement, "module", None), name])).split(".")
    folders = path.parents[max(getattr(statement, "level", 0) - 1, 0) :]
    near = (one for one in folders if (one / parts[0]).is_dir() or (one / f"{parts[0]}.py").is_file())
    return str(Path(next(near, ""), *parts))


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
