"""Finding the answer, messages, retrieved context and token usage in any output.

`read` converts an output to JSON with `objects.snapshot`, and `read_json` then recognises its shape. A
*wrapper* is anything that holds an answer: a provider's response, an agent's run, a list of messages.
Wrappers can nest, so the readers below call `read_json` again on what they find inside.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pytest_potato_eval.errors import UnscorableError
from pytest_potato_eval.outputs import transcripts
from pytest_potato_eval.outputs.calls import ToolCall
from pytest_potato_eval.outputs.objects import KIND, UNREADABLE, json_or_text, snapshot
from pytest_potato_eval.outputs.steps import Said, Step
from pytest_potato_eval.outputs.thinking import has_thinking_mark, without_thinking
from pytest_potato_eval.outputs.trajectories import dspy_react_steps, read_steps
from pytest_potato_eval.outputs.transcripts import Message
from pytest_potato_eval.outputs.usage import Usage, model_in, usage_in
from pytest_potato_eval.text import as_text, one_line

ANSWER_KEYS = ("answer", "output", "response", "result", "text", "content")
"""The usual names of a field that holds the answer."""

CONTEXT_KEYS = ("retrieval_context", "retrieved_contexts", "contexts", "context")

_STATE_ANSWER_KEYS = (*ANSWER_KEYS, "final_answer", "final_output", "final_response", "reply", "generation")
_DSPY_THINKING = ("reasoning", "rationale", "trajectory", "termination_reason")


class NoAnswerError(UnscorableError):
    """The app ran and gave no answer. Built-in evaluators score that as a miss."""


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What an output holds.

    Attributes:
        data: The whole output in JSON types, as it is stored.
        content: The reply's text with any thinking in it, or else the structured value.
        is_wrapped: Whether the content was found inside a response, a run or a transcript.
        absence: Why the app gave no answer, or "". Such an output scores 0.
        doubt: Why the answer is ambiguous or unreadable, or "". Such an output is an error.
        fields: The named parts of a wrapper that a reference or a schema may mean in place of the answer.
        messages: The transcript, if there is one.
        trajectory: What to read the tool calls from.
        context: The retrieved passages, where the framework reports them.
        usage: What the output says that each of its model calls used, or all of them together.
    """

    data: Any
    content: Any = None
    is_wrapped: bool = False
    absence: str = ""
    doubt: str = ""
    fields: Mapping[str, Any] = field(default_factory=dict)
    messages: Sequence[Message] = ()
    trajectory: Any = None
    context: list[Any] | None = None
    usage: Sequence[Usage] = ()

    @property
    def has_answer(self) -> bool:
        return not (self.doubt or self.absence)

    def answer(self, *, with_thinking: bool = False) -> Any:
        """The reply's text or structured value. Raises if there is no answer or it is ambiguous."""
        if self.doubt:
            raise UnscorableError(self.doubt)
        if self.absence:
            raise NoAnswerError(f"there is no answer: {self.absence}.")
        return self.content if with_thinking else less_thinking(self.content)

    def turns(self) -> list[str]:
        """What the assistant said before its last message, turn by turn."""
        return list(map(less_thinking, transcripts.assistant_turns(self.messages[:-1])))

    @property
    def answer_tools(self) -> set[str]:
        """The names of the tools through which the model only handed over its structured answer."""
        return transcripts.answer_tools(self.messages)

    def steps(self) -> list[Step]:
        """The messages and tool calls in order, without the assistant's thinking."""
        return [
            Said(step.role, less_thinking(step.content))
            if isinstance(step, Said) and step.role == "assistant"
            else step
            for step in read_steps(self.trajectory)
        ]


def read(output: Any) -> Reading:
    """Read a live output, or the JSON that was stored for one. Both give the same reading."""
    reading = read_json(snapshot(output))
    # The calls can be read from the attributes of objects that have no stored form.
    if reading.trajectory is reading.data and not isinstance(output, str) and not reading.is_wrapped:
        return dataclasses.replace(reading, trajectory=output)
    return reading


def read_json(data: Any) -> Reading:
    """As `read`, for a value that is already in JSON types."""
    if isinstance(data, dict):
        reading = _read_mapping(data)
    elif isinstance(data, list):
        reading = _read_list(data)
    else:
        reading = None
    return reading or Reading(data=data, content=data, trajectory=data)


def extract_tool_calls(trajectory: Any) -> list[ToolCall]:
    """Return the tool calls in an output, in order.

    Args:
        trajectory: Any output that the tool evaluators read, such as chat messages or an agent's run.
    """
    reading = read_calls(trajectory)
    hidden = reading.answer_tools
    return [step for step in reading.steps() if isinstance(step, ToolCall) and step.name not in hidden]


