"""The API and pages of prompt proposals. A request never names a file: paths come from potato.yaml."""

from __future__ import annotations

from flask import Blueprint, flash, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.improve.prompts import proposals, rewriting
from pytest_potato_eval.improve.prompts.proposals import PromptDiff, PromptFile, configured_prompts
from pytest_potato_eval.viewer.request_bodies import json_body, optional_body
from pytest_potato_eval.viewer.responses import paginate
from pytest_potato_eval.viewer.state import API_PREFIX, require_datasets, viewer

api = Blueprint("prompt_api", __name__, url_prefix=f"{API_PREFIX}/proposals")

pages = Blueprint("prompts", __name__)
pages.before_request(require_datasets)


@api.get("")
def list_proposals() -> ResponseReturnValue:
    return [proposal.to_json() for proposal in proposals.list_proposals(viewer().store)]


@api.post("")
def propose() -> ResponseReturnValue:
    return _propose_rewrite(json_body("experiment").required("experiment", str)).to_json(), 201


@api.get("/<proposal_id>")
def show(proposal_id: str) -> ResponseReturnValue:
    return proposals.find_proposal(viewer().store, proposal_id).to_json()


@api.post("/<proposal_id>/approve")
def approve(proposal_id: str) -> ResponseReturnValue:
    optional_body()  # The body may have no fields.
    return proposals.approve(viewer().project, proposal_id).to_json()


@api.post("/<proposal_id>/reject")
def reject(proposal_id: str) -> ResponseReturnValue:
    reason = optional_body("reason").optional("reason", str, "")
    return proposals.reject(viewer().store, proposal_id, reason).to_json()


def _propose_rewrite(experiment_id: str) -> PromptDiff:
    """Ask the model to rewrite the prompt of the experiment's suite, and store the proposal."""
    project = viewer().project
    experiment = project.store.experiments.get(experiment_id)
    if (path := configured_prompts(project).get(experiment.suite)) is None:
        raise PotatoEvalError(
            f"Set suites.{experiment.suite}.prompt in potato.yaml to the prompt's file and start the viewer "
            "again, or run `potato-eval prompt propose --file FILE`."
        )
    file = PromptFile.open(project, path)
    return proposals.propose(project.store, file, rewriting.rewrite(project, file, experiment))


@pages.get("/prompts")
def page() -> str:
    return render_template("prompts.html", page=paginate(proposals.list_proposals(viewer().store)))


@pages.get("/prompts/<proposal_id>")
def proposal_page(proposal_id: str) -> str:
    proposal = proposals.find_proposal(viewer().store, proposal_id)
    is_pending = proposal.status == proposals.PENDING
    return render_template(
        "prompt.html",
        proposal=proposal,
        obstacle=proposals.obstacle(viewer().project, proposal) if is_pending else "",
        experiment_is_stored=any(one.id == proposal.experiment for one in viewer().store.experiments.list()),
    )


@pages.post("/prompts")
def propose_form() -> ResponseReturnValue:
    return _to_page(_propose_rewrite(request.form.get("experiment", "")))


@pages.post("/prompts/<proposal_id>/approve")
def approve_form(proposal_id: str) -> ResponseReturnValue:
    proposal = proposals.approve(viewer().project, proposal_id)
    flash(f"Wrote {proposal.file}. Run the gate to see what it does.")
    return _to_page(proposal)


@pages.post("/prompts/<proposal_id>/reject")
def reject_form(proposal_id: str) -> ResponseReturnValue:
    return _to_page(proposals.reject(viewer().store, proposal_id, request.form.get("reason", "")))


@pages.app_template_global()
def rewritable_suites() -> list[str]:
    """The suites whose prompt the viewer can ask a model to rewrite."""
    project = viewer().project
    return list(configured_prompts(project)) if project.models.ai_support else []


def _to_page(proposal: PromptDiff) -> ResponseReturnValue:
    return redirect(url_for("prompts.proposal_page", proposal_id=proposal.id), 303)
