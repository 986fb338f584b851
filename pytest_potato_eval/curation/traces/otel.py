"""OpenTelemetry's envelopes: OTLP in JSON or protobuf, and the flat spans of SDKs' exporters and Phoenix."""

from __future__ import annotations

import base64
import contextlib
import importlib
import json
import re
from collections.abc import Iterator
from typing import Any

from pytest_potato_eval.curation.traces import conventions
from pytest_potato_eval.curation.traces.spans import (
    Record,
    TraceError,
    TraceSpan,
    decoded,
    first,
    identifier,
    mapping,
    moment,
    objects,
    text,
)
from pytest_potato_eval.errors import MissingExtraError, PotatoEvalError

SOURCE = "otel"
_RESOURCES = ("resourceSpans", "resource_spans", "batches")
_SCOPES = ("scopeSpans", "scope_spans", "instrumentationLibrarySpans")
_TRACE_ID = ("traceId", "trace_id", "context.trace_id")
_SPAN_ID = ("spanId", "span_id", "context.span_id")
_BASE64_ID = re.compile(r"[A-Za-z0-9+/]{22}==|[A-Za-z0-9+/]{11}=")


def recognises(record: Record) -> bool:
    context = record.get("context")
    return (
        any(key in record for key in (*_RESOURCES, *_SPAN_ID))
        or isinstance(record.get("spans"), list)
        or (isinstance(context, dict) and "span_id" in context)
    )


def read(record: Record) -> Iterator[TraceSpan]:
    if any(key in record for key in _RESOURCES):
        for resource in objects(first(record, *_RESOURCES), "resourceSpans"):
            for scope in objects(first(resource, *_SCOPES), "scopeSpans"):
                for span in objects(scope.get("spans"), "spans"):
                    yield from _spans(span)
    elif "spans" in record:
        trace = {key: record[key] for key in _TRACE_ID if key in record}
        for span in objects(record["spans"], "spans"):
            yield from _spans({**trace, **span})
    else:
        yield from _spans(record)


def _spans(record: Record) -> Iterator[TraceSpan]:
    """The span, and a summary if it also has Langfuse's attributes for the whole trace."""
    for key in ("context", "spanContext"):
        record = {**mapping(record.get(key), key), **record}
    trace, span = _id(record, *_TRACE_ID), _id(record, *_SPAN_ID, "id")
    if trace is None or span is None:
        missing = "trace" if trace is None else "span"
        raise TraceError(f"the span {text(record, 'name') or '(no name)'!r:.60} has no {missing} id")
    try:
        attributes = _attributes(record)
        listed = objects(first(record, "events", "span_events"), "events")
        events = [(str(event.get("name")), _attributes(event)) for event in listed]
        parent = _id(record, "parentSpanId", "parent_span_id", "parentId", "parent_id")
        yield TraceSpan(
            source=SOURCE,
            trace=trace,
            id=span,
            parent=parent or _id(mapping(record.get("parentSpanContext"), "parentSpanContext"), "spanId"),
            start=moment(record, "startTimeUnixNano", "start_time_unix_nano", "start_time", "startTime"),
            end=moment(record, "endTimeUnixNano", "end_time_unix_nano", "end_time", "endTime"),
            error=_error(record, attributes, events),
            **conventions.span_fields(text(record, "name"), attributes, events),
        )
    except TraceError as error:
        raise TraceError(f"span {span}: {error}") from None
    whole = {f"{side}s": decoded(attributes.get(f"langfuse.trace.{side}")) for side in ("input", "output")}
    if any(value is not None for value in whole.values()):
        name = text(attributes, "langfuse.trace.name")
        yield TraceSpan(source=SOURCE, trace=trace, id=f"trace:{trace}", kind="summary", name=name, **whole)


def _id(record: Record, *keys: str) -> str | None:
    """In hex, as OTLP has it. Protobuf's own JSON writes base64, and Python's SDK puts 0x in front."""
    value = identifier(record, *keys) or ""
    if _BASE64_ID.fullmatch(value):
        value = base64.b64decode(value).hex()
    if re.fullmatch("(0x)?[0-9a-fA-F]+", value):
        value = value.lower().removeprefix("0x")
    return value if value.strip("0") else None


def _attributes(record: Record) -> dict[str, Any]:
    """By dotted name, from OTLP's list of typed values, from an object, or from `attributes.` columns."""
    given = record.get("attributes")
    found = _pairs(given) if isinstance(given, list) else dict(mapping(given, "attributes"))
    found |= {k.removeprefix("attributes."): v for k, v in record.items() if k.startswith("attributes.")}
    if isinstance(record.get("span_kind"), str):
        found.setdefault("openinference.span.kind", record["span_kind"])
    return found


def _pairs(pairs: Any) -> dict[str, Any]:
    return {str(pair.get("key")): _any_value(pair.get("value")) for pair in objects(pairs, "attributes")}


def _any_value(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    kind, inner = next(((key, item) for key, item in value.items() if item is not None), ("", None))
    if kind in ("arrayValue", "array_value"):
        return [_any_value(item) for item in objects(mapping(inner, kind).get("values"), kind)]
    if kind in ("kvlistValue", "kvlist_value"):
        return _pairs(mapping(inner, kind).get("values"))
    if kind in ("intValue", "int_value"):  # 64-bit numbers travel as text.
        with contextlib.suppress(ValueError):
            return int(str(inner))
    return inner


def _error(record: Record, attributes: Record, events: conventions.Events) -> str | None:
    if attributes.get("langfuse.observation.level") == "ERROR":
        return text(attributes, "langfuse.observation.status_message") or "error"
    status = record.get("status")
    status = {**record, **status} if isinstance(status, dict) else {"code": status, **record}
    code = str(first(status, "code", "status_code", "statusCode")).upper()
    if code != "2" and not code.endswith("ERROR") and not attributes.get("error.type"):
        return None  # An exception event alone may be one that the code handled.
    raised = (
        text(fields, "exception.message", "exception.type") for name, fields in events if name == "exception"
    )
    said = text(status, "message", "description", "status_message")
    return said or next(raised, None) or text(attributes, "error.type") or "error"


def otlp_json(data: bytes) -> str:
    """OTLP in protocol buffers, as the OTLP JSON that `read` takes."""
    try:  # By name, because protobuf has no type annotations.
        service = importlib.import_module("opentelemetry.proto.collector.trace.v1.trace_service_pb2")
        json_format = importlib.import_module("google.protobuf.json_format")
        message = importlib.import_module("google.protobuf.message")
    except ImportError:
        raise MissingExtraError("Reading OTLP in protobuf", "otlp") from None
    try:
        export = json_format.MessageToDict(service.ExportTraceServiceRequest.FromString(data))
    except message.DecodeError as error:
        raise PotatoEvalError(f"The request body is not OTLP traces in protobuf: {error}.") from None
    return json.dumps({"resourceSpans": [], **export})
