"""What the routes of one app share."""

from __future__ import annotations

from dataclasses import dataclass, field

from flask import Flask, current_app, request

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.store import Store
from pytest_potato_eval.viewer.data.bounded_cache import BoundedCache
from pytest_potato_eval.viewer.data.started_runs import StartedRuns

API_PREFIX = "/datasets/api"


@dataclass(frozen=True, kw_only=True)
class Viewer:
    project: Project
    read_only: bool
    cache: BoundedCache = field(default_factory=BoundedCache)
    jobs: StartedRuns = field(default_factory=StartedRuns)

    @property
    def store(self) -> Store:
        return self.project.store


def install(app: Flask, shared: Viewer) -> None:
    app.extensions["viewer"] = shared


def viewer() -> Viewer:
    """The current request's viewer."""
    shared: Viewer = current_app.extensions["viewer"]
    return shared


def require_datasets() -> None:
    """Fail if datasets are disabled. This runs for all of API_PREFIX; other blueprints must add it."""
    if not viewer().project.config.datasets_enabled:
        raise PotatoEvalError(
            "Datasets and experiments are disabled: potato.yaml has `datasets.enabled: false`. "
            "Set it to true and start the viewer again."
        )


def is_api() -> bool:
    return request.path.startswith((f"{API_PREFIX}/", "/api/", "/admin/api/", "/admin/arena/api/"))


def wants_page() -> bool:
    """Whether to answer with HTML. Browsers list it in `Accept` when they navigate; programs do not."""
    return "text/html" in request.headers.get("Accept", "") and not is_api()
