"""Ingested traces: the routes that services and SDKs deliver to, and what the automation rules did.

Each SDK dictates its own paths.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any
from uuid import UUID

from flask import Blueprint, Response, current_app, jsonify, request
from flask.typing import ResponseReturnValue

from pytest_potato_eval.curation import trace_rules
from pytest_potato_eval.curation.instances import add_traces
from pytest_potato_eval.curation.traces import langfuse, langsmith
from pytest_potato_eval.curation.traces.assembly import unread_links
from pytest_potato_eval.curation.traces.otel import otlp_json
from pytest_potato_eval.curation.traces.spans import TraceError, TraceSpan, by_trace, mapping, objects
from pytest_potato_eval.curation.traces.trace_files import read_spans
from pytest_potato_eval.errors import NotFoundError, PotatoEvalError
from pytest_potato_eval.viewer.request_bodies import MAX_BODY_BYTES, body_bytes, body_text, json_value
from pytest_potato_eval.viewer.state import viewer

api = Blueprint("ingestion", __name__)
automation_api = Blueprint("automation_api", __name__, url_prefix="/admin/automation")

_BODY = "The request body"


@api.post("/api/traces/<any(webhook, langsmith, langfuse):vendor>")
def deliver(vendor: str) -> ResponseReturnValue:
    """Ingest traces. The status is 200 even for new ones, because OTLP allows no other success code."""
    spans = _spans(vendor)
    receipt, warnings = vars(add_traces(viewer().store, spans)), unread_links(spans)
    return _success({**receipt, "warnings": warnings} if warnings else receipt)


@api.post("/v1/traces")
def otlp() -> ResponseReturnValue:
    return _store(_spans())


@api.get("/info")
@api.get("/api/info")
def langsmith_info() -> ResponseReturnValue:
    """Tell LangSmith's SDK to send batches of plain JSON, instead of multipart bodies in zstd."""
    settings = {
        "use_multipart_endpoint": False,
        "size_limit": 100,
        "size_limit_bytes": MAX_BODY_BYTES // 2,
        "scale_up_nthreads_limit": 1,
        "scale_up_qsize_trigger": 1000,
        "scale_down_nempty_trigger": 4,
    }
    return jsonify(batch_ingest_config=settings)


@api.post("/runs/multipart")
def langsmith_multipart() -> ResponseReturnValue:
    """An SDK that could not fetch /info tries this route, and sends batches instead only after a 404."""
    raise NotFoundError("Multipart bodies are not read. Send the runs to /runs/batch.")


@api.post("/runs/batch")
@api.post("/api/runs/batch")
@api.post("/api/runs")  # The viewer's form for starting a run has /runs.
def langsmith_runs() -> ResponseReturnValue:
    return _store(_spans(langsmith.SOURCE))


@api.patch("/api/runs/<uuid:run>")
def langsmith_update(run: UUID) -> ResponseReturnValue:
    return _store(langsmith.read({"patch": [{**mapping(json_value(), _BODY), "id": str(run)}]}))


@api.post("/feedback")
@api.post("/api/feedback")
def langsmith_feedback() -> ResponseReturnValue:
    return _store(langsmith.feedback(mapping(json_value(), _BODY)))


@api.post("/api/public/otel/v1/traces")
def langfuse_spans() -> ResponseReturnValue:
    return _store(dataclasses.replace(span, source=langfuse.SOURCE) for span in _spans())


@api.post("/api/public/ingestion")
def langfuse_events() -> ResponseReturnValue:
    return _store(_spans(langfuse.SOURCE), successes=[], errors=[])


@api.post("/api/public/scores")
def langfuse_scores() -> ResponseReturnValue:
    body = json_value()
    scores = objects(body if isinstance(body, list) else [body], _BODY)
    events = [{"type": "score-create", "body": score} for score in scores]
    return _store(langfuse.read({"batch": events}), id=scores[0].get("id", "") if scores else "")


@api.get("/api/public/projects")
def langfuse_projects() -> ResponseReturnValue:
    """Answer the SDK's `auth_check()`, which many applications call as they start."""
    named = {"id": "potato-eval", "name": "potato-eval"}
    return jsonify(data=[{**named, "organization": named, "metadata": {}}])


@api.after_request
def _log_refusal(response: Response) -> Response:
    """An exporter may report only the status, so the reason also goes to the viewer's log."""
    if response.status_code >= 400 and response.is_json:
        current_app.logger.warning("%s was refused: %s", request.endpoint, response.get_json()["error"])
    return response


def _spans(vendor: str | None = None) -> list[TraceSpan]:
    return read_spans(otlp_json(body_bytes()) if _is_protobuf() else body_text(), _BODY, vendor)


def _store(delivered: Iterable[TraceSpan], **answer: object) -> Response:
    """Store an SDK's batch. An SDK drops a batch that is refused, so a bad trace must not cost the others."""
    spans = list(delivered)
    try:
        add_traces(viewer().store, spans)
    except TraceError:
        problems = []
        for records in by_trace(spans).values():
            try:
                add_traces(viewer().store, records)
            except TraceError as error:
                problems.append(str(error))
        if problems:
            raise TraceError(" ".join([*problems, "Any other traces in the batch were stored."])) from None
    return _success(answer)


def _success(answer: dict[str, object]) -> Response:
    """OTLP answers in the request's encoding, and in protobuf a full success is an empty message."""
    return Response(mimetype="application/x-protobuf") if _is_protobuf() else jsonify(answer)


def _is_protobuf() -> bool:
    return "protobuf" in request.mimetype


@automation_api.get("/status")
def rules_status() -> ResponseReturnValue:
    return jsonify(trace_rules.status(viewer().project))


@automation_api.get("/outcomes")
def list_outcomes() -> ResponseReturnValue:
    limit = request.args.get("limit", "100")
    if not limit.isdecimal() or len(limit) > 9:
        raise PotatoEvalError("limit must be a whole number of at most nine digits.")
    wanted = {key: request.args[key] for key in ("rule", "trace_id", "status") if key in request.args}
    rows = [
        row for row in reversed(trace_rules.stored_outcomes(viewer().store)) if wanted.items() <= row.items()
    ]
    return jsonify(total=len(rows), outcomes=rows[: int(limit)])


@automation_api.app_template_global()
def automation_status() -> dict[str, Any]:
    """Data for the panel. Errors are shown in the panel, so the overview still loads."""
    try:
        latest = trace_rules.stored_outcomes(viewer().store)[::-1][:10]
        return {"problem": None, "latest": latest, **trace_rules.status(viewer().project)}
    except PotatoEvalError as error:
        return {"problem": str(error)}
