"""Rows of well-known formats that keep the question and its answer in one field, taken apart."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

from pytest_potato_eval.datasets import cells
from pytest_potato_eval.datasets.columns import has_inputs, has_reference
from pytest_potato_eval.files.shape import ShapeError
from pytest_potato_eval.files.tables import column_key
from pytest_potato_eval.text import one_line

FileRow = dict[str, Any]

CONVERSATION_COLUMNS = ("messages", "conversations", "conversation", "turns")
_MARKS = {*CONVERSATION_COLUMNS, "paragraphs", "answers", "conversationscenario"}
_ALL_ROLES = ("system", "developer", "user", "assistant", "tool", "function", "function_call", "observation")
_ROLES = {"human": "user", **dict.fromkeys(("gpt", "chatgpt", "bard", "bing", "model", "ai"), "assistant")}


@functools.lru_cache
def may_need_unpacking(columns: tuple[str, ...]) -> bool:
    return not _MARKS.isdisjoint(map(column_key, columns))


def unpack(row: FileRow) -> Iterator[FileRow]:
    """The row as one row for each example, with `inputs` apart from the reference. Others pass unchanged."""
    answers = cells.literal(row.get("answers"))
    if isinstance(answers, dict) and {"text", "answer_start"} <= answers.keys() and "context" in row:
        yield _squad_question(row, _listed(answers, "text"))
    elif has_inputs(list(row)):
        yield row
    elif "paragraphs" in row:
        for paragraph in _objects(row, "paragraphs"):
            shared = {**_without(row, "paragraphs"), **_without(paragraph, "qas")}
            for asked in _objects(paragraph, "qas"):
                texts = [answer.get("text") for answer in _objects(asked, "answers")]
                yield _squad_question({**shared, **asked}, texts)
    elif isinstance(scenario := _get(row, "conversation_scenario"), dict):
        script = {"turns": [_get(scenario, "starting_prompt")], "goal": _get(scenario, "conversation_plan")}
        yield {**_with_id(_without(row, "conversation_scenario"), "eval_id"), "inputs": script}
    else:
        yield _conversation(row)


def _squad_question(row: FileRow, answers: list[Any]) -> FileRow:
    if not all(isinstance(text, str) for text in (row.get("question"), row.get("context"), *answers)):
        raise ShapeError("a SQuAD question needs text as its question, its context and each answer")
    texts = list(dict.fromkeys(answers)) or [""]  # SQuAD 2.0 expects no answer to an impossible question.
    return {
        **_without(row, "question", "context", "answers"),
        "inputs": {"question": row["question"], "context": row["context"]},
        "reference_outputs": texts[0] if len(texts) == 1 else {"any_of": texts},
    }


def _conversation(row: FileRow) -> FileRow:
    found = [name for name in CONVERSATION_COLUMNS if isinstance(cells.literal(_get(row, name)), list)]
    if len(found) != 1:
        return row
    items, rest = cells.literal(_get(row, found[0])), _without(row, found[0])
    if not items:
        raise ShapeError(f"{found[0]} is empty")
    if all(isinstance(item, str) for item in items) and found == ["turns"]:
        if "reference" in rest:
            rest["reference"] = cells.literal(rest["reference"])
        return {**_with_id(rest, "question_id"), "inputs": items}
    if all(_get(item, "user_content") for item in items):
        turns = [_text(_get(item, "user_content")) for item in items]
        return {**_with_id(rest, "eval_id"), "inputs": turns, "reference_outputs": list(map(_expects, items))}
    return _chat(rest, items)


def _chat(row: FileRow, items: list[Any]) -> FileRow:
    messages = list(map(_message, items))
    if "from" in items[-1] and any(message["role"] == "assistant" for message in messages):
        while messages[-1]["role"] == "user" and not has_reference(list(row)):  # A log that was cut short.
            messages.pop()
    asked = len(messages)
    while asked and messages[asked - 1]["role"] in ("assistant", "function_call"):
        asked -= 1
    inputs, reply = messages[:asked], messages[asked:]
    if not inputs:
        raise ShapeError("no message comes before the assistant's")
    if isinstance(row.get("system"), str) and row["system"].strip():
        inputs.insert(0, {"role": "system", "content": row["system"]})
    tools = {key: cells.literal(row[key]) for key in ("tools", "functions") if row.get(key)}
    unpacked = {**_without(row, *tools), "inputs": {"messages": inputs, **tools} if tools else inputs}
    if reply:
        first = reply[0]
        calls = first.get("tool_calls") or first.get("function_call")
        is_text = len(reply) == 1 and isinstance(first.get("content"), str) and not calls
        field = "outputs" if has_reference(list(row)) else "reference_outputs"
        if field in row:
            raise ShapeError(f"both {field} and the assistant's last message hold an output; remove one")
        unpacked[field] = first["content"] if is_text else reply
    return unpacked


def _message(item: Any) -> FileRow:
    role = item.get("role", item.get("from")) if isinstance(item, dict) else None
    if not isinstance(role, str):
        raise ShapeError(
            f"a message needs `role` or `from`, and this has neither: {one_line(item, 60)}. "
            "To read the list as it is, import with --input COLUMN"
        )
    role = role.strip().lower()
    role = _ROLES.get(role, role)
    if role not in _ALL_ROLES:
        raise ShapeError(f"cannot tell whether {role!r} is the user or the assistant; use one of those roles")
    content = {"content": item["value"]} if "value" in item else {}
    return {**_without(item, "from", "value"), "role": role, **content}


def _expects(turn: FileRow) -> FileRow | None:
    """What one turn of a Google ADK eval case expects."""
    expected: FileRow = {}
    if reply := _get(turn, "final_response"):
        expected["answer"] = _text(reply)
    if (steps := _get(turn, "intermediate_data")) is not None:
        events = (_get(event, "content") for event in _objects(steps, "invocation_events"))
        parts = [part for content in events if content for part in _objects(content, "parts")]
        calls = [*_objects(steps, "tool_uses"), *filter(None, (_get(p, "function_call") for p in parts))]
        expected["tool_calls"] = [{"name": _get(c, "name"), "args": _get(c, "args") or {}} for c in calls]
    return expected or None


def _text(content: Any) -> str:
    if isinstance(content, str):
        return content
    parts = [part for part in _objects(content, "parts") if not part.get("thought")]
    if not all(isinstance(part.get("text"), str) for part in parts):
        raise ShapeError("a turn has a part that is not text, and only text can be read")
    return "\n".join(part["text"] for part in parts)


def _get(record: Any, name: str) -> Any:
    """A field in any spelling, since ADK writes both `eval_id` and `evalId`."""
    items = record.items() if isinstance(record, dict) else ()
    return next((value for key, value in items if column_key(key) == column_key(name)), None)


def _listed(record: Any, name: str) -> list[Any]:
    found = _get(record, name) or []
    if not isinstance(record, dict) or not isinstance(found, list):
        raise ShapeError(f"expected an object with a list under {name!r}, not {one_line(record, 60)}")
    return found


def _objects(record: Any, name: str) -> list[FileRow]:
    if not all(isinstance(item, dict) for item in _listed(record, name)):
        raise ShapeError(f"each item of {name!r} must be an object")
    return _listed(record, name)


def _without(row: FileRow, *names: str) -> FileRow:
    dropped = set(map(column_key, names))
    return {key: value for key, value in row.items() if column_key(key) not in dropped}


def _with_id(row: FileRow, name: str) -> FileRow:
    return row if _get(row, "id") is not None or _get(row, name) is None else {"id": _get(row, name), **row}
