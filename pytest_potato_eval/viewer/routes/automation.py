"""What the automation rules did, through the API and in the overview's panel."""

from __future__ import annotations

from typing import Any

from flask import Blueprint, jsonify, request
from flask.typing import ResponseReturnValue

from pytest_potato_eval.curation import trace_rules
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.viewer.state import viewer

api = Blueprint("automation_api", __name__, url_prefix="/admin/automation")

panels = Blueprint("automation", __name__)


@api.get("/status")
def rules_status() -> ResponseReturnValue:
    return jsonify(trace_rules.status(viewer().project))


@api.get("/outcomes")
def list_outcomes() -> ResponseReturnValue:
    limit = request.args.get("limit", "100")
    if not limit.isdecimal() or len(limit) > 9:
        raise PotatoEvalError("limit must be a whole number of at most nine digits.")
    wanted = {key: request.args[key] for key in ("rule", "trace_id", "status") if key in request.args}
    rows = [
        row for row in reversed(trace_rules.stored_outcomes(viewer().store)) if wanted.items() <= row.items()
    ]
    return jsonify(total=len(rows), outcomes=rows[: int(limit)])


@panels.app_template_global()
def automation_status() -> dict[str, Any]:
    """Data for the panel. Errors are shown in the panel, so the overview still loads."""
    try:
        latest = trace_rules.stored_outcomes(viewer().store)[::-1][:10]
        return {"problem": None, "latest": latest, **trace_rules.status(viewer().project)}
    except PotatoEvalError as error:
        return {"problem": str(error)}
