"""The spans of a trace, as the messages of one run.

A call is usually on record twice: the model asks for it, and a span runs it. Either may be missing.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

from pytest_potato_eval.curation.traces.chat_messages import (
    Message,
    call_json,
    messages_in,
    model_reply,
    result_message,
)
from pytest_potato_eval.curation.traces.spans import TraceError, TraceSpan, decoded
from pytest_potato_eval.outputs.calls import ToolCall

_SPAN_PREFIX = re.compile(r"^(?:execute_tool|running tool:|tool:) +", re.IGNORECASE)


def from_spans(spans: Sequence[TraceSpan]) -> list[Message]:
    """What models said and tools did, from spans in the order that they started."""
    run = _Run({span.id: span for span in spans})
    for span in spans:
        try:
            if span.kind == "llm":
                run.add_model_call(span)
            elif span.kind == "tool" or _returns_tool_message(span):
                run.add_tool_call(span)
        except TraceError as error:
            raise TraceError(f"span {span.id}: {error}") from None
    return run.messages()


def lenient_messages(payload: Any) -> list[Message] | None:
    """Like `messages_in`, but None instead of an error, for payloads that may only resemble messages."""
    try:
        return messages_in(payload)
    except TraceError:
        return None


def calls_of(messages: Iterable[Message]) -> list[dict[str, Any]]:
    return [call for message in messages for call in message.get("tool_calls", ())]


def with_call_ids(messages: Sequence[Message]) -> list[Message]:
    """With an id on every call and result. A result that has none answers the oldest open call."""
    numbered: list[Message] = []
    waiting: list[str] = []
    count = 0
    for message in messages:
        if calls := message.get("tool_calls"):
            calls = [{**call, "id": call["id"] or f"call_{n}"} for n, call in enumerate(calls, count + 1)]
            count += len(calls)
            message, waiting = {**message, "tool_calls": calls}, [call["id"] for call in calls]
        elif message["role"] == "tool":
            answered = message["tool_call_id"] or next(iter(waiting), None)
            message, waiting = {**message, "tool_call_id": answered}, [i for i in waiting if i != answered]
        numbered.append(message)
    return numbered


class _Run:
    def __init__(self, spans: dict[str, TraceSpan]) -> None:
        self._spans = spans
        self._said: list[Message] = []
        self._open: list[dict[str, Any]] = []  # Calls that a model asked for and nothing has answered.
        self._results: dict[int, Any] = {}  # By the identity of the call.
        self._replies: list[tuple[TraceSpan, list[Message]]] = []

    def messages(self) -> list[Message]:
        """Each result follows its call at once, even where a sub-agent's steps came between."""
        messages = []
        for message in self._said:
            messages.append(message)
            calls = (call for call in message.get("tool_calls", ()) if id(call) in self._results)
            messages.extend(result_message(self._results[id(call)], call["id"]) for call in calls)
        return messages

    def add_model_call(self, span: TraceSpan) -> None:
        self._take_results(lenient_messages(span.inputs) or [] if self._open else [])
        reply = model_reply(span.outputs)
        # Two instrumentations, such as LangChain's and OpenAI's, may each record one call.
        self._replies = [(other, said) for other, said in self._replies if _overlap(other, span)]
        if not any(_same_reply(said, reply) for _, said in self._replies):
            self._replies.append((span, reply))
            self._said.extend(message for message in reply if message["role"] == "assistant")
            self._open.extend(calls_of(reply))
            self._take_results(reply)

    def add_tool_call(self, span: TraceSpan) -> None:
        result, call_id = _result(span)
        made = call_json(_tool_call(span), span.call_id or call_id)
        parent = self._spans.get(span.parent or "")
        if parent and parent.kind == "tool" and _tool_call(parent) == _tool_call(span):
            return  # A wrapper and what it wraps.
        if call := self._requested(made):
            self._open = [other for other in self._open if other is not call]
        else:
            call = made
            self._said.append({"role": "assistant", "content": "", "tool_calls": [call]})
        if result is not None or span.error:
            self._results[id(call)] = span.error if result is None else result

    def _requested(self, made: dict[str, Any]) -> dict[str, Any] | None:
        """The model's request for a call: by its id, else its name and arguments, else its name."""
        name = made["function"]["name"]
        named = [call for call in self._open if call["function"]["name"] == name]
        # A span's name may have a prefix, as in "tool.search" or "Calling search".
        named = named or [c for c in self._open if c["function"]["name"] == re.split("[ .:]", name)[-1]]
        unnumbered = [call for call in named if not (call["id"] and made["id"])]
        same_id = [call for call in self._open if call["id"] and call["id"] == made["id"]]
        alike = [call for call in named if _arguments(call) == _arguments(made)]
        return next(iter(same_id or alike or unnumbered), None)

    def _take_results(self, messages: Sequence[Message]) -> None:
        """Where tools have no spans, their results show in what the model was sent next."""
        results = {
            m["tool_call_id"]: m["content"] for m in messages if m["role"] == "tool" and m["tool_call_id"]
        }
        self._results |= {id(call): results[call["id"]] for call in self._open if call["id"] in results}
        self._open = [call for call in self._open if call["id"] not in results]


