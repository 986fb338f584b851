"""Datasets: their API, and the pages of a dataset, of one example and of a change between versions."""

from __future__ import annotations

import dataclasses
import functools
import io
from collections.abc import Sequence
from typing import Any

from flask import Blueprint, Response, flash, jsonify, redirect, render_template, request, send_file, url_for
from flask.typing import ResponseReturnValue

from pytest_potato_eval import datasets
from pytest_potato_eval.errors import NotFoundError, PotatoEvalError
from pytest_potato_eval.improve.prompts import trainsets
from pytest_potato_eval.records import DatasetVersion, Example
from pytest_potato_eval.reports.html import output_views
from pytest_potato_eval.reports.html.example_views import SHOWN_IN_A_LIST, SHOWN_IN_FULL
from pytest_potato_eval.text import as_text, plural
from pytest_potato_eval.viewer.request_bodies import json_body, query_texts
from pytest_potato_eval.viewer.responses import json_array, paginate
from pytest_potato_eval.viewer.state import API_PREFIX, require_datasets, viewer

api = Blueprint("dataset_api", __name__, url_prefix=f"{API_PREFIX}/datasets")

_EDITABLE = ("inputs", "reference_outputs", "metadata", "split")

pages = Blueprint("datasets", __name__)
pages.before_request(require_datasets)
pages.add_app_template_global(output_views.of_value, "lines_of")
pages.add_app_template_global(output_views.of_fields, "lines_of_fields")


@api.get("")
def list_datasets() -> Response:
    return jsonify([dataclasses.asdict(dataset) for dataset in viewer().store.datasets()])


@api.post("")
def create() -> ResponseReturnValue:
    body = json_body("name", "description")
    dataset = viewer().store.create_dataset(body.required("name", str), body.optional("description", str, ""))
    return dataclasses.asdict(dataset), 201


@api.get("/<name>")
def show(name: str) -> ResponseReturnValue:
    return dataclasses.asdict(viewer().store.dataset(name))


@api.delete("/<name>")
def delete(name: str) -> ResponseReturnValue:
    viewer().store.delete_dataset(name)
    return {"deleted": name}


@api.get("/<name>/examples")
def list_examples(name: str) -> Response:
    is_empty = not viewer().store.dataset(name).versions and request.args.get("as_of") in (None, "", "latest")
    examples = [] if is_empty else _selected(name, _requested_version(name).version_id)
    return Response(json_array(map(Example.to_json, examples)), mimetype="application/json")


@api.post("/<name>/examples")
def add_examples(name: str) -> ResponseReturnValue:
    store = viewer().store
    store.dataset(name)  # A missing dataset is the first thing to report.
    body = json_body("examples", "note")
    examples = body.required("examples", list)
    if not datasets.examples_from_json(examples):  # Only validates. The store assigns unused ids.
        raise PotatoEvalError("The list of examples is empty.")
    return dataclasses.asdict(store.add_examples(name, examples, note=body.optional("note", str, ""))), 201


# Merging slashes would redirect a request for the id "/a" to the example "a".
@api.patch("/<name>/examples/<path:example_id>", merge_slashes=False)
def update_example(name: str, example_id: str) -> ResponseReturnValue:
    store = viewer().store
    store.dataset(name)  # A missing dataset is the first thing to report.
    body = json_body(*_EDITABLE, "note")
    note = body.optional("note", str, f"update {example_id}")
    fields = {field: body.data[field] for field in _EDITABLE if body.data.get(field) is not None}
    if not fields:
        raise PotatoEvalError(f"The request body needs a field to change: {', '.join(_EDITABLE)}.")
    return dataclasses.asdict(store.update_examples(name, [{**fields, "id": example_id}], note=note))


@api.delete("/<name>/examples/<path:example_id>", merge_slashes=False)
def delete_example(name: str, example_id: str) -> ResponseReturnValue:
    note = request.args.get("note", f"remove {example_id}")
    return dataclasses.asdict(viewer().store.delete_examples(name, [example_id], note=note))


@api.post("/<name>/tag")
def tag_version(name: str) -> ResponseReturnValue:
    body = json_body("version_id", "tag")
    version = viewer().store.tag_version(name, body.required("tag", str), body.required("version_id", str))
    return dataclasses.asdict(version)


@api.get("/<name>/export")
def export(name: str) -> Response:
    version, format = _requested_version(name).version_id, request.args.get("format") or "sft"
    if (form := request.args.get("form") or "plain") not in ("plain", "chat", "trl"):
        raise PotatoEvalError(f"Unknown form {form!r}. Use plain, chat or trl.")
    exported = datasets.export(_selected(name, version), format, chat=form == "chat", trl=form == "trl")
    response = send_file(
        io.BytesIO(exported.data),
        exported.media_type,
        as_attachment=True,
        download_name=f"{name}-{version}-{format}{exported.suffix}",
    )
    response.headers["X-Skipped-Examples"] = sum(exported.skipped.values())
    return response


@api.get("/<name>/optimize_export")
def optimize_export(name: str) -> ResponseReturnValue:
    """`prompt` is the prompt's text, never a file's name."""
    format, as_of = request.args.get("fmt") or "gepa", request.args.get("as_of") or "latest"
    return trainsets.optimize_export(viewer().project, name, format, as_of, request.args.get("prompt"))


