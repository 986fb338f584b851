"""API routes for prompt proposals. A request never names a file: paths come from potato.yaml."""

from __future__ import annotations

from flask import Blueprint, request
from flask.typing import ResponseReturnValue

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.improve.prompts import proposals, rewriting
from pytest_potato_eval.improve.prompts.proposals import PromptDiff, PromptFile, configured_prompts
from pytest_potato_eval.viewer.web.request_bodies import Fields, json_body, json_value
from pytest_potato_eval.viewer.web.state import API_PREFIX, viewer

blueprint = Blueprint("prompt_api", __name__, url_prefix=f"{API_PREFIX}/proposals")


@blueprint.get("")
def list_proposals() -> ResponseReturnValue:
    return [proposal.to_json() for proposal in proposals.list_proposals(viewer().store)]


@blueprint.post("")
def propose() -> ResponseReturnValue:
    return propose_rewrite(json_body("experiment").required("experiment", str)).to_json(), 201


@blueprint.get("/<proposal_id>")
def show(proposal_id: str) -> ResponseReturnValue:
    return proposals.find_proposal(viewer().store, proposal_id).to_json()


@blueprint.post("/<proposal_id>/approve")
def approve(proposal_id: str) -> ResponseReturnValue:
    _body()
    return proposals.approve(viewer().project, proposal_id).to_json()


@blueprint.post("/<proposal_id>/reject")
def reject(proposal_id: str) -> ResponseReturnValue:
    reason = _body("reason").optional("reason", str, "")
    return proposals.reject(viewer().store, proposal_id, reason).to_json()


def propose_rewrite(experiment_id: str) -> PromptDiff:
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


def _body(*known: str) -> Fields:
    return Fields(json_value() if request.get_data() else {}, known)
