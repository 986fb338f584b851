"""The pages for reviewing prompt proposals."""

from __future__ import annotations

from flask import Blueprint, flash, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue

from pytest_potato_eval.improve.prompts import proposals
from pytest_potato_eval.improve.prompts.proposals import PromptDiff, configured_prompts
from pytest_potato_eval.viewer.api.prompt_api import propose_rewrite
from pytest_potato_eval.viewer.web.paging import paginate
from pytest_potato_eval.viewer.web.state import require_datasets, viewer

blueprint = Blueprint("prompts", __name__)
blueprint.before_request(require_datasets)


@blueprint.get("/prompts")
def page() -> str:
    return render_template("prompts.html", page=paginate(proposals.list_proposals(viewer().store)))


@blueprint.get("/prompts/<proposal_id>")
def proposal_page(proposal_id: str) -> str:
    proposal = proposals.find_proposal(viewer().store, proposal_id)
    is_pending = proposal.status == proposals.PENDING
    return render_template(
        "prompt.html",
        proposal=proposal,
        obstacle=proposals.obstacle(viewer().project, proposal) if is_pending else "",
        experiment_is_stored=any(one.id == proposal.experiment for one in viewer().store.experiments.list()),
    )


@blueprint.post("/prompts")
def propose_form() -> ResponseReturnValue:
    return _to_page(propose_rewrite(request.form.get("experiment", "")))


@blueprint.post("/prompts/<proposal_id>/approve")
def approve_form(proposal_id: str) -> ResponseReturnValue:
    proposal = proposals.approve(viewer().project, proposal_id)
    flash(f"Wrote {proposal.file}. Run the gate to see what it does.")
    return _to_page(proposal)


@blueprint.post("/prompts/<proposal_id>/reject")
def reject_form(proposal_id: str) -> ResponseReturnValue:
    return _to_page(proposals.reject(viewer().store, proposal_id, request.form.get("reason", "")))


@blueprint.app_template_global()
def rewritable_suites() -> list[str]:
    """The suites whose prompt the viewer can ask a model to rewrite."""
    project = viewer().project
    return list(configured_prompts(project)) if project.models.ai_support else []


def _to_page(proposal: PromptDiff) -> ResponseReturnValue:
    return redirect(url_for("prompts.proposal_page", proposal_id=proposal.id), 303)