def _selected(name: str, version_id: str) -> list[Example]:
    return datasets.select(viewer().store.examples(name, version_id), splits=query_texts("splits"))


@pages.get("/dataset/<name>")
def page(name: str) -> str:
    dataset = viewer().store.dataset(name)
    if not dataset.versions:
        return render_template("dataset.html", dataset=dataset, version=None)
    version = _requested_version(name)
    contents = _contents_of(name, version)
    try:
        found, problem = _chosen(contents), ""
    except PotatoEvalError as error:  # Show a mistyped filter's error beside its form.
        found, problem = [], str(error)
    return render_template(
        "dataset.html",
        dataset=dataset,
        version=version,
        versions=paginate(dataset.versions[::-1], 6, "versions"),
        contents=contents,
        page=paginate(found),
        problem=problem,
        limit=SHOWN_IN_A_LIST,
    )


@pages.get("/dataset/<name>/example/<int:position>")
def example(name: str, position: int) -> str:
    version = _requested_version(name)
    examples = _contents_of(name, version).examples
    if position >= len(examples):
        raise NotFoundError(f"{name}@{version.version_id} has only {plural(len(examples), 'example')}.")
    return render_template(
        "dataset_example.html", name=name, version=version, example=examples[position], limit=SHOWN_IN_FULL
    )


@pages.get("/dataset/<name>/diff")
def diff(name: str) -> str:
    store = viewer().store
    dataset, after = store.dataset(name), _requested_version(name)
    ids = [version.version_id for version in dataset.versions]
    previous = ids[max(ids.index(after.version_id) - 1, 0)]
    before = store.version(name, request.args.get("from") or previous)
    changes = _changes_between(name, before, after)
    kinds: dict[str, Sequence[Any]] = {
        "changed": changes.changed,
        "added": changes.added,
        "removed": changes.removed,
    }
    kind = request.args.get("show", "")
    if kind not in kinds:
        kind = next((kind for kind, members in kinds.items() if members), "changed")
    return render_template(
        "diff.html",
        dataset=dataset,
        before=before,
        after=after,
        changes=changes,
        kinds=kinds,
        kind=kind,
        page=paginate(kinds[kind]),
        limit=SHOWN_IN_A_LIST,
    )


@pages.post("/dataset/<name>/tag")
def tag(name: str) -> ResponseReturnValue:
    label = request.form.get("tag", "").strip()
    version = viewer().store.tag_version(name, label, request.form.get("version_id", ""))
    flash(f"The tag {label} now names {version.version_id}.")
    return redirect(url_for(".page", name=name, as_of=version.version_id), 303)


def _chosen(contents: Contents) -> list[Example]:
    found = contents.search(request.args.get("q", ""))
    filters = [text for text in request.args.getlist("filter") if text.strip()]
    return datasets.select(found, splits=query_texts("splits"), filters=filters)


class Contents:
    def __init__(self, name: str, version: DatasetVersion) -> None:
        self.examples = viewer().store.examples(name, version.version_id)

    @functools.cached_property
    def stats(self) -> datasets.Stats:
        return datasets.stats(self.examples)

    @functools.cached_property
    def exportable(self) -> dict[str, tuple[int, dict[str, int]]]:
        """For each training format: how many rows it has, and why the other examples are skipped."""
        exports = {format: datasets.export(self.examples, format) for format in ("sft", "dpo")}
        return {format: (export.count, export.skipped) for format, export in exports.items()}

    @functools.cached_property
    def tier_key(self) -> str:
        """The metadata key to use in a filter for the tier that `stats` counts."""
        return "tags.tier" if any(e.lookup("tags.tier") is not None for e in self.examples) else "tier"

    @functools.cached_property
    def positions(self) -> dict[str, int]:
        return {example.id: position for position, example in enumerate(self.examples)}

    def search(self, text: str) -> list[Example]:
        """Case-insensitive substring search. Patterns are not supported, so no query can be slow."""
        if not (text := text.strip().casefold()):
            return self.examples
        return [example for example, words in zip(self.examples, self._words, strict=True) if text in words]

    @functools.cached_property
    def _words(self) -> list[str]:
        return [
            "\n".join(map(as_text, (e.id, e.inputs, e.reference_outputs or "", e.metadata))).casefold()
            for e in self.examples
        ]


def _requested_version(name: str) -> DatasetVersion:
    return viewer().store.version(name, request.args.get("as_of") or "latest")


def _contents_of(name: str, version: DatasetVersion) -> Contents:
    return viewer().cache.get(
        ("contents", name, _identity(version)), version.example_count, lambda: Contents(name, version)
    )


def _changes_between(name: str, before: DatasetVersion, after: DatasetVersion) -> datasets.Changes:
    return viewer().cache.get(
        ("changes", name, _identity(before), _identity(after)),
        max(before.example_count, after.example_count),
        lambda: datasets.diff(_contents_of(name, before).examples, _contents_of(name, after).examples),
    )


def _identity(version: DatasetVersion) -> tuple[str, str]:
    """A cache key. The id alone is not enough: a re-created dataset has a different v0001."""
    return version.version_id, version.created_at
