"""Plain logs, with one run in a record: a conversation, or a task and its steps."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from pytest_potato_eval.curation.traces.chat_messages import (
    LIST_KEYS,
    Message,
    call_json,
    messages_in,
    model_reply,
    result_message,
)
from pytest_potato_eval.curation.traces.spans import (
    Record,
    TraceError,
    TraceSpan,
    decoded,
    first,
    identifier,
    mapping,
    moment,
    number,
    text,
)
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.outputs.calls import ToolCall
from pytest_potato_eval.outputs.steps import HINTS_AT_CALLS
from pytest_potato_eval.text import as_text, one_line

SOURCE = "messages"
TASK_SOURCE = "webhook"
_FAILED = ("error", "errored", "failed", "failure", "timeout")
_VERSION = ("agentVersion", "agent_version")
# The keys under which a step may hold each of its parts.
_TOOL = ("tool", "tool_name", "action_type", "action", "name")
_ARGUMENTS = ("args", "arguments", "tool_input", "action_input", "input", "params")
_RESULT = ("observation", "result", "output")
_WORDS = ("thought", "content", "text")
_NOT_ARGUMENTS = {*_TOOL, *_RESULT, "thought", "type", "id", "step", "step_index", "timestamp", "status"}


def recognises(record: Record) -> bool:
    return any(key in record for key in LIST_KEYS) or is_exchange(record) or _is_task(record)


def _is_task(record: Record) -> bool:
    is_conversation = any(key in record for key in LIST_KEYS) or is_exchange(record)
    return not is_conversation and ("task_description" in record or {"task", "steps"} <= record.keys())


def is_exchange(record: Record) -> bool:
    return isinstance(record.get("request"), dict) and "response" in record


def read(record: Record) -> Iterator[TraceSpan]:
    messages = conversation(record)
    start = moment(record, "start_time", "timestamp", "created_at")
    trace = identifier(record, "id", "trace_id", "conversation_id") or f"log-{digest([messages, start])}"
    end, latency = moment(record, "end_time"), number(record.get("latency"))
    if latency is None and (milliseconds := number(first(record, "latency_ms", "duration_ms"))) is not None:
        latency = milliseconds / 1000
    scores = {
        **{key: record.get(key) for key in ("score", "reward")},
        **mapping(record.get("scores"), "scores"),
    }
    metadata = record["metadata"] if isinstance(record.get("metadata"), dict) else {}
    status = str(record.get("status")).strip().lower()
    yield TraceSpan(
        source=TASK_SOURCE if _is_task(record) else SOURCE,
        trace=trace,
        id=f"log:{digest(messages)}",
        kind="log",
        name=text(record, "name"),
        start=start or (0 if latency is not None else None),
        end=end if latency is None else (start or 0) + latency,
        inputs=first(record, "inputs", "task", "task_description"),
        outputs=messages,
        error=text(record, "error") if record.get("error") else status if status in _FAILED else None,
        agent_version=text(record, *_VERSION) or text(metadata, *_VERSION),
        scores={name: found for name, value in scores.items() if (found := number(value)) is not None}
        or None,
    )


def conversation(record: Record) -> list[Message]:
    """The messages, and the reply if it is logged beside them."""
    if is_exchange(record):
        request = record["request"]
        is_prompt = isinstance(request.get("input"), str)
        messages = _messages([["user", request["input"]]] if is_prompt else request, "request")
    elif _is_task(record):
        steps = decoded(record.get("steps")) or []
        if (task := text(record, "task_description", "task")) is None or not isinstance(steps, list):
            raise TraceError("a task needs text in task_description, and a list in steps")
        messages = [{"role": "user", "content": task}, *(said for step in steps for said in _step(step))]
        if messages[1:2] == messages[:1]:  # The steps may begin with the task.
            del messages[0]
    else:
        key = next(key for key in LIST_KEYS if key in record)
        messages = _messages(decoded(record[key]), key)
    reply = first(record, "response", "completion", "output")
    last = messages[-1]
    is_logged = last["content"] == reply if _is_task(record) else not is_exchange(record)
    if reply is None or (last["role"] == "assistant" and is_logged):
        return messages
    return messages + model_reply(reply)


def _step(step: Any) -> list[Message]:
    """One step of a task, which is a message, some text, or an action with its thought and its result."""
    if isinstance(step, str):
        return [{"role": "assistant", "content": step}]
    step = mapping(step, "a step")
    kind = str(step.get("type", "action")).lower()
    if step.keys() & {"role", "speaker"} or kind in ("human", "user", "ai", "assistant"):
        return _messages([step], "a step")
    name = first(step, *_TOOL) if re.search("tool|action|function", kind) else first(step, *_TOOL[:-1])
    result = first(step, *_RESULT)
    if kind in ("observation", "tool_result"):
        return [result_message(first(step, *_RESULT, *_WORDS), None)]
    if isinstance(name, str):
        rest = {key: value for key, value in step.items() if key not in _NOT_ARGUMENTS}
        given = next((decoded(step[key]) for key in _ARGUMENTS if step.get(key) is not None), rest)
        call = call_json(ToolCall(name, given if isinstance(given, dict) else {"input": given}), None)
        asked = {"role": "assistant", "content": text(step, "thought") or "", "tool_calls": [call]}
        return [asked] if result is None else [asked, result_message(result, None)]
    words = first(step, *_WORDS, *_RESULT)
    if words is None or any(HINTS_AT_CALLS.search(key) for key in (*step, str(step.get("type")))):
        raise TraceError(
            f"a step needs a tool's name in `tool`, or its text in `content`: {one_line(step, 80)}"
        )
    return [{"role": "assistant", "content": as_text(words)}]


def _messages(payload: Any, what: str) -> list[Message]:
    if not (messages := messages_in(payload)):
        raise TraceError(f"{what} holds no messages that can be read: {one_line(payload, 80)}")
    return messages
