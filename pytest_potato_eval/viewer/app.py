"""Creating the Flask app. A new feature registers its routes and navigation in the lists here.

A panel that a page includes gets its data from a function marked with a blueprint's `app_template_global()`.
"""

from __future__ import annotations

import secrets
from collections.abc import Iterable
from pathlib import Path

import flask
from flask.json.provider import DefaultJSONProvider
from jinja2 import FileSystemLoader

from pytest_potato_eval.curation.automation import Automation, start_worker
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.reports.html import environment
from pytest_potato_eval.viewer import access, request_bodies, responses, state
from pytest_potato_eval.viewer.routes import (
    arena,
    datasets,
    experiments,
    metrics,
    overview,
    prompts,
    review,
    search,
    traces,
)

# Access control covers every route of these.
BLUEPRINTS = [
    *(overview.pages, overview.run_pages),
    *(datasets.pages, datasets.api),
    *(experiments.pages, experiments.api),
    *(review.pages, review.api, review.curation_api),
    *(arena.pages, arena.api),
    *(metrics.pages, metrics.api),
    *(prompts.pages, prompts.api),
    *(search.pages, search.api),
    *(traces.api, traces.automation_api),
]

# The navigation bar: a label and an endpoint.
NAV: list[tuple[str, str]] = [
    ("Overview", "overview.page"),
    ("Review", "review.page"),
    ("Search", "search.page"),
    ("Arena", "arena.page"),
    ("Metrics", "induction.page"),
    ("Prompts", "prompts.page"),
]


class _JSON(DefaultJSONProvider):
    sort_keys = False  # Users' objects keep their order.


def create_app(
    project: Project, *, api_key: str, read_only: bool = False, allowed_hosts: Iterable[str] = ()
) -> flask.Flask:
    """Create the viewer. `allowed_hosts` are the host names to accept besides localhost and IP addresses."""
    app = flask.Flask(__name__)
    app.config["MAX_CONTENT_LENGTH"] = request_bodies.MAX_BODY_BYTES
    app.secret_key = secrets.token_bytes(32)  # Logins end with the process.
    app.json = _JSON(app)
    app.extensions["viewer"] = state.Viewer(project=project, read_only=read_only)
    access.install(app, api_key, allowed_hosts)
    responses.install(app)
    _set_up_templates(app, read_only)
    for blueprint in BLUEPRINTS:
        app.register_blueprint(blueprint)
    if not read_only:
        _set_up_automation(app, project)
    return app


def _set_up_automation(app: flask.Flask, project: Project) -> None:
    acting = Automation(project)
    if acting.rules:
        start_worker(acting, project.config)
        return

    @app.teardown_request
    def pass_over_arrivals(error: BaseException | None) -> None:
        """Rules that are added later must not fire on all the traces that came before them."""
        if flask.request.method not in ("GET", "HEAD"):
            acting.act()


def _set_up_templates(app: flask.Flask, read_only: bool) -> None:
    app.jinja_loader = FileSystemLoader([Path(__file__).with_name("templates"), environment.TEMPLATES])
    app.register_blueprint(
        flask.Blueprint("shared", __name__, static_folder=environment.STATIC, static_url_path="/shared")
    )
    environment.configure(app.jinja_env).globals.update(
        NAV=NAV,
        read_only=read_only,
        request=flask.request,  # As a global, imported macros see it too.
        url_with=responses.url_with,
    )
