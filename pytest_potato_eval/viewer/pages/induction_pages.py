"""The page for inducing metrics and confirming or discarding them."""

from __future__ import annotations

from flask import Blueprint, flash, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue

from pytest_potato_eval.improve import induction
from pytest_potato_eval.text import plural
from pytest_potato_eval.viewer.api.induction_api import DECISION, DECISIONS
from pytest_potato_eval.viewer.web.state import viewer

blueprint = Blueprint("induction", __name__)


@blueprint.get("/metrics")
def page() -> str:
    found = induction.list_candidates(viewer().store)
    return render_template(
        "metrics.html",
        schemes=induction.comment_counts(viewer().project),
        has_model=bool(viewer().project.models.ai_support),
        candidates=sorted(found, key=lambda candidate: induction.STATUSES.index(candidate.status)),
        rubric=induction.rubric(found),
    )


@blueprint.post("/metrics/induce")
def induce_form() -> ResponseReturnValue:
    found = induction.induce(viewer().project, request.form.get("schema", ""))
    waiting = sum(candidate.status == induction.PENDING for candidate in found.candidates)
    said = f"Read {plural(found.read, 'comment')}: {plural(waiting, 'metric')} to decide on."
    flash(" ".join([said, *found.warnings]))
    return redirect(url_for("induction.page"), 303)


@blueprint.post(f"/metrics/{DECISION}")
def decide_form(metric_id: str, decision: str) -> ResponseReturnValue:
    definition = request.form.get("definition") if decision == "confirm" else None
    (decided,) = induction.decide(viewer().store, [metric_id], DECISIONS[decision], definition)
    flash(f"{decided.status.capitalize()} {decided.name}.")
    return redirect(url_for("induction.page"), 303)
