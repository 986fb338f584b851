"""Running a baseline's commit again, live, with a store of its own that is thrown away."""

from __future__ import annotations

import dataclasses
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from pytest_potato_eval.config import Config, load_config
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.gate import ExperimentResults
from pytest_potato_eval.hooks import UNANNOUNCED
from pytest_potato_eval.pipeline.drift.worktree import temporary_worktree
from pytest_potato_eval.pipeline.marked_suites import SELECTING_KEYS, SuiteRequest
from pytest_potato_eval.pipeline.options import FLAGS, RunOptions
from pytest_potato_eval.records import ExampleResult, Experiment
from pytest_potato_eval.store import Store

_DATASET = "recheck"
PASSED_OPTIONS = ("repeats", "concurrency", "max_calls", "max_cost")
"""The fields of `RunOptions` that a user may set for the rerun."""


def rerun(
    root: Path,
    baseline: Experiment,
    results: Sequence[ExampleResult],
    options: RunOptions,
    tests: Sequence[str],
) -> ExperimentResults:
    """Run the baseline's suite, as its commit defines it, on the examples of `results`."""
    commit = baseline.provenance["git"]["commit"]
    options = dataclasses.replace(
        options, baselines=(baseline.id,), live=True, repeats=options.repeats or baseline.repeats
    )
    with temporary_worktree(root, commit) as worktree:
        folder = worktree.twin(root)
        if not folder.is_relative_to(worktree.path):
            raise PotatoEvalError(f"commit {commit[:7]} does not have the project's folder, {root}.")
        config = load_config(folder)
        store = Store(worktree.scratch / "store", storage=config.storage)
        store.create_dataset(_DATASET)
        store.add_examples(_DATASET, [result.example for result in results])
        store.experiments.save(dataclasses.replace(baseline, example_count=len(results)), results)
        if _keep_only(config, baseline.suite) and not tests:
            command, variables = _run_command(options), dict[str, str]()
        else:
            request = SuiteRequest(name=baseline.suite, options=options, dataset=_DATASET)
            command, variables = request.command(worktree.scratch, tests)
        variables.update({"POTATO_EVAL_STORE": str(store.path), UNANNOUNCED: "1"})
        printed = worktree.run(command, folder, variables)
        now = next((run for run in store.experiments.list(baseline.suite) if run.id != baseline.id), None)
        if now is None or not now.complete or now.problems:
            raise PotatoEvalError(
                f"the suite {baseline.suite!r} did not {'finish' if now else 'run'} at commit {commit[:7]}. "
                f"Only committed files are there, with today's installed packages.\n{printed[-3000:]}"
            )
        found = list(store.experiments.results(now.id))
    return ExperimentResults(now, lambda: found)


def _keep_only(config: Config, name: str) -> bool:
    """Rewrite the worktree's potato.yaml to run one suite on our dataset. Returns False if it lacks it."""
    import yaml

    if (settings := config.section("suites").get(name)) is None:
        return False
    if isinstance(target := settings.get("target"), Mapping) and "url" in target:
        raise PotatoEvalError(
            f"the target of {name!r} is a URL, so an old commit would not change what runs."
        )
    kept = {key: value for key, value in settings.items() if key not in SELECTING_KEYS}
    document = {**config.settings, "suites": {name: {**kept, "dataset": _DATASET}}}
    config.path.unlink()  # If it is a link, the file that it leads to must not change.
    config.path.write_text(yaml.safe_dump(document, sort_keys=False), encoding="utf-8")
    return True


def _run_command(options: RunOptions) -> list[str]:
    given = {FLAGS[name].name: getattr(options, name) for name in PASSED_OPTIONS}
    return [
        *(sys.executable, "-c", "from pytest_potato_eval.cli import main; main()"),
        *("run", _DATASET, "--live", f"--baseline={options.baselines[0]}"),
        *(f"--{name}={value}" for name, value in given.items() if value),
    ]
