"""Inducing metrics from comments, and confirming or discarding them: the API and the page."""

from __future__ import annotations

from flask import Blueprint, flash, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue
from werkzeug.exceptions import Forbidden

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.improve import induction
from pytest_potato_eval.text import plural
from pytest_potato_eval.viewer.request_bodies import optional_body
from pytest_potato_eval.viewer.state import viewer

api = Blueprint("induction_api", __name__, url_prefix="/admin/api")

DECISIONS = {"confirm": induction.CONFIRMED, "discard": induction.DISCARDED}
DECISION = "<metric_id>/<any(confirm, discard):decision>"

pages = Blueprint("induction", __name__)


@api.get("/induce-metrics")
def induce() -> ResponseReturnValue:
    """Induce metrics. This GET calls a model and writes, so it makes the checks that POST routes get."""
    if viewer().read_only:
        raise Forbidden("This viewer is read-only, and inducing metrics calls the model and stores them.")
    if "X-API-Key" not in request.headers:  # A cross-site link can send the cookie, but not a header.
        raise Forbidden(
            "This route calls the model, so it needs the X-API-Key header. Or use the Metrics page."
        )
    if not (scheme := request.args.get("schema")):
        raise PotatoEvalError("Name a free-text label scheme, as in ?schema=comment.")
    return induction.induce(viewer().project, scheme).to_json()


@api.get("/induced-metrics")
def list_metrics() -> ResponseReturnValue:
    found = induction.list_candidates(viewer().store, request.args.get("schema") or None)
    return {"metrics": [candidate.to_json() for candidate in found], "rubric": induction.rubric(found)}


@api.post(f"/induced-metrics/{DECISION}")
def decide(metric_id: str, decision: str) -> ResponseReturnValue:
    body = optional_body("definition") if decision == "confirm" else optional_body()
    definition = body.optional("definition", str, None)
    return induction.decide(viewer().store, [metric_id], DECISIONS[decision], definition)[0].to_json()


@pages.get("/metrics")
def page() -> str:
    found = induction.list_candidates(viewer().store)
    return render_template(
        "metrics.html",
        schemes=induction.comment_counts(viewer().project),
        has_model=bool(viewer().project.models.ai_support),
        candidates=sorted(found, key=lambda candidate: induction.STATUSES.index(candidate.status)),
        rubric=induction.rubric(found),
    )


@pages.post("/metrics/induce")
def induce_form() -> ResponseReturnValue:
    found = induction.induce(viewer().project, request.form.get("schema", ""))
    waiting = sum(candidate.status == induction.PENDING for candidate in found.candidates)
    said = f"Read {plural(found.read, 'comment')}: {plural(waiting, 'metric')} to decide on."
    flash(" ".join([said, *found.warnings]))
    return redirect(url_for("induction.page"), 303)


@pages.post(f"/metrics/{DECISION}")
def decide_form(metric_id: str, decision: str) -> ResponseReturnValue:
    definition = request.form.get("definition") if decision == "confirm" else None
    (decided,) = induction.decide(viewer().store, [metric_id], DECISIONS[decision], definition)
    flash(f"{decided.status.capitalize()} {decided.name}.")
    return redirect(url_for("induction.page"), 303)
