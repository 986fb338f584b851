"""Annotation: the review page, its progress, and putting reviewed instances and traces in a dataset.

Only POSTs change state, so a reload or prefetch never assigns an instance.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

from flask import Blueprint, flash, jsonify, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue

from pytest_potato_eval.curation import annotation_status, curating
from pytest_potato_eval.curation import queue as queues
from pytest_potato_eval.curation.consensus import check_method
from pytest_potato_eval.curation.instances import instance_examples, list_instances
from pytest_potato_eval.curation.labels import LabelError
from pytest_potato_eval.curation.queue import Queue, annotator_name, set_paused
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.files.jsonrows import parse_json
from pytest_potato_eval.records import Example
from pytest_potato_eval.reports.html import output_views
from pytest_potato_eval.viewer.request_bodies import Fields, json_body, optional_body
from pytest_potato_eval.viewer.state import API_PREFIX, require_datasets, viewer

pages = Blueprint("review", __name__, url_prefix="/review")

_ANSWER = "answer:"

api = Blueprint("annotation_api", __name__, url_prefix="/admin")

curation_api = Blueprint("curation_api", __name__)
curation_api.before_request(require_datasets)

_OPTIONS = ("include_annotations", "aggregation_method")


@pages.get("")
def page() -> ResponseReturnValue:
    if not request.args.get("annotator"):
        return render_template("review_start.html", queue=Queue(viewer().project), annotator="", waiting=0)
    return _page(annotator_name(request.args["annotator"]), {})


@pages.post("/next")
def take() -> ResponseReturnValue:
    return _next(annotator_name(request.form.get("annotator", "")))


@pages.post("/save")
def save() -> ResponseReturnValue:
    project, annotator = viewer().project, annotator_name(request.form.get("annotator", ""))
    item = _posted_item()
    answers = {
        key.removeprefix(_ANSWER): text for key, text in request.form.items() if key.startswith(_ANSWER)
    }
    if request.form.get("action") == "skip":
        queues.skip(project, annotator, item)
        return _next(annotator)
    try:
        queues.save(project, annotator, item, answers)
    except LabelError as error:
        return _page(annotator, answers, f"Nothing was saved: {error}."), 400
    return _next(annotator)


def _posted_item() -> str:
    """The id travels as JSON: a browser would rewrite the line ends in a field's plain text."""
    return str(parse_json(request.form.get("item", ""), "The form's item"))


def _next(annotator: str) -> ResponseReturnValue:
    queues.assign(viewer().project, annotator)
    return redirect(url_for("review.page", annotator=annotator), 303)


def _page(annotator: str, answers: Mapping[str, str], problem: str = "") -> str:
    queue = Queue(viewer().project)
    shared = {"queue": queue, "annotator": annotator, "waiting": len(queue.open_to(annotator))}
    if (held := queue.held_by(annotator)) is None:
        return render_template("review_start.html", **shared)
    (example,) = instance_examples(viewer().store, [held.item])
    shown = {
        "Task": example.inputs,
        "Output": _after_the_task(example),
        "Context": example.metadata.get("context"),
        "Reference": example.reference_outputs,
    }
    return render_template(
        "review.html",
        **shared,
        example=example,
        instance=next(instance for instance in queue.instances if instance.id == held.item),
        sections=output_views.of_sections(shown),
        done=len({label.item for label in queue.labels if label.annotator == annotator}),
        answers=answers,
        problem=problem,
    )


def _after_the_task(example: Example) -> Any:
    """The outputs, without a first message that only repeats the task shown above them."""
    outputs = example.metadata.get("outputs")
    asked = example.inputs.get("messages") if isinstance(example.inputs, dict) else None
    is_repeated = isinstance(outputs, list) and isinstance(asked, list) and outputs[:1] == asked[-1:]
    return outputs[1:] if is_repeated and outputs else outputs


