"""A one-off run that scores outputs which already exist. It calls no target and has no baseline."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from pytest_potato_eval.errors import PotatoEvalError, did_you_mean
from pytest_potato_eval.evaluators.base import Evaluator
from pytest_potato_eval.pipeline.baselines import NO_BASELINE, ONE_OFF_PREFIX
from pytest_potato_eval.pipeline.options import RunOptions
from pytest_potato_eval.pipeline.project import make_suite
from pytest_potato_eval.pipeline.running import SuiteRun
from pytest_potato_eval.records import Example, Experiment
from pytest_potato_eval.store import Store
from pytest_potato_eval.text import plural
from pytest_potato_eval.viewer.state import StartedRun, viewer

_CALLS_AT_ONCE = 4


def is_one_off(experiment: Experiment) -> bool:
    return experiment.suite.startswith(ONE_OFF_PREFIX)


def add_run(
    dataset: str,
    evaluators: Sequence[Evaluator],
    *,
    as_of: str,
    splits: tuple[str, ...],
    outputs: Mapping[str, Any],
    name: str,
    metadata: dict[str, Any],
) -> StartedRun:
    """Plan a run on a stored dataset, never a file, and add it to the viewer's jobs.

    `evaluators` are instances, because a suite would import a name, and these come from a request.
    `outputs` are by example id. An example that is not there falls back on its `metadata["outputs"]`.
    """
    from pytest_potato_eval.evaluators.toolkit.judging import Judge

    if not evaluators:
        raise PotatoEvalError("Choose at least one evaluator.")
    project = viewer().project
    version = project.store.version(dataset, as_of).version_id
    label = f"{dataset}@{version}"  # With its version, even "x.csv" cannot be read as a path.
    _check_outputs(outputs, project.store.examples(dataset, version), label)
    options = RunOptions(baselines=(NO_BASELINE,), splits=splits, name=name, metadata=metadata)
    settings = {
        "dataset": label,
        "evaluators": evaluators,
        "target": _lookup(outputs) if outputs else None,
        "concurrency": _CALLS_AT_ONCE if any(isinstance(e, Judge) for e in evaluators) else 1,
    }
    suite = make_suite(project, ONE_OFF_PREFIX + dataset, settings, "", options)
    return viewer().jobs.add(SuiteRun(project, suite, options))


def default_outputs_source(store: Store, dataset: str, as_of: str) -> str | None:
    """The experiment to take outputs from if the dataset has none: its newest complete suite run."""
    if any("outputs" in example.metadata for example in store.examples(dataset, as_of)):
        return None
    runs = (run for run in store.experiments.list() if run.dataset == dataset and not is_one_off(run))
    return next((run.id for run in runs if run.complete and not run.shard), None)


def outputs_of(store: Store, experiment_id: str, dataset: str, as_of: str) -> dict[str, Any]:
    """An experiment's first-repeat outputs, for the examples whose inputs are the same in this version."""
    inputs = {example.id: example.inputs for example in store.examples(dataset, as_of)}
    outputs = {
        result.example.id: result.trials[0].outputs
        for result in store.experiments.results(experiment_id)
        if inputs.get(result.example.id) == result.example.inputs and not result.trials[0].error
    }
    if not outputs:
        raise PotatoEvalError(f"The experiment {experiment_id} has no outputs for {dataset}@{as_of}.")
    return outputs


def _check_outputs(outputs: Mapping[str, Any], examples: Sequence[Example], label: str) -> None:
    ids = {example.id for example in examples}
    if unknown := [example_id for example_id in outputs if example_id not in ids]:
        hint = did_you_mean(unknown[0], ids) if len(ids) <= 5_000 else ""  # The search is slow.
        raise PotatoEvalError(
            f"outputs_map has {plural(len(unknown), 'id')} not in {label}, such as {unknown[0]!r}.{hint}"
        )
    if not outputs and not any("outputs" in example.metadata for example in examples):
        raise PotatoEvalError(
            f"There is nothing to score: no example of {label} has metadata.outputs. "
            "Take the outputs from an experiment, or send outputs_map to the API."
        )


def _lookup(outputs: Mapping[str, Any]) -> Any:
    def target(inputs: Any, example: Example) -> Any:
        if example.id in outputs:
            return outputs[example.id]
        if "outputs" not in example.metadata:
            raise LookupError("no output was given for this example, and it has no metadata.outputs")
        return example.metadata["outputs"]

    return target
