"""The review page. Only POSTs change state, so a reload or prefetch never assigns an instance."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from flask import Blueprint, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue

from pytest_potato_eval.curation import queue as queues
from pytest_potato_eval.curation.instances import instance_examples
from pytest_potato_eval.curation.labels import LabelError
from pytest_potato_eval.curation.queue import Queue, annotator_name
from pytest_potato_eval.files.jsonrows import parse_json
from pytest_potato_eval.records import Example
from pytest_potato_eval.reports.html import output_views
from pytest_potato_eval.viewer.web.state import viewer

blueprint = Blueprint("review", __name__, url_prefix="/review")

_ANSWER = "answer:"
_SHOWN_CHARS = 1_000_000  # An annotator must be able to read all that they judge.


@blueprint.get("")
def page() -> ResponseReturnValue:
    if not request.args.get("annotator"):
        return render_template("review_start.html", queue=Queue(viewer().project), annotator="", waiting=0)
    return _page(annotator_name(request.args["annotator"]), {})


@blueprint.post("/next")
def take() -> ResponseReturnValue:
    return _next(annotator_name(request.form.get("annotator", "")))


@blueprint.post("/save")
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
        sections={
            title: output_views.of_value(value, _SHOWN_CHARS)
            for title, value in shown.items()
            if value is not None
        },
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