@api.post("/eval/assignment/form")
def assignment_form() -> ResponseReturnValue:
    paused = _pause_or_resume(request.form.get("action", ""))
    flash(
        "Assignment is paused. Instances already assigned can still be saved."
        if paused
        else "Assignment is open again."
    )
    return redirect(url_for("overview.page"), 303)


@pages.app_template_global()
def annotation_process() -> dict[str, Any]:
    """Data for the annotation panel. Errors are shown in the panel, so the overview still loads."""
    try:
        queue = Queue(viewer().project)
        return {
            "problem": None,
            "may_curate": viewer().project.config.datasets_enabled and not viewer().read_only,
            **annotation_status.status(viewer().store, queue),
            "instances": annotation_status.progress(queue),
            "annotators": annotation_status.annotators(queue),
            "schemes": annotation_status.agreement(viewer().project),
        }
    except PotatoEvalError as error:
        return {"problem": str(error)}


@pages.post("/curate")
def curate_form() -> ResponseReturnValue:
    require_datasets()
    project, name = viewer().project, request.form.get("dataset", "").strip()
    method = request.form.get("method") or None
    ids = curating.choose(project, source=request.form.get("source") or None)
    curated = curating.curate(project, name, ids, method=method, labelled_only="labelled" in request.form)
    flash(" ".join(curated.lines()))
    return redirect(url_for("datasets.page", name=name), 303)


@pages.app_template_global()
def instances_by_source() -> dict[str, int]:
    try:
        return dict(sorted(Counter(one.source for one in list_instances(viewer().project)).items()))
    except PotatoEvalError:  # The overview's panel says what is wrong.
        return {}


@api.get("/eval/status")
def status() -> ResponseReturnValue:
    store = viewer().store
    counts = {
        "datasets": {"count": len(store.datasets())},
        "experiments": {"count": len(store.experiments.list())},
    }
    return jsonify(counts | annotation_status.status(store, Queue(viewer().project)))


@api.get("/eval/progress")
def progress() -> ResponseReturnValue:
    queue = Queue(viewer().project)
    return jsonify(labels_per_instance=queue.wanted, instances=annotation_status.progress(queue))


@api.get("/eval/ingested_traces")
def ingested_traces() -> ResponseReturnValue:
    return jsonify(annotation_status.ingested_traces(viewer().store))


@api.post("/eval/assignment")
def assignment() -> ResponseReturnValue:
    return jsonify(paused=_pause_or_resume(json_body("action").required("action", str)))


@api.get("/iaa")
def agreement() -> ResponseReturnValue:
    return jsonify(schemes=annotation_status.agreement(viewer().project))


@api.get("/api/annotators")
def annotators() -> ResponseReturnValue:
    return jsonify(annotators=annotation_status.annotators(Queue(viewer().project)))


def _pause_or_resume(action: str) -> bool:
    """Apply the action, and return whether assignment is now paused."""
    if action not in ("pause", "resume"):
        raise PotatoEvalError(f'The action must be "pause" or "resume", not {action!r:.60}.')
    set_paused(viewer().store, action == "pause")
    return action == "pause"


@curation_api.post(f"{API_PREFIX}/datasets/<name>/import_instances")
def import_instances(name: str) -> ResponseReturnValue:
    body = optional_body("instance_ids", *_OPTIONS)
    ids = None if body.data.get("instance_ids") is None else body.texts("instance_ids")
    return _import(name, curating.choose(viewer().project, ids), body)


@curation_api.post(f"{API_PREFIX}/datasets/<name>/import_traces")
def import_traces(name: str) -> ResponseReturnValue:
    body = optional_body("source", *_OPTIONS)
    source = body.optional("source", str, "") or None
    return _import(name, curating.choose(viewer().project, traces_only=True, source=source), body)


def _import(name: str, ids: list[str], body: Fields) -> ResponseReturnValue:
    method = check_method(body.optional("aggregation_method", str, "majority"))
    with_labels = body.optional("include_annotations", bool, False)
    curated = curating.curate(viewer().project, name, ids, method=method if with_labels else None)
    return jsonify(curated.to_json()), 201
