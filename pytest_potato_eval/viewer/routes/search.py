"""Finding traces like a text or like another trace, and keeping slices: the API and the page."""

from __future__ import annotations

from typing import Any

from flask import Blueprint, current_app, flash, jsonify, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue

from pytest_potato_eval.curation import searching
from pytest_potato_eval.curation.searching import Vectors
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.text import plural
from pytest_potato_eval.viewer.request_bodies import Fields, json_body
from pytest_potato_eval.viewer.responses import status_of
from pytest_potato_eval.viewer.state import require_datasets, viewer

api = Blueprint("search_api", __name__, url_prefix="/admin/catalog/api")

pages = Blueprint("search", __name__, url_prefix="/search")

_TEXTS = ("query", "anchor_id", "slice")


def _vectors() -> Vectors:
    """The app's vectors. They are made at the first search, since most projects have no embedding source."""
    if "vectors" not in current_app.extensions:
        current_app.extensions.setdefault("vectors", Vectors(viewer().project))
    held: Vectors = current_app.extensions["vectors"]
    return held


@api.post("/search")
def search() -> ResponseReturnValue:
    wanted, _ = _read()
    return jsonify(results=searching.find(_vectors(), wanted))


@api.get("/slices")
def list_slices() -> ResponseReturnValue:
    return jsonify(slices=searching.slices(viewer().store))


@api.post("/slices")
def save_slice() -> ResponseReturnValue:
    wanted, body = _read("name")
    return jsonify(searching.save_slice(_vectors(), body.required("name", str), wanted)), 201


@api.delete("/slices/<name>")
def delete_slice(name: str) -> ResponseReturnValue:
    searching.delete_slice(viewer().store, name)
    return jsonify(deleted=name)


@api.post("/to_dataset")
def to_dataset() -> ResponseReturnValue:
    require_datasets()
    wanted, body = _read("dataset", "duplicate_at")
    given = body.data.get("duplicate_at")
    cosine = searching.DUPLICATE_AT if given is None else given
    curated, repeats = searching.send_to_dataset(_vectors(), body.required("dataset", str), wanted, cosine)
    return jsonify(curated.to_json() | {"near_duplicates": repeats}), 201


def _read(*others: str) -> tuple[searching.Search, Fields]:
    body = json_body(*_TEXTS, "top_k", "threshold", *others)
    top_k = body.optional("top_k", int, None)
    asked = {name: body.optional(name, str, "") for name in _TEXTS}
    return searching.Search(**asked, top_k=top_k, threshold=body.data.get("threshold")), body


@pages.get("")
def page() -> ResponseReturnValue:
    hits, problem, status = None, None, 200
    if any(map(request.args.get, _TEXTS)):
        try:
            hits = searching.find(_vectors(), _search())
        except PotatoEvalError as error:
            problem, status = str(error), status_of(error)
    slices = searching.slices(viewer().store)
    return render_template("search.html", hits=hits, problem=problem, slices=slices), status


@pages.post("/save")
def save() -> ResponseReturnValue:
    name = request.form.get("name", "").strip()
    searching.save_slice(_vectors(), name, _search())
    flash(f"Saved the slice {name}. New traces that are similar enough will join it.")
    return redirect(url_for(".page", slice=name), 303)


@pages.post("/delete")
def delete() -> ResponseReturnValue:
    searching.delete_slice(viewer().store, request.form.get("name", ""))
    return redirect(url_for(".page"), 303)


@pages.post("/send")
def send() -> ResponseReturnValue:
    require_datasets()
    name = request.form.get("dataset", "").strip()
    curated, repeats = searching.send_to_dataset(_vectors(), name, _search())
    flash(" ".join([*curated.lines(), f"Left out {plural(len(repeats), 'near-duplicate')}."]))
    return redirect(url_for("datasets.page", name=name), 303)


def _search() -> searching.Search:
    asked: dict[str, Any] = {name: request.values.get(name) for name in _TEXTS}
    for name, kind in (("top_k", int), ("threshold", float)):
        try:
            asked[name] = kind(text) if (text := request.values.get(name)) else None
        except ValueError:
            raise PotatoEvalError(f"{name} must be a {'whole ' if kind is int else ''}number.") from None
    return searching.Search(**asked)
