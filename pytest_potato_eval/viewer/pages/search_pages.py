"""The page that finds traces like a text or like another trace."""

from __future__ import annotations

from typing import Any

from flask import Blueprint, flash, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue

from pytest_potato_eval.curation import searching
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.text import plural
from pytest_potato_eval.viewer.api.search_api import vectors
from pytest_potato_eval.viewer.web.error_pages import status_of
from pytest_potato_eval.viewer.web.state import require_datasets, viewer

blueprint = Blueprint("search", __name__, url_prefix="/search")

_TEXTS = ("query", "anchor_id", "slice")


@blueprint.get("")
def page() -> ResponseReturnValue:
    hits, problem, status = None, None, 200
    if any(map(request.args.get, _TEXTS)):
        try:
            hits = searching.find(vectors(), _search())
        except PotatoEvalError as error:
            problem, status = str(error), status_of(error)
    slices = searching.slices(viewer().store)
    return render_template("search.html", hits=hits, problem=problem, slices=slices), status


@blueprint.post("/save")
def save() -> ResponseReturnValue:
    name = request.form.get("name", "").strip()
    searching.save_slice(vectors(), name, _search())
    flash(f"Saved the slice {name}. New traces that are similar enough will join it.")
    return redirect(url_for(".page", slice=name), 303)


@blueprint.post("/delete")
def delete() -> ResponseReturnValue:
    searching.delete_slice(viewer().store, request.form.get("name", ""))
    return redirect(url_for(".page"), 303)


@blueprint.post("/send")
def send() -> ResponseReturnValue:
    require_datasets()
    name = request.form.get("dataset", "").strip()
    curated, repeats = searching.send_to_dataset(vectors(), name, _search())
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
