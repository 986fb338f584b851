"""Running a suite from Python."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pytest_potato_eval.config.loading import project_folder, suite_keys
from pytest_potato_eval.errors import NotFoundError, PotatoEvalError, did_you_mean
from pytest_potato_eval.gate import Verdict
from pytest_potato_eval.hooks import use_project
from pytest_potato_eval.pipeline.options import FLAGS, RunOptions
from pytest_potato_eval.pipeline.project import Project, make_suite, merge_settings, suites_named
from pytest_potato_eval.pipeline.running import SuiteRun
from pytest_potato_eval.reports.report_files import Outlets
from pytest_potato_eval.reports.terminal import progress
from pytest_potato_eval.runner.given_examples import has_evaluators
from pytest_potato_eval.runner.suite import as_texts, check_python_settings


def run_suite(
    name: str,
    *,
    root: str | os.PathLike[str] | None = None,
    baseline: str | Sequence[str] = (),
    tag: str | None = None,
    strict: bool = False,
    early_stop: bool = False,
    shard: str | None = None,
    resume: bool = False,
    report: str | Sequence[str] = (),
    **settings: Any,
) -> Verdict:
    """Run a suite, save the experiment and return the gate's verdict, which is true only if it passed.

    Args:
        name: The suite's name. Its baselines belong to it. For a matrix, name one combination.
        root: The project's folder. By default it is found from the current one.
        baseline: The tags or experiment ids to compare with, or "none".
        tag: A tag to give the run, if it is complete and passed.
        strict: Fail every example that scores worse than `pass_at`.
        early_stop: Stop once the results so far show a regression.
        shard: Run only one of N shards, as in "2/4".
        resume: Continue an unfinished run, reusing its results.
        report: The .json, .md or .html files to write.
        **settings: A suite's settings as in potato.yaml, such as `dataset`, `target` and `evaluators`.
            Objects may be given in place of names, and `dataset` may be a list of examples, or a
            pydantic-evals `Dataset`. If potato.yaml has a suite called `name`, these override its settings
            key by key, inside `gate` too. Any other pytest option is accepted as well, named without
            `--potato-`.
    """
    arguments = {**locals(), **settings}
    # Some options share their name with a suite's setting. They are taken as settings here.
    flags = [flag.keyword for flag in FLAGS.values() if flag.keyword not in suite_keys()]
    settings = {key: value for key, value in settings.items() if key not in flags}
    folder = project_folder() if root is None else Path(root).absolute()
    outlets = Outlets([Path(path).absolute() for path in as_texts(report)], use_project(folder))
    outlets.prepare()
    options = RunOptions.from_given({keyword: arguments.get(keyword) for keyword in flags})
    project = Project.at(folder)
    configured = project.config.section("suites")
    if "matrix" in settings:
        raise PotatoEvalError(
            "run_suite returns one verdict, so it takes no matrix. Put the matrix in potato.yaml, and call "
            "run_suite with each combination's name."
        )
    if name not in configured and (combinations := suites_named(project, name)):
        raise PotatoEvalError(
            f"{name!r} has a matrix, and run_suite returns one verdict. "
            f"Name one combination: {', '.join(combinations)}."
        )
    if (
        name not in configured
        and "evaluators" not in settings
        and not has_evaluators(settings.get("dataset"))
    ):
        raise NotFoundError(f"{project.config.path} has no suite {name!r}.{did_you_mean(name, configured)}")
    settings = merge_settings([configured.get(name, {}), settings])
    source = f"run_suite({name!r})"
    check_python_settings(settings, source)
    suite = make_suite(project, name, settings, f"{source}: ", options, is_configured=name in configured)
    run = SuiteRun(project, suite, options)
    with progress(name, len(run.plan.order)) as advance:
        verdict = run.run(advance)
    outlets.send([verdict], project.store)
    return verdict
