"""Our options and paths on pytest's command line. Idle runs load this, so it imports almost nothing."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import pytest

from pytest_potato_eval.pipeline.options import FLAGS
from pytest_potato_eval.plugin import internals

MARKER = "potato_suite"
SUITE_FILE = "potato.yaml"
SLOT = "potato_slot"
"""What marks an item of a suite: a parameter, or for an ordinary test an attribute."""
WORKER_ERROR = "potato_usage_error"
"""The key under which an xdist worker tells the controller why it stopped."""
SKIPPED_COLLECTORS: pytest.StashKey[list[tuple[pytest.Collector, str]]] = pytest.StashKey()
"""Each folder, module or class that skipped itself as it was collected, with its reason."""
COLLECTED: pytest.StashKey[dict[pytest.Collector, list[pytest.Item | pytest.Collector]]] = pytest.StashKey()
"""Each module and class that pytest has opened, with all that it holds."""


def add_options(parser: pytest.Parser) -> None:
    add = parser.getgroup("potato-eval", "gate on LLM and agent evaluations").addoption
    for flag in FLAGS.values():
        name = f"--potato-{flag.name}"
        if flag.is_repeatable:
            add(name, action="append", default=[], metavar=flag.metavar, help=f"{flag.help} Repeatable.")
        elif flag.metavar:
            add(name, metavar=flag.metavar, help=flag.help)
        else:
            add(name, action="store_true", help=flag.help)


def given_options(config: pytest.Config) -> dict[str, object]:
    """The value of each of our options, by its keyword."""
    return {flag.keyword: config.getoption(f"potato_{flag.keyword}") for flag in FLAGS.values()}


def asks_for_a_run(config: pytest.Config) -> list[str]:
    """The given options that are a mistake unless a suite runs, such as --potato-tag."""
    given, flags = given_options(config), (flag for flag in FLAGS.values() if flag.needs_a_suite)
    return [f"--potato-{flag.name}" for flag in flags if given[flag.keyword] not in (None, False, [])]


def selects_tests(config: pytest.Config) -> bool:
    """Whether pytest was given a path other than its rootdir, or an option that picks tests, such as -k."""
    options = ("keyword", "markexpr", "deselect", "lf")
    is_picked = any(config.getoption(name, None) for name in options)
    has_paths = config.args_source == pytest.Config.ArgsSource.ARGS
    return is_picked or (has_paths and config.rootpath not in argument_paths(config))


def argument_paths(config: pytest.Config) -> list[Path]:
    """The paths that pytest will collect, from the command line or from testpaths."""
    folder = config.invocation_params.dir
    return [Path(os.path.normpath(folder / arg.partition("::")[0])) for arg in config.args]


def sources_under(path: Path) -> Iterator[tuple[Path, str]]:
    """The text of a Python file, or of each one in a folder."""
    for file in path.rglob("*.py") if path.is_dir() else [path] * (path.suffix == ".py"):
        with contextlib.suppress(OSError):
            yield file, file.read_bytes().decode(errors="replace")


def suite_files(config: pytest.Config) -> list[Path]:
    """Each potato.yaml that was given as a path."""
    return list(dict.fromkeys(path for path in argument_paths(config) if path.name == SUITE_FILE))


def why_marker_is_ignored(item: pytest.Item) -> str:
    """Why the item has the marker and is in no suite, or ""."""
    if item.get_closest_marker(MARKER) is None:
        return ""
    if any(mark.name == MARKER for mark in internals.parameter_marks(item)):
        why = "it is in pytest.param. Put it on the test, its class or its module."
    elif SLOT in internals.parameters(item) or hasattr(item, SLOT):
        return ""
    elif not isinstance(item, pytest.Function):
        why = f"it is on a {type(item).__name__}, and only test functions and methods can be gated."
    else:
        why = "add_marker came too late. Put it on the test, its class or its module."
    return f"{MARKER} has no effect here, because {why}"
