"""The overview's panel of automation rules."""

from __future__ import annotations

from typing import Any

from flask import Blueprint

from pytest_potato_eval.curation import trace_rules
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.viewer.web.state import viewer

blueprint = Blueprint("automation", __name__)


@blueprint.app_template_global()
def automation_status() -> dict[str, Any]:
    """Data for the panel. Errors are shown in the panel, so the overview still loads."""
    try:
        latest = trace_rules.stored_outcomes(viewer().store)[::-1][:10]
        return {"problem": None, "latest": latest, **trace_rules.status(viewer().project)}
    except PotatoEvalError as error:
        return {"problem": str(error)}
