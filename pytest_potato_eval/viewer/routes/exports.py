"""The API's exports for trainers and prompt optimisers."""

from __future__ import annotations

from flask import Blueprint, Response, request
from flask.typing import ResponseReturnValue

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.improve.prompts import trainsets
from pytest_potato_eval.improve.training import Rewards
from pytest_potato_eval.viewer.request_bodies import query_texts
from pytest_potato_eval.viewer.responses import as_json_lines, json_object
from pytest_potato_eval.viewer.state import API_PREFIX, viewer

api = Blueprint("training_api", __name__, url_prefix=API_PREFIX)


@api.get("/experiments/<experiment_id>/export_rewards")
def export_rewards(experiment_id: str) -> Response:
    store, format = viewer().store, request.args.get("format") or "json"
    if format not in ("json", "jsonl"):
        raise PotatoEvalError(f"Unknown format {format!r}. Use json or jsonl.")
    experiment = store.experiments.get(experiment_id)
    rewards = Rewards(store, experiment, metrics=request.args.getlist("metric"), splits=query_texts("splits"))
    if format == "jsonl":
        return as_json_lines(rewards.rows())
    fields = {
        "experiment": experiment.id,
        "count": rewards.count,
        "skipped": rewards.skipped.total(),
        "warnings": rewards.warnings,
    }
    return Response(json_object(fields, "rows", rewards.rows()), mimetype="application/json")


@api.get("/datasets/<name>/optimize_export")
def optimize_export(name: str) -> ResponseReturnValue:
    """`prompt` is the prompt's text, never a file's name."""
    format, as_of = request.args.get("fmt") or "gepa", request.args.get("as_of") or "latest"
    return trainsets.optimize_export(viewer().project, name, format, as_of, request.args.get("prompt"))
