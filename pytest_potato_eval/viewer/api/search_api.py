"""API routes that search traces and keep slices."""

from __future__ import annotations

from flask import Blueprint, current_app, jsonify
from flask.typing import ResponseReturnValue

from pytest_potato_eval.curation import searching
from pytest_potato_eval.curation.searching import Vectors
from pytest_potato_eval.viewer.web.request_bodies import Fields, json_value
from pytest_potato_eval.viewer.web.state import require_datasets, viewer

blueprint = Blueprint("search_api", __name__, url_prefix="/admin/catalog/api")


def vectors() -> Vectors:
    """The app's vectors. They are made at the first search, since most projects have no embedding source."""
    if "vectors" not in current_app.extensions:
        current_app.extensions.setdefault("vectors", Vectors(viewer().project))
    held: Vectors = current_app.extensions["vectors"]
    return held


@blueprint.post("/search")
def search() -> ResponseReturnValue:
    wanted, _ = _read()
    return jsonify(results=searching.find(vectors(), wanted))


@blueprint.get("/slices")
def list_slices() -> ResponseReturnValue:
    return jsonify(slices=searching.slices(viewer().store))


@blueprint.post("/slices")
def save_slice() -> ResponseReturnValue:
    wanted, body = _read("name")
    return jsonify(searching.save_slice(vectors(), body.required("name", str), wanted)), 201


@blueprint.delete("/slices/<name>")
def delete_slice(name: str) -> ResponseReturnValue:
    searching.delete_slice(viewer().store, name)
    return jsonify(deleted=name)


@blueprint.post("/to_dataset")
def to_dataset() -> ResponseReturnValue:
    require_datasets()
    wanted, body = _read("dataset", "duplicate_at")
    given = json_value().get("duplicate_at")
    cosine = searching.DUPLICATE_AT if given is None else given
    curated, repeats = searching.send_to_dataset(vectors(), body.required("dataset", str), wanted, cosine)
    return jsonify(curated.to_json() | {"near_duplicates": repeats}), 201


def _read(*others: str) -> tuple[searching.Search, Fields]:
    data, texts = json_value(), ("query", "anchor_id", "slice")
    body = Fields(data, (*texts, "top_k", "threshold", *others))
    top_k = None if data.get("top_k") is None else body.required("top_k", int)
    asked = {name: body.optional(name, str, "") for name in texts}
    return searching.Search(**asked, top_k=top_k, threshold=data.get("threshold")), body
