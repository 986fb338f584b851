"""Fetching trusted baselines, installing them over a checkout's own, and checking that they were used."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pytest_potato_eval.errors import DamagedStoreError, PotatoEvalError
from pytest_potato_eval.github.job import TRUSTED_EVENTS, WorkflowJob
from pytest_potato_eval.github.rest import Api, ApiError
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.store import Store
from pytest_potato_eval.store.backend import Backend
from pytest_potato_eval.store.location import Location

Baselines = dict[str, dict[str, str]]
"""Experiment ids, by suite and tag."""


def baselines_in(store: Store) -> Baselines:
    found: Baselines = {}
    for experiment_id, tags in store.experiments.tags().items():
        suite = store.experiments.get(experiment_id).suite
        found.setdefault(suite, {}).update(dict.fromkeys(tags, experiment_id))
    return found


def install(source: Store, project: Project) -> None:
    """Copy the source's tagged experiments and their tags into the project.

    A local experiment with the same id is replaced, because the pull request may have edited it.
    """
    backend = _backend(project)
    for experiment_id, tags in source.experiments.tags().items():
        with project.store.lock():
            while experiment_id in backend.names("experiments"):  # A file and a folder can both hold the id.
                backend.delete("experiments", experiment_id)
        copy_experiment(source, project.store, experiment_id)
        for tag in tags:
            project.store.experiments.tag(experiment_id, tag)


def drop_tags(project: Project) -> None:
    """Delete all tags without reading them, which also removes those that point to deleted experiments."""
    backend = _backend(project)
    with project.store.lock():
        for name in backend.names("tags"):
            backend.delete("tags", name)


def export(source: Store, tag: str, target: Store) -> None:
    """Copy every suite's experiment that has this tag, including suites that did not just run."""
    for experiment_id, tags in source.experiments.tags().items():
        if tag in tags:
            copy_experiment(source, target, experiment_id)
            target.experiments.tag(experiment_id, tag)


def copy_experiment(source: Store, target: Store, experiment_id: str) -> None:
    target.experiments.save(source.experiments.get(experiment_id), source.experiments.results(experiment_id))


def baseline_problems(suite: Mapping[str, Any], trusted: Baselines, tag: str, branch: str) -> Iterator[str]:
    """Yield the reason, if any, why a suite in the JSON report was not compared with a trusted baseline."""
    name, tags = suite["name"], trusted.get(suite["name"], {})
    used = {baseline["experiment_id"] for baseline in suite["baselines"]}
    if not tags:
        yield f"The suite {name!r} has no baseline on {branch}. If it is new or renamed, accept it."
    elif tag in tags and tags[tag] not in used:
        yield f"The suite {name!r} was not compared with the tag {tag!r} on {branch}. Check gate.baseline."
    elif used.isdisjoint(tags.values()):
        yield f"The suite {name!r} was compared with none of its tags on {branch}. Check gate.baseline."


def _backend(project: Project) -> Backend:
    return Location(project.store.path, project.config.storage).backend


def download_baseline(api: Api, job: WorkflowJob, folder: Path) -> Store | None:
    """Download the default branch's newest baseline artifact. Return None if it is missing or expired."""
    try:
        artifact = _newest_trusted_artifact(api, job)
        if artifact is None or artifact["expired"]:
            return None
        data = api.download(f"actions/artifacts/{artifact['id']}/zip")
    except ApiError as error:
        hint = " The job needs the permission `actions: read`." if error.status in (403, 404) else ""
        raise PotatoEvalError(f"cannot fetch the baseline: {error}.{hint}") from None
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            archive.extractall(folder)
    except zipfile.BadZipFile as error:
        raise DamagedStoreError(f"the artifact {artifact['name']} is damaged: {error}.") from None
    store = Store(folder)
    if not store.experiments.tags():
        raise DamagedStoreError(f"the artifact {artifact['name']} holds no baseline. Delete it.")
    return store


def _newest_trusted_artifact(api: Api, job: WorkflowJob) -> dict[str, Any] | None:
    """Find the newest baseline artifact from a trusted run on this repository's default branch.

    Names prove nothing: any run can upload under our artifact's name, and a fork can reuse our branch's.
    """
    candidates: list[dict[str, Any]] = [
        artifact
        for page in api.pages("actions/artifacts", name=job.baseline_artifact)
        for artifact in page["artifacts"]
        if (run := artifact.get("workflow_run"))
        and run["head_branch"] == job.default_branch
        and run["head_repository_id"] == run["repository_id"]
    ]
    # Sort by run, not upload time, so that re-running an old commit cannot roll the baseline back.
    candidates.sort(key=lambda artifact: (artifact["workflow_run"]["id"], artifact["id"]), reverse=True)
    for artifact in candidates:
        if api.call("GET", f"actions/runs/{artifact['workflow_run']['id']}")["event"] in TRUSTED_EVENTS:
            return artifact
    return None
