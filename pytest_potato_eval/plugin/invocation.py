"""Working out the project, the options, the report files and the plugins of this pytest run."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import pytest

from pytest_potato_eval import hooks
from pytest_potato_eval.config import find_root
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.pipeline.options import RunOptions
from pytest_potato_eval.pipeline.project import Project, suites_using
from pytest_potato_eval.plugin import internals
from pytest_potato_eval.plugin.arguments import (
    SUITE_FILE,
    WORKER_ERROR,
    argument_paths,
    given_options,
    suite_files,
)
from pytest_potato_eval.reports.report_files import Outlets, potato_report_formats
from pytest_potato_eval.text import printable

_CONFTESTS = "potato_conftests"


@dataclass(frozen=True)
class Invocation:
    """What the command line asked for."""

    project: Project
    options: RunOptions
    outlets: Outlets

    @classmethod
    def read(cls, config: pytest.Config) -> Invocation:
        """Where this process will report, it also deletes an earlier run's reports, even if it raises."""
        plugins = hooks.active = hooks.Plugins(in_pytest=True)
        config.pluginmanager.register(_Conftests(config, plugins))
        outlets = Outlets([config.invocation_params.dir / n for n in config.option.potato_report], plugins)
        try:
            options = RunOptions.from_given(given_options(config))
            project = _find_project(config, options)
            plugins.root = None if config.option.noconftest else project.config.root
        finally:
            if not internals.is_worker(config) and not internals.is_dry_run(config):
                if plugins.root and {path.suffix for path in outlets.paths} - set(potato_report_formats()):
                    # pytest loads the conftest.py of a subfolder only when it collects there.
                    for path in hooks.conftests_under(plugins.root):
                        plugins.add_conftest(path, only=["potato_report_formats"])
                outlets.prepare()
        return cls(project, options, outlets)


class _Conftests:
    """Hands our plugins each module that pytest loads, and shows their warnings.

    The xdist controller collects nothing, so it learns from each worker which conftest.py files there are.
    """

    def __init__(self, config: pytest.Config, plugins: hooks.Plugins) -> None:
        self._plugins = plugins
        self._loaded: list[str] = internals.worker_output(config).setdefault(_CONFTESTS, [])

    def pytest_plugin_registered(self, plugin: object) -> None:
        if isinstance(plugin, ModuleType) and (file := getattr(plugin, "__file__", None)):
            self._plugins.add_module(Path(file), plugin)
            if Path(file).name == "conftest.py":
                self._loaded.append(file)

    @pytest.hookimpl(optionalhook=True)
    def pytest_testnodedown(self, node: object) -> None:
        for file in internals.worker_output(node).get(_CONFTESTS, ()):
            self._plugins.add_conftest(Path(file))

    @pytest.hookimpl(trylast=True)
    def pytest_terminal_summary(self, terminalreporter: pytest.TerminalReporter) -> None:
        for warning in self._plugins.warnings:
            terminalreporter.line(warning, yellow=True)


def _find_project(config: pytest.Config, options: RunOptions) -> Project:
    """The project that the arguments point at, or else the one that `potato-eval` would use here."""
    files = suite_files(config)
    if len(files) > 1:
        raise PotatoEvalError(
            f"{files[0]} and {files[1]} are two projects. A run has one store and one folder to import "
            "targets from, so run pytest once for each."
        )
    if files:
        return Project.at(files[0].parent)
    project = _project_of_paths(config) if options.datasets else None
    if project and suites_using(project, options.dataset_refs()):
        return project
    here, rootdir = config.invocation_params.dir, config.rootpath
    if not here.is_relative_to(rootdir) and (rootdir / SUITE_FILE).is_file():
        return Project.at(rootdir)
    return Project.at(find_root(here) or rootdir)


def _project_of_paths(config: pytest.Config) -> Project | None:
    """The nearest project that holds every path on the command line."""
    if config.args_source != pytest.Config.ArgsSource.ARGS:
        return None
    first, *others = argument_paths(config)
    for folder in (first, *first.parents):
        if all(path.is_relative_to(folder) for path in others):
            root = find_root(folder)
            return Project.at(root) if root else None
    return None


@contextlib.contextmanager
def usage_errors(config: pytest.Config) -> Iterator[None]:
    """Turn our errors into pytest usage errors, which print a message and exit 4 with no traceback."""
    try:
        yield
    except (PotatoEvalError, OSError) as error:
        message = printable(str(error))
        internals.worker_output(config)[WORKER_ERROR] = message
        raise pytest.UsageError(message) from None
