"""Langfuse: traces from the UI or the API, ingestion batches, and rows of a blob storage export.

The API spells its fields in camelCase, and blob storage in snake_case.
"""

from __future__ import annotations

from collections.abc import Iterator

from pytest_potato_eval.curation.traces import conventions
from pytest_potato_eval.curation.traces.spans import (
    Record,
    TraceError,
    TraceSpan,
    decoded,
    first,
    identifier,
    moment,
    number,
    objects,
    text,
)

SOURCE = "langfuse"
_KINDS = {"GENERATION": "llm", "TOOL": "tool"}
_TYPES = (*_KINDS, "SPAN", "EVENT", "AGENT", "CHAIN", "RETRIEVER", "EVALUATOR", "EMBEDDING", "GUARDRAIL")
_TRACE_ID = ("traceId", "trace_id")
_UPDATED = ("updatedAt", "updated_at")
_TRACE_MARKS = ("projectId", "project_id", "htmlPath", "bookmarked", "release")


def recognises(record: Record) -> bool:
    return (
        any(isinstance(record.get(key), list) for key in ("batch", "observations"))
        or isinstance(record.get("trace"), dict)
        or _is_event(record)
        or _is_observation(record)
        or _is_score(record)
        or ({"id", "timestamp", "input"} <= record.keys() and any(key in record for key in _TRACE_MARKS))
    )


def read(record: Record) -> Iterator[TraceSpan]:
    if "batch" in record:
        for event in objects(record["batch"], "batch"):
            yield from _event(event)
    elif _is_event(record):
        yield from _event(record)
    elif _is_observation(record):
        yield _observation(record, None, moment(record, *_UPDATED))
    elif _is_score(record):
        yield from _score(record, None, moment(record, *_UPDATED))
    elif isinstance(record.get("trace"), dict):
        yield from _trace({**record, **record["trace"]}, moment(record["trace"], *_UPDATED))
        yield from _observations(record.get("observations"), identifier(record["trace"], "id"))
    elif "observations" in record and "id" not in record:
        yield from _observations(record["observations"], None)
    else:
        yield from _trace(record, moment(record, *_UPDATED))


def _is_event(record: Record) -> bool:
    return "body" in record and str(record.get("type")).endswith(("-create", "-update", "sdk-log"))


def _is_observation(record: Record) -> bool:
    return str(record.get("type")) in _TYPES and first(record, *_TRACE_ID) is not None


def _is_score(record: Record) -> bool:
    return "value" in record and first(record, "dataType", "data_type") is not None


def _event(event: Record) -> Iterator[TraceSpan]:
    subject, body = str(event.get("type")).rpartition("-")[0], event.get("body")
    if not isinstance(body, dict):
        raise TraceError(f"the Langfuse event {text(event, 'id') or '(no id)'!r:.60} has no body")
    written = moment(event, "timestamp")
    if not body.get("id"):  # It is optional in a creation, and the envelope's is as stable.
        body = {**body, "id": event.get("id")}
    if subject == "trace":
        yield from _trace(body, written)
    elif subject == "score":
        yield from _score(body, None, written)
    elif subject == "observation" or subject.upper() in _TYPES:
        yield _observation({"type": subject.upper(), **body}, None, written)
    elif subject not in ("sdk", "dataset-run-item"):
        raise TraceError(f"{event.get('type')!r:.60} is not a type of Langfuse event")


def _trace(record: Record, written: float | None) -> Iterator[TraceSpan]:
    trace = identifier(record, "id")
    if trace is None:
        raise TraceError("a Langfuse trace has no id")
    start, latency = moment(record, "timestamp"), number(record.get("latency"))
    yield TraceSpan(
        source=SOURCE,
        trace=trace,
        id=f"trace:{trace}",
        kind="summary",
        name=text(record, "name"),
        start=start,
        end=start + latency if start and latency else None,
        written=written,
        inputs=decoded(record.get("input")),
        outputs=decoded(record.get("output")),
    )
    yield from _observations(record.get("observations"), trace)
    for score in objects(_without_ids(record.get("scores")), "scores"):
        yield from _score(score, trace, moment(score, *_UPDATED))


def _without_ids(value: object) -> object:
    """The API's list of traces gives only the ids of their observations and scores."""
    return [item for item in value if not isinstance(item, str)] if isinstance(value, list) else value


def _observations(value: object, trace: str | None) -> Iterator[TraceSpan]:
    for record in objects(_without_ids(value), "observations"):
        yield _observation(record, trace, moment(record, *_UPDATED))


def _observation(record: Record, trace: str | None, written: float | None) -> TraceSpan:
    name = identifier(record, "id")
    if name is None:
        raise TraceError(f"the Langfuse observation {text(record, 'name') or '(no name)'!r:.60} has no id")
    try:
        start, end = moment(record, "startTime", "start_time"), moment(record, "endTime", "end_time")
    except TraceError as error:
        raise TraceError(f"observation {name}: {error}") from None
    kind, failed = str(record.get("type")).upper(), record.get("level") == "ERROR"
    tool = {} if kind == "GENERATION" else _tool_fields(record)
    return TraceSpan(
        source=SOURCE,
        trace=identifier(record, *_TRACE_ID) or trace,
        id=name,
        parent=identifier(record, "parentObservationId", "parent_observation_id"),
        # Updates use the type SPAN for everything, so it must not overwrite a known kind.
        kind=tool.get("kind") or _KINDS.get(kind),
        name=tool.get("name") or text(record, "name"),
        call_id=tool.get("call_id"),
        start=start,
        end=start if kind == "EVENT" else end,
        written=written,
        inputs=tool.get("inputs") if record.get("input") is None else decoded(record["input"]),
        outputs=tool.get("outputs") if record.get("output") is None else decoded(record["output"]),
        error=(text(record, "statusMessage", "status_message") or "error") if failed else None,
    )


def _tool_fields(record: Record) -> Record:
    """What an observation's OpenTelemetry attributes, which Langfuse keeps in its metadata, say of a tool."""
    metadata = decoded(record.get("metadata"))
    if not isinstance(metadata, dict) or not isinstance(given := decoded(metadata.get("attributes")), dict):
        return {}
    fields = conventions.span_fields(text(record, "name"), given, ())
    return fields if fields["kind"] == "tool" else {}


def _score(record: Record, trace: str | None, written: float | None) -> Iterator[TraceSpan]:
    """Only numbers and booleans count: a category's value is its index. A session's score has no trace."""
    trace, name = identifier(record, *_TRACE_ID) or trace, text(record, "name")
    value = None if isinstance(record.get("value"), str) else number(record.get("value"))
    is_measure = first(record, "dataType", "data_type") in (None, "NUMERIC", "BOOLEAN")
    if trace and name and value is not None and is_measure:
        score = f"score:{identifier(record, 'id') or name}"
        yield TraceSpan(
            source=SOURCE, trace=trace, id=score, kind="score", written=written, scores={name: value}
        )