def _overlap(earlier: TraceSpan, later: TraceSpan) -> bool:
    return later.parent == earlier.id or (later.start or 0) < (earlier.end or 0)


def _same_reply(one: list[Message], other: list[Message]) -> bool:
    calls, others = calls_of(one), calls_of(other)
    return (
        [message["content"] for message in one] == [message["content"] for message in other]
        and len(calls) == len(others)
        and all(
            _alike(a, b) and len({a["id"], b["id"]} - {None}) < 2 for a, b in zip(calls, others, strict=True)
        )
    )


def _alike(one: dict[str, Any], other: dict[str, Any]) -> bool:
    return bool(one["function"]["name"] == other["function"]["name"] and _arguments(one) == _arguments(other))


def _arguments(call: dict[str, Any]) -> Any:
    return decoded(call["function"]["arguments"])


def _returns_tool_message(span: TraceSpan) -> bool:
    """Langfuse's LangChain handler once recorded tools as plain spans. Their output gives them away."""
    outputs = span.outputs
    return isinstance(outputs, dict) and outputs.get("type") == "tool" and outputs.get("name") == span.name


def _result(span: TraceSpan) -> tuple[Any, str | None]:
    """A tool's result without its framework's wrapping, and the id of the call if the wrapping has it."""
    outputs = span.outputs
    if isinstance(outputs, dict) and list(outputs) == ["output"]:
        outputs = outputs["output"]
    messages = lenient_messages(outputs) or []
    if len(messages) == 1 and messages[0]["role"] == "tool":
        return messages[0]["content"], messages[0]["tool_call_id"]
    return outputs, None


def _tool_call(span: TraceSpan) -> ToolCall:
    name, args = _SPAN_PREFIX.sub("", span.name or "(unnamed)"), span.inputs
    if isinstance(args, dict) and list(args) == ["input"]:  # LangChain's, around the text of the arguments.
        inner = decoded(args["input"])
        args = inner if isinstance(inner, dict) or str(inner).lstrip().startswith("{") else args
    if isinstance(args, dict) and args.keys() == {"args", "kwargs"}:  # A decorated function's.
        given, named = args["args"], args["kwargs"]
        if isinstance(given, list) and isinstance(named, dict):
            args = {**{f"arg{index}": value for index, value in enumerate(given)}, **named}
    if isinstance(args, str) and args.lstrip().startswith("{"):
        return ToolCall(name, {}, args)  # Cut short, or a repr of more than literals.
    return ToolCall(name, args if isinstance(args, dict) else {} if args in (None, "") else {"input": args})