def read_calls(output: Any) -> Reading:
    """Like `read`, but an object that cannot be converted to JSON is still searched for tool calls."""
    try:
        return read(output)
    except ValueError:
        return Reading(data=None, trajectory=output)


def less_thinking(value: Any) -> Any:
    """Remove a model's thinking from text. JSON text and other values are returned unchanged."""
    if type(value) is not str or not has_thinking_mark(value):
        return value
    is_json = json_or_text(value) is not value
    return value if is_json else without_thinking(value)


def _read_wrapper(data: Any, inner: Any, **found: Any) -> Reading:
    """Read the value `inner` that the wrapper `data` holds. `found` overrides fields of the reading."""
    reading = read_json(inner)
    absence = "the output is None" if inner is None else reading.absence
    known = {name: value for name, value in found.items() if value is not None}
    return dataclasses.replace(reading, **{"data": data, "is_wrapped": True, "absence": absence, **known})


def _read_list(data: list[Any]) -> Reading | None:
    if opaque := next((i for i in data if isinstance(i, dict) and i.get(KIND) == UNREADABLE), None):
        return Reading(data=data, doubt=_cannot_read(opaque), trajectory=data)
    if transcripts.is_blocks(data):
        return _read_transcript(data, [Message({"role": "assistant", "content": data})])
    if messages := transcripts.as_transcript(data):
        if len(messages) > 1 and all(message.fields.get("type") == "AIMessageChunk" for message in messages):
            messages = [Message({"role": "assistant", "content": [b for m in messages for b in m.blocks]})]
        return _read_transcript(data, messages)
    if data and all(isinstance(item, dict) and read_json(item).is_wrapped for item in data):
        doubt = "the output is a list of responses. Choose one with output_key, as in -1."
        return Reading(data=data, doubt=doubt, trajectory=data)
    return None


def _read_transcript(data: Any, messages: Sequence[Message]) -> Reading:
    last, content, absence = messages[-1], transcripts.handed_over(messages), ""
    if content is None:
        content = last.text
        if last.role != "assistant":
            absence = f"the messages end in one from the {last.role}"
        elif not content and last.calls_tools:
            absence = "the last message only calls tools"
    return Reading(
        data=data,
        content=content,
        is_wrapped=True,
        absence=absence,
        messages=messages,
        trajectory=data,
        usage=[usage for message in messages for usage in _usage(message.fields)],
    )


def _read_mapping(data: dict[str, Any]) -> Reading | None:
    if isinstance(kind := data.get(KIND), str) and kind in _STORED_OBJECTS:
        return _STORED_OBJECTS[kind](data)
    if "response" in data and isinstance(data.get("source_nodes"), list):  # LlamaIndex
        nodes = [node.get("node", node) if isinstance(node, dict) else node for node in data["source_nodes"]]
        passages = [node.get("text", node) if isinstance(node, dict) else node for node in nodes]
        return _read_wrapper(data, data["response"], fields=data, context=passages)
    reading = _read_response(data) or _read_state(data)
    if reading is None and (message := Message(data)).role:
        is_reply = message.role == "assistant" and (message.text or not message.calls_tools)
        reading = dataclasses.replace(_read_transcript(data, [message]), fields={} if is_reply else data)
    if reading is None and len(data) == 1 and (inner := read_json(*data.values())).is_wrapped:
        return dataclasses.replace(inner, data=data, fields=data)
    return reading


def _read_response(data: dict[str, Any]) -> Reading | None:
    """A provider's whole response."""
    if data.get("object") == "response" and isinstance(data.get("output"), list):
        key, messages = "output", list(map(Message, data["output"]))
    elif (found := _alternatives(data)) is not None:
        key, messages = found
    else:
        return None
    reading = _read_transcript(data, messages or [Message({"role": "assistant", "content": ""})])
    doubt = ""
    if data.get("error"):
        doubt = f"the response reports an error: {one_line(data['error'])}"
    elif key != "output" and len(messages) > 1:
        doubt = f"the response has {len(messages)} {key}. Choose one with output_key, as in {key}.0."
    return dataclasses.replace(
        reading,
        doubt=doubt,
        absence=reading.absence if messages else "the response is empty",
        fields={key: data.get(key)},
        trajectory=data if messages else [],
        usage=_usage(data),
    )


def _alternatives(data: dict[str, Any]) -> tuple[str, list[Message]] | None:
    """The choices of a chat completion, or the candidates of Gemini's response."""
    for key, inner in (("choices", "message"), ("candidates", "content")):
        items = data.get(key)
        if not isinstance(items, list) or not items or not all(isinstance(item, dict) for item in items):
            continue
        bodies = [item.get(inner) for item in items]
        if all(isinstance(body, dict) and body.keys() & {"role", "parts", "content"} for body in bodies):
            return key, [Message({"content": None, **body, "role": "assistant"}) for body in bodies]
        if data.get("object") == "text_completion":
            return key, [Message({"role": "assistant", "content": item.get("text")}) for item in items]
        if all(item.keys() & {"finish_reason", "finishReason"} for item in items) and not any(bodies):
            return key, []
    if data.get("object") == "chat.completion":
        return "choices", []
    return ("candidates", []) if data.keys() & {"prompt_feedback", "promptFeedback"} else None


