"""Files and request bodies as spans, whichever format each record is in."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import Any

from pytest_potato_eval.curation.traces import langfuse, langsmith, logs, otel
from pytest_potato_eval.curation.traces.chat_messages import Message, messages_in
from pytest_potato_eval.curation.traces.spans import Record, TraceError, TraceSpan
from pytest_potato_eval.curation.traces.spans import text as text_of
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.files.decoding import read_text
from pytest_potato_eval.files.jsonrows import json_items, jsonl_items
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.text import one_line

Lines = Iterable[tuple[int, Any]]

_VENDORS = (langsmith, langfuse, otel)
# An API's page of results keeps them under one of these.
_LIST_KEYS = ("data", "traces")
_SURE_SIGNS = {"run_type", "dotted_order", "resourceSpans", "parentObservationId"}


def read_file(path: str | os.PathLike[str], *, encoding: str | None = None) -> list[TraceSpan]:
    if not (spans := read_spans(read_text(path, encoding=encoding), str(path))):
        raise PotatoEvalError(f"{path} holds no traces.")
    return spans


def read_spans(text: str, source: str, vendor: str | None = None) -> list[TraceSpan]:
    """All the spans in JSON or JSON Lines, or an error that names the first bad record.

    `vendor` is whose format to assume where a record does not show its own.
    """
    assumed = next((reader for reader in _VENDORS if vendor == reader.SOURCE), None)
    spans: list[TraceSpan] = []
    for line, record in _conversations(list(_records(text, source)), source):
        try:
            spans.extend(_reader(record, assumed).read(record))
        except TraceError as error:
            raise PotatoEvalError(f"{source}, line {line}: {error}.") from None
    return spans


def is_vendor_export(path: str | os.PathLike[str], *, encoding: str | None = None) -> bool:
    """Whether a file plainly holds a vendor's traces. A message log could as well be a file of examples."""
    try:
        _, record = next(_records(read_text(path, encoding=encoding), str(path)))
        if record.keys() & _SURE_SIGNS:
            return True
        return any(reader.recognises(record) and any(reader.read(record)) for reader in _VENDORS)
    except (PotatoEvalError, StopIteration):
        return False


def _records(text: str, source: str) -> Iterator[tuple[int, Record]]:
    # JSON Lines may hold a list on each line, which the reader of whole documents would refuse.
    head, _, rest = text.strip().partition("\n")
    if head.startswith("[") and head.rstrip().endswith("]") and rest:
        items: Lines = jsonl_items(text, source)
    else:
        items = json_items(text.replace("\n\ufeff", "\n"), source, _LIST_KEYS)
    for line, item in items:
        if isinstance(item, dict) and item.keys() <= {"data", "meta"} and isinstance(item.get("data"), list):
            item = item["data"]  # One page of several.
        if isinstance(item, list) and all(isinstance(inner, dict) for inner in item):
            is_log = item and not any(reader.recognises(item[0]) for reader in (*_VENDORS, logs))
            yield from [(line, {"messages": item})] if is_log else ((line, inner) for inner in item)
        elif isinstance(item, dict):
            yield line, item
        else:
            raise PotatoEvalError(
                f"{source}, line {line}: a trace must be an object, not {one_line(item, 60)}."
            )


def _reader(record: Record, assumed: ModuleType | None) -> ModuleType:
    # A log may carry the id of the span that it was written in.
    readers = (logs, *_VENDORS) if "messages" in record else (*_VENDORS, logs)
    if found := next((reader for reader in readers if reader.recognises(record)), assumed):
        return found
    raise TraceError(
        "this is not a LangSmith run, a Langfuse trace, an OpenTelemetry span or a log with `messages` "
        f"or `task_description`. Its fields are {one_line(', '.join(record), 120) or '(none)'}"
    )


def _conversations(records: list[tuple[int, Record]], source: str) -> Lines:
    """Merge records that are parts of the same conversation, and pass the others through."""
    if not records or any(reader.recognises(records[0][1]) for reader in _VENDORS):
        return records
    if all(logs.is_exchange(record) for _, record in records):
        return _last_exchanges(records, source)
    opening = records[0][1]
    if logs.recognises(opening) or not _is_message(opening):
        return records
    threads: dict[str | None, tuple[int, dict[str, Any]]] = {}
    for line, message in records:
        thread = text_of(message, "conversation_id", "session_id", "thread_id", "trace_id")
        threads.setdefault(thread, (line, {"id": thread, "messages": []}))[1]["messages"].append(message)
    return threads.values()


def _is_message(record: Record) -> bool:
    try:
        return messages_in([record]) is not None and not record.keys() & {"input", "message"}
    except TraceError:
        return True


def _last_exchanges(records: list[tuple[int, Record]], source: str) -> Lines:
    """Each request repeats the conversation so far, so one that a later request continues adds nothing."""
    kept: dict[str, tuple[int, Record]] = {}
    for line, record in records:
        try:
            turns = [_gist(message) for message in logs.conversation(record)]
        except TraceError as error:
            raise PotatoEvalError(f"{source}, line {line}: {error}.") from None
        key = ""
        for turn in turns:
            kept.pop(key, None)
            key = digest([key, turn])
        kept[key] = line, record
    return kept.values()


def _gist(message: Message) -> Any:
    """The parts of a message that are unchanged when a client sends it back in its next request."""
    calls = [call["function"] for call in message.get("tool_calls", ())]
    return calls or [message["role"], message["content"]]
