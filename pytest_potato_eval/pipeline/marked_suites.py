"""Finding the suites that a command names, whether they are in potato.yaml or are marked tests.

Only pytest can collect a marked test. So a command starts it with the plugin `for_commands`, and leaves that
a `SuiteRequest` in a file.
"""

from __future__ import annotations

import dataclasses
import functools
import os
import pickle
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from pytest_potato_eval.errors import NotFoundError, PotatoEvalError
from pytest_potato_eval.pipeline.options import RunOptions
from pytest_potato_eval.pipeline.project import (
    Project,
    configured_suite,
    suites_named,
    suites_using,
    unused_dataset,
)
from pytest_potato_eval.runner.suite import Suite

_T = TypeVar("_T")
_VARIABLE = "POTATO_EVAL_REQUEST"
SELECTING_KEYS = ("split", "filter", "gate")
"""The settings that name particular examples, and so cannot be kept when the dataset is replaced."""


@dataclass(frozen=True, kw_only=True)
class SuiteRequest:
    """What a command wants of pytest.

    Attributes:
        name: The suites to keep, by their own name or their dataset's. With "", all are kept.
        by_name_only: Whether `name` must be the whole name of a suite.
        options: These replace any options of ours that pytest was given.
        dataset: A stored dataset to run in place of each suite's own.
        work: Called with the project and each suite, once they are collected. It must be picklable. The
            answer is what it returns, by suite. Without it, the answer is each dataset, by test.
    """

    name: str
    by_name_only: bool = True
    options: RunOptions
    dataset: str | None = None
    work: Callable[[Project, Suite], Any] | None = None

    def command(self, folder: Path, tests: Sequence[str]) -> tuple[list[str], dict[str, str]]:
        """Save the request in `folder`. Returns the command and the variables that carry it out."""
        (folder / "request").write_bytes(pickle.dumps(self))
        command = [sys.executable, "-m", "pytest", "-p", "pytest_potato_eval.plugin.for_commands", "-qq"]
        return [*command, *tests], {_VARIABLE: str(folder)}

    def ask(self, project: Project, tests: Sequence[str] | None) -> dict[str, Any]:
        """Have pytest collect, and return its answer. `tests` is None for a command that has no --tests."""
        with tempfile.TemporaryDirectory(prefix="potato-eval-") as folder:
            command, variables = self.command(Path(folder), tests or ())
            ran = subprocess.run(
                [*command, "--collect-only"],
                cwd=project.config.root,
                env={**os.environ, **variables, "POTATO_EVAL_STORE": str(project.store.path)},
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                encoding="utf-8",
                errors="replace",
            )
            if not (file := Path(folder, "answer")).exists():
                hint = "" if tests is None else " To collect only some files, give --tests PATH."
                raise PotatoEvalError(
                    f"pytest could not collect the marked tests.{hint}\n{ran.stdout[-3000:]}"
                )
            answer: dict[str, Any] | PotatoEvalError = pickle.loads(file.read_bytes())
        if isinstance(answer, PotatoEvalError):
            raise answer
        return answer

    @staticmethod
    def received() -> SuiteRequest:
        request: SuiteRequest = pickle.loads(Path(os.environ[_VARIABLE], "request").read_bytes())
        return request

    def answer(self, answer: dict[str, Any] | PotatoEvalError) -> None:
        Path(os.environ[_VARIABLE], "answer").write_bytes(pickle.dumps(answer))


def with_suite(
    project: Project,
    name: str,
    options: RunOptions,
    tests: Sequence[str],
    work: Callable[[Project, Suite], _T],
) -> _T:
    """Call `work` with today's suite of this name."""
    if name in project.config.section("suites"):
        return work(project, configured_suite(project, name, options))
    found: dict[str, _T] = SuiteRequest(name=name, options=options, work=work).ask(project, tests)
    if not found:
        raise NotFoundError(f"neither {project.config.path} nor any marked test has the suite {name!r}.")
    return found[name]


def with_suites(
    project: Project,
    options: RunOptions,
    work: Callable[[RunOptions, Project, Suite], _T],
    tests: Sequence[str] = (),
    pytest_flags: Sequence[str] | None = None,
) -> list[_T]:
    """Call `work` with each suite that `options.datasets` names, by its dataset or by its own name.

    With no names, that is every suite. Marked tests count where potato.yaml has no such suite, or where
    `tests` says where to look. Work that needs their fixtures gives `pytest_flags`, and a marked test is then
    an error that gives the pytest command to run it.
    """
    configured, found = list(project.config.section("suites")), {}
    plain = dataclasses.replace(options, datasets=())
    for name, ref in options.dataset_refs().items() or [("", None)]:
        at_ref = functools.partial(_work_at, ref, plain, work)
        names = (suites_using(project, {name: ref}) or suites_named(project, name)) if name else configured
        own = {suite: at_ref(project, configured_suite(project, suite, plain)) for suite in names}
        if pytest_flags is not None and not own:
            _refer_to_pytest(project, name, ref, pytest_flags)
        elif tests or not own:
            request = SuiteRequest(name=name, by_name_only=False, options=plain, work=at_ref)
            own.update(request.ask(project, tests))
        if not own and name:
            raise unused_dataset(project, name, configured)
        if not own:
            raise PotatoEvalError(f"there is no suite, in {project.config.path} or as a marked test.")
        found.update(own)
    return list(found.values())


def _work_at(
    ref: str | None,
    options: RunOptions,
    work: Callable[[RunOptions, Project, Suite], _T],
    project: Project,
    suite: Suite,
) -> _T:
    datasets = (_at(suite.dataset, ref),) if ref else ()
    return work(dataclasses.replace(options, datasets=datasets), project, suite)


def _at(dataset: str, ref: str) -> str:
    return f"{dataset.partition('@')[0]}@{ref}"


def _refer_to_pytest(project: Project, name: str, ref: str | None, flags: Sequence[str]) -> None:
    """If marked tests have this name, raise an error with the command that runs them."""
    lack = f"{project.config.path} has no suite{f' for {name!r}' * bool(name)}"
    try:
        marked = SuiteRequest(name=name, by_name_only=False, options=RunOptions()).ask(project, None)
    except PotatoEvalError as error:
        raise PotatoEvalError(f"{lack}, and {error}") from None
    if marked:
        datasets = [f"--potato-dataset={_at(dataset, ref)}" for dataset in set(marked.values()) if ref]
        command = shlex.join(["pytest", *map(os.path.relpath, marked), *datasets, *flags])
        raise PotatoEvalError(f"{lack}, but a marked test has. Only pytest can run that:\n\n  {command}")
