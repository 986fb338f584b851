"""API routes that induce metrics from comments, and confirm or discard them."""

from __future__ import annotations

from flask import Blueprint, request
from flask.typing import ResponseReturnValue
from werkzeug.exceptions import Forbidden

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.improve import induction
from pytest_potato_eval.viewer.web.request_bodies import Fields, json_value
from pytest_potato_eval.viewer.web.state import viewer

blueprint = Blueprint("induction_api", __name__, url_prefix="/admin/api")

DECISIONS = {"confirm": induction.CONFIRMED, "discard": induction.DISCARDED}
DECISION = "<metric_id>/<any(confirm, discard):decision>"


@blueprint.get("/induce-metrics")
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


@blueprint.get("/induced-metrics")
def list_metrics() -> ResponseReturnValue:
    found = induction.list_candidates(viewer().store, request.args.get("schema") or None)
    return {"metrics": [candidate.to_json() for candidate in found], "rubric": induction.rubric(found)}


@blueprint.post(f"/induced-metrics/{DECISION}")
def decide(metric_id: str, decision: str) -> ResponseReturnValue:
    data = json_value() if request.get_data() else {}
    body = Fields(data, ("definition",) if decision == "confirm" else ())
    definition = None if data.get("definition") is None else body.required("definition", str)
    return induction.decide(viewer().store, [metric_id], DECISIONS[decision], definition)[0].to_json()