def _read_state(data: dict[str, Any]) -> Reading | None:
    """A record that holds messages, such as a LangGraph state."""
    listed = [data["message"]] if "message" in data and "messages" not in data else data.get("messages")
    messages = transcripts.as_transcript(listed) or []
    if data.get("structured_response") is not None and isinstance(listed, list):
        usage = _read_transcript(data, messages).usage if messages else None
        return _read_wrapper(
            data, data["structured_response"], fields=data, messages=messages, trajectory=data, usage=usage
        )
    if data == {"messages": []}:
        return Reading(
            data=data, is_wrapped=True, absence="there are no messages", fields=data, trajectory=data
        )
    if not messages or (len(data) > 1 and all(message.role != "assistant" for message in messages)):
        return None
    reading = _read_transcript(data, messages)
    reply = as_text(less_thinking(reading.content)).strip() if reading.has_answer else None
    other_answers = [key for key in _STATE_ANSWER_KEYS if data.get(key) is not None]
    other_answers = [key for key in other_answers if as_text(less_thinking(data[key])).strip() != reply]
    doubt = ""
    if other_answers:
        doubt = f"the output has both messages and {other_answers[0]}: choose one with output_key."
    return dataclasses.replace(reading, doubt=doubt, fields=data, usage=_usage(data) or reading.usage)


def _read_run(data: dict[str, Any], answer_key: str, messages_key: str) -> Reading:
    """An agent's run. The messages that it was given as history are not its own calls."""
    own = data[messages_key]
    messages = list(map(Message, [*data["history"], *own]))
    answer = data.get(answer_key, own)
    fields = {answer_key: answer}
    models = {model_in(message) for message in own if isinstance(message, dict)} - {""}
    usage = _usage({"usage": data.get("usage"), "model": models.pop() if len(models) == 1 else ""})
    return _read_wrapper(data, answer, fields=fields, messages=messages, trajectory=own, usage=usage or None)


def _read_prediction(data: dict[str, Any]) -> Reading:
    fields = {name: value for name, value in data.items() if name not in (KIND, "__usage__")}
    is_react = "termination_reason" in fields
    working = (*_DSPY_THINKING, *CONTEXT_KEYS, *(["history"] if is_react else []))
    answers = {name: value for name, value in fields.items() if name not in working}
    context = next((fields[key] for key in (*CONTEXT_KEYS, "passages") if key in fields), None)
    if len(answers) > 1:
        answers.pop("passages", None)
    return _read_wrapper(
        data,
        next(iter(answers.values()), None) if len(answers) <= 1 else answers,
        fields=fields,
        trajectory=dspy_react_steps(fields, is_react),
        context=context if isinstance(context, list | None) else [context],
        usage=_usage({"usage": data.get("__usage__")}),
    )


def _read_http(data: dict[str, Any]) -> Reading:
    status = data["status_code"]
    doubt = f"the response has the status {status}: {one_line(data['body'])}" if status >= 300 else None
    return _read_wrapper(data, data["body"], doubt=doubt)


def _read_process(data: dict[str, Any]) -> Reading:
    doubt = None
    if data["returncode"]:
        doubt = f"the process exited with {data['returncode']}: {one_line(data.get('stderr') or '')}"
    elif data["stdout"] is None:
        doubt = "the output is a CompletedProcess with no stdout. Run it with capture_output=True."
    return _read_wrapper(data, data["stdout"], doubt=doubt)


def _cannot_read(data: dict[str, Any]) -> str:
    return (
        f"cannot read an output of the type {one_line(data.get('type'))}. Return its answer as text, JSON "
        "or messages, or score it with an evaluator of your own, which gets the object itself."
    )


def _usage(data: Mapping[str, Any]) -> list[Usage]:
    return [usage] if (usage := usage_in(data)) else []


_STORED_OBJECTS: dict[str, Callable[[dict[str, Any]], Reading]] = {
    UNREADABLE: lambda data: Reading(data=data, doubt=_cannot_read(data), trajectory=data),
    "pydantic_ai.run": lambda data: _read_run(data, "output", "messages"),
    "openai_agents.run": lambda data: _read_run(data, "final_output", "new_items"),
    "langgraph.output": lambda data: _read_wrapper(data, data["value"]),
    "dspy.prediction": _read_prediction,
    "http.response": _read_http,
    "process": _read_process,
}
