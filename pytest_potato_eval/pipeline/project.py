"""A project's settings and store, and finding and building its suites."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

from pytest_potato_eval.config import FILE_NAME, Config, load_config
from pytest_potato_eval.config.loading import base_name, project_folder
from pytest_potato_eval.datasets import DATASET_SUFFIXES, parse_ref
from pytest_potato_eval.errors import PotatoEvalError, did_you_mean
from pytest_potato_eval.gate.rules import prepared
from pytest_potato_eval.llm import ModelSettings
from pytest_potato_eval.pipeline.options import RunOptions
from pytest_potato_eval.records import Experiment
from pytest_potato_eval.runner.suite import Suite, build_suite
from pytest_potato_eval.store import Store


@dataclass(frozen=True)
class Project:
    """A folder's potato.yaml (`config`), and the store that it uses."""

    config: Config
    store: Store

    @classmethod
    def at(cls, root: Path) -> Project:
        config = load_config(root)
        return cls(config, Store(config.store_path, storage=config.storage))

    @classmethod
    def find(cls, start: Path | None = None) -> Project:
        """The project around a folder (default: the current one), or a new one in it."""
        return cls.at(project_folder(start))

    @property
    def models(self) -> ModelSettings:
        return ModelSettings(
            ai_support=self.config.section("ai_support") or None,
            cache_dir=self.store.scratch("cache", create=False),
        )

    @functools.cached_property
    def has_earlier_runs(self) -> bool:
        return self.has_run(lambda run: run.may_be_earlier)

    def has_run(self, is_wanted: Callable[[Experiment], bool]) -> bool:
        """Whether the store has such a run, or may have."""
        try:
            return any(map(is_wanted, self.store.experiments.list()))
        except (PotatoEvalError, OSError):  # Damage is left to the commands that need that run.
            return True


def is_file(dataset: str) -> bool:
    return PurePath(dataset).suffix.lower() in DATASET_SUFFIXES


def names_of(dataset: str) -> set[str]:
    """The names that select this `dataset:` on the command line. For a file, its path and its stem."""
    return {dataset, PurePath(dataset).stem} if is_file(dataset) else {parse_ref(dataset)[0]}


def configured_datasets(project: Project) -> dict[str, str]:
    """The `dataset:` of each suite in potato.yaml."""
    return {
        name: settings.get("dataset", name) for name, settings in project.config.section("suites").items()
    }


def suites_using(project: Project, refs: Mapping[str, str | None]) -> list[str]:
    """The suites in potato.yaml that use a dataset in `refs`, which maps names to versions or None.

    Files have no versions. So if a file and a stored dataset share a name, NAME@prod selects only the stored
    one.
    """
    configured, wanted = configured_datasets(project), set(refs)
    stored = {parse_ref(dataset)[0] for dataset in configured.values() if not is_file(dataset)}
    pinned = {name for name in wanted & stored if refs[name] not in (None, "latest")}
    return [
        name
        for name, dataset in configured.items()
        if names_of(dataset) & (wanted - pinned if is_file(dataset) else wanted)
    ]


def suites_named(project: Project, name: str) -> list[str]:
    """The suite in potato.yaml that has this name, or every combination of the matrix that has it."""
    return [
        suite
        for suite, settings in project.config.section("suites").items()
        if suite == name or ("matrix" in settings and base_name(suite) == name)
    ]


def merge_settings(layers: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    """Later layers win, key by key. That holds inside `gate` too, so setting one rule drops no other."""
    merged: dict[str, Any] = {}
    for layer in layers:
        for key, value in layer.items():
            are_mappings = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
            merged[key] = {**merged[key], **value} if are_mappings else value
    return merged


def make_suite(
    project: Project,
    name: str,
    settings: Mapping[str, Any],
    source: str,
    options: RunOptions,
    *,
    is_configured: bool = False,
) -> Suite:
    """Build a suite from checked settings and apply the options. `source` starts each error message.

    Only a suite that `is_configured` in potato.yaml may have a matrix, which is then one combination.
    """
    if "matrix" in settings and not is_configured:
        raise PotatoEvalError(
            f"{source}matrix works only in {FILE_NAME}. On a test, use pytest.mark.parametrize: "
            "each combination of its parameters is a suite."
        )
    arguments = {key: value for key, (value,) in settings.get("matrix", {}).items()}
    if taken := [key for key in arguments if key in ("example", "repeat")]:
        raise PotatoEvalError(f"{source}matrix: the run itself passes `{taken[0]}`. Use another name.")
    if arguments and "target" not in settings:
        raise PotatoEvalError(f"{source}matrix: its values are passed to the target, and there is no target.")
    root, models, earlier = project.config.root, project.models, project.has_earlier_runs
    suite = build_suite(
        name, settings, source=source, root=root, models=models, arguments=arguments, earlier=earlier
    )
    recordings = project.store.scratch("recordings", create=False)
    suite = dataclasses.replace(
        options.apply(suite), prices=project.config.section("prices"), recordings=recordings
    )
    try:
        policy = prepared(suite.policy, [metric.spec for metric in suite.metrics], suite.most_repeats)
    except PotatoEvalError as error:
        raise PotatoEvalError(f"suite {name!r}: {error}") from None
    return dataclasses.replace(suite, policy=policy)


def configured_suite(project: Project, name: str, options: RunOptions) -> Suite:
    """Build the suite that has this name in potato.yaml."""
    settings = project.config.section("suites")[name]
    source = f"{project.config.path}: suites.{base_name(name) if 'matrix' in settings else name}."
    return make_suite(project, name, settings, source, options, is_configured=True)


def unused_dataset(project: Project, name: str, also_used: Iterable[str] = ()) -> PotatoEvalError:
    """The error for a dataset that no suite uses. `also_used` has the datasets of marked tests."""
    used = {
        found
        for dataset in (*configured_datasets(project).values(), *also_used)
        for found in names_of(dataset)
    }
    problem = f"no suite uses the dataset {name!r}.{did_you_mean(name, used)}"
    if PurePath(name).name == FILE_NAME:
        return PotatoEvalError(f"{problem} Name a dataset, not the file of settings.")
    merged = ", under the one `suites:` key" if project.config.section("suites") else ""
    return PotatoEvalError(
        f"{problem}\nTo run it, add these lines to {project.config.path}{merged}:\n\n"
        "suites:\n"
        f"  {PurePath(name).stem if is_file(name) else name}:\n"
        f"    dataset: {name}\n"
        "    target: my_app.agent:run  # your function; leave it out to score recorded outputs\n"
        "    evaluators:\n"
        "      - name: exact_match"
    )
