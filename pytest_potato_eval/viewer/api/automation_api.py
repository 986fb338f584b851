"""API routes that show what the automation rules did."""

from __future__ import annotations

from flask import Blueprint, jsonify, request
from flask.typing import ResponseReturnValue

from pytest_potato_eval.curation import trace_rules
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.viewer.web.state import viewer

blueprint = Blueprint("automation_api", __name__, url_prefix="/admin/automation")


@blueprint.get("/status")
def status() -> ResponseReturnValue:
    return jsonify(trace_rules.status(viewer().project))


@blueprint.get("/outcomes")
def list_outcomes() -> ResponseReturnValue:
    limit = request.args.get("limit", "100")
    if not limit.isdecimal() or len(limit) > 9:
        raise PotatoEvalError("limit must be a whole number of at most nine digits.")
    wanted = {key: request.args[key] for key in ("rule", "trace_id", "status") if key in request.args}
    rows = [
        row for row in reversed(trace_rules.stored_outcomes(viewer().store)) if wanted.items() <= row.items()
    ]
    return jsonify(total=len(rows), outcomes=rows[: int(limit)])
