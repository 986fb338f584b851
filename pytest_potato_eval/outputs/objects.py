"""Turning an app's output into JSON that is safe to store and is all that built-in evaluators look at.

Frameworks are recognised by the names of their classes, so none is imported. Of a framework's object only the
answer, the messages and the usage are kept, under the framework's own field names, so that an `output_key`
finds the same value in the live object and in the stored one.
"""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import enum
import functools
import io
import json
import math
import re
import types
from collections.abc import Callable, Mapping, MappingView, Sequence, Set
from typing import Any

from pytest_potato_eval.jsonvalues import MAX_DEPTH
from pytest_potato_eval.outputs.spellings import TYPES_WITH_SPELLINGS, Spelled

KIND = "__object__"
"""The key that marks a mapping as the stored form of an object, and says of which kind."""

UNREADABLE = "unreadable"

# These hold settings, credentials or connections. Nothing inside them is an answer.
_NEVER_STORED = {
    *("agents.AgentBase", "agents.ModelSettings", "agents.RunConfig", "agents.RunContextWrapper"),
    *("agents.RunState", "pydantic_ai.AbstractAgent", "pydantic_ai.Model", "pydantic_ai.RunContext"),
    *("langchain_core.Runnable", "langgraph.Runtime", "llama_index.BaseLLM", "llama_index.BaseEmbedding"),
    *("dspy.BaseLM", "dspy.BaseModule", "google.HttpOptions", "google.HttpResponse"),
    *("httpx.Headers", "httpx2.Headers", "httpx.Cookies", "httpx2.Cookies"),
    *("requests.CaseInsensitiveDict", "requests.RequestsCookieJar"),
    *("pydantic_settings.BaseSettings", "os._Environ"),
}
_PYDANTIC_AI_PART_FIELDS = ("part_kind", "content", "tool_name", "args", "tool_call_id", "tool_kind")
_PYDANTIC_AI_SETTINGS_PARTS = ("instruction", "capability", "model-settings", "tool-availability")
_DEFAULT_REPR = re.compile(r"<[\w.<>]+ object .*at 0x[0-9a-fA-F]+>")
_STDERR_KEPT = 2000


@functools.lru_cache(maxsize=1024)
def lineage(cls: type) -> tuple[str, ...]:
    """The names of a class and its bases as `package.Name`, which survives a move between modules."""
    return tuple(f"{str(base.__module__).partition('.')[0]}.{base.__name__}" for base in cls.__mro__)


def is_a(value: Any, *names: str) -> bool:
    """Whether the value is an instance of a class named as `package.Name`. The package is not imported."""
    return not set(names).isdisjoint(lineage(type(value)))  # type: ignore[arg-type]


def type_name(value: Any) -> str:
    return lineage(type(value))[0].removeprefix("builtins.")  # type: ignore[arg-type]


def is_framework(value: Any) -> bool:
    """Whether the value is a framework's object, of which only a part or nothing is stored."""
    return _converter_for(type(value)) is not _convert_data  # type: ignore[arg-type]


def unreadable(name: str) -> dict[str, Any]:
    """What is stored in place of an object of this type, which has no readable form."""
    return {KIND: UNREADABLE, "type": name}


def json_or_text(text: str | bytes) -> Any:
    """The value of JSON text, or else the text itself."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text


def snapshot(value: Any, _depth: int = 0) -> Any:
    """A copy of an output in JSON types."""
    kind: type = type(value)
    if value is None or kind is str or kind is bool or kind is int or kind is Spelled:
        return value
    if _depth > MAX_DEPTH:
        raise ValueError(f"the value holds itself or is nested more than {MAX_DEPTH} deep")
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else str(float(value))
    if kind is dict:
        return {_key(key): snapshot(item, _depth + 1) for key, item in value.items()}
    if kind is list or kind is tuple:
        return [snapshot(item, _depth + 1) for item in value]
    return snapshot(_converter_for(kind)(value), _depth + 1)


def _key(key: Any) -> str:
    return key if type(key) is str else "".join(str(key.value if isinstance(key, enum.Enum) else key))


@functools.lru_cache(maxsize=1024)
def _converter_for(cls: type) -> Callable[[Any], Any]:
    """The function that converts an object of this class one step closer to JSON."""
    names = lineage(cls)
    if not _NEVER_STORED.isdisjoint(names):
        return lambda value: unreadable(type_name(value))
    return next((_FRAMEWORKS[name] for name in names if name in _FRAMEWORKS), _convert_data)


def _convert_data(value: Any) -> Any:
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, str | int):  # A subclass.
        return "".join(value) if isinstance(value, str) else int(value)
    if isinstance(value, bytes | bytearray | memoryview):
        return _decoded(bytes(value))
    if isinstance(value, TYPES_WITH_SPELLINGS):
        return Spelled.of(value)
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, list | tuple | range | collections.deque | MappingView):
        return list(value)  # type: ignore[arg-type]
    if isinstance(value, io.StringIO | io.BytesIO):
        return value.getvalue()
    return _convert_record(value)


def _convert_record(value: Any) -> Any:
    cls = type(value)
    if callable(getattr(cls, "model_dump", None)):
        return _model_fields(value)
    if dataclasses.is_dataclass(cls):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    for method in ("to_dict", "tolist"):
        if callable(getattr(cls, method, None)):
            return getattr(value, method)()
    if hasattr(cls, "__attrs_attrs__"):
        return {field.name: getattr(value, field.name) for field in cls.__attrs_attrs__}
    if isinstance(value, types.SimpleNamespace):
        return vars(value)
    # A class that defines `__str__` has said what its text is. A `__repr__` describes the wrapper.
    has_text = isinstance(value, complex) or cls.__str__ not in (object.__str__, cls.__repr__)
    if has_text and not _DEFAULT_REPR.fullmatch(text := str(value)):
        return text
    return unreadable(type_name(value))


def _decoded(data: bytes) -> Any:
    try:
        return data.decode("utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    except UnicodeDecodeError:
        return unreadable("bytes (not UTF-8 text)")


def _model_fields(model: Any) -> Any:
    """A pydantic model as its own JSON. A framework's object inside it is still cut down to its answer."""
    if not is_a(model, "pydantic.BaseModel") or not hasattr(model, "__pydantic_serializer__"):
        return model.model_dump()
    fields = model.model_dump(warnings=False)
    try:
        fields = _with_spellings(fields, model.model_dump(mode="json", warnings=False))
    except (TypeError, ValueError):  # It holds something that pydantic cannot write as JSON.
        fields = _with_spellings(fields, fields)
    if isinstance(fields, dict):
        fields.update({name: item for name, item in model if name in fields and _holds_framework(item)})
    return fields


def _with_spellings(python: Any, written: Any) -> Any:
    """pydantic's JSON, in which each time or decimal remembers the value that it stands for."""
    if isinstance(python, dict) and isinstance(written, dict) and len(python) == len(written):
        return dict(zip(written, map(_with_spellings, python.values(), written.values()), strict=True))
    if isinstance(python, list | tuple) and isinstance(written, list) and len(python) == len(written):
        return list(map(_with_spellings, python, written))
    if isinstance(python, TYPES_WITH_SPELLINGS) and isinstance(written, str):
        return Spelled(written, python)
    return written


def _holds_framework(value: Any, depth: int = 0) -> bool:
    if value is None or isinstance(value, str | int | float) or depth > 20:
        return False
    if is_framework(value):
        return True
    if isinstance(value, Mapping):
        inside: Any = value.values()
    elif isinstance(value, Sequence | Set):
        inside = () if isinstance(value, bytes) else value
    elif dataclasses.is_dataclass(value) or is_a(value, "pydantic.BaseModel"):
        inside = getattr(value, "__dict__", {}).values()
    else:
        return False
    return any(_holds_framework(item, depth + 1) for item in inside)


def _only(*names: str) -> Callable[[Any], dict[str, Any]]:
    """Make a converter that keeps only these fields. The others may hold settings or headers."""

    def keep(response: Any) -> dict[str, Any]:
        return {name: getattr(response, name) for name in names if getattr(response, name, None) is not None}

    return keep


def _value_of(attribute: Any) -> Any:
    """Call the attribute if it is a method, as some of pydantic-ai's properties are in older versions."""
    return attribute() if isinstance(attribute, types.MethodType) else attribute


def _token_counts(usage: Any) -> dict[str, Any]:
    return {name: getattr(usage, name, None) for name in ("input_tokens", "output_tokens")}


def _pydantic_ai_run(result: Any) -> dict[str, Any]:
    everything, new = result.all_messages(), result.new_messages()
    return {
        KIND: "pydantic_ai.run",
        **({"output": result.output} if is_a(result, "pydantic_ai.AgentRunResult") else {}),
        "history": everything[: len(everything) - len(new)],
        "messages": new,
        "usage": _token_counts(_value_of(result.usage)),
    }


def _pydantic_ai_message(message: Any) -> dict[str, Any]:
    parts = [
        _only(*_PYDANTIC_AI_PART_FIELDS)(part)
        for part in message.parts
        if not part.part_kind.startswith(_PYDANTIC_AI_SETTINGS_PARTS)
    ]
    usage = {"usage": _token_counts(message.usage)} if message.kind == "response" else {}
    return {**_only("kind", "model_name")(message), "parts": parts, **usage}


def _agents_run(result: Any) -> dict[str, Any]:
    is_question = isinstance(result.input, str)
    return {
        KIND: "openai_agents.run",
        "final_output": result.final_output,
        "history": [{"role": "user", "content": result.input}] if is_question else result.input,
        "new_items": result.new_items,
        "usage": _token_counts(result.context_wrapper.usage),
    }


def _langchain_message(message: Any) -> dict[str, Any]:
    fields: dict[str, Any] = _model_fields(message)
    fields.get("response_metadata", {}).pop("headers", None)
    return fields


def _prediction(prediction: Any) -> dict[str, Any]:
    usage = list((getattr(prediction, "_lm_usage", None) or {}).values())
    counts = {name: sum(u.get(name) or 0 for u in usage) for name in ("prompt_tokens", "completion_tokens")}
    return {KIND: "dspy.prediction", **dict(prediction.items()), **({"__usage__": counts} if usage else {})}


def _dspy_value(value: Any) -> Any:
    """DSPy's own types serialise themselves as prompt text, so their fields are taken as they are."""
    return str(value) if is_a(value, "dspy.Reasoning", "dspy.Code") else dict(value)


def _llama_index_node(scored: Any) -> dict[str, Any]:
    source = _only("ref_doc_id")(getattr(scored, "node", scored))
    return {"id_": scored.node_id, **source, "text": scored.get_content(), "metadata": scored.metadata}


def _llama_index_response(response: Any) -> dict[str, Any]:
    if hasattr(response, "response_txt") and response.response_txt is None:
        return unreadable(type_name(response))
    nodes = [{"node": _llama_index_node(node), "score": node.score} for node in response.source_nodes or ()]
    answer = response.response_txt if hasattr(response, "response_txt") else response.response
    return {"response": answer, "source_nodes": nodes}


def _http_response(response: Any) -> dict[str, Any]:
    media_type = response.headers.get("content-type", "").lower()
    # Without a declared charset, requests would take UTF-8 text for Latin-1.
    body = response.text if "charset=" in media_type else _decoded(response.content)
    if isinstance(body, str) and "event-stream" in media_type:
        from pytest_potato_eval.outputs.chunks import assemble_events

        body = assemble_events(body)
    elif isinstance(body, str) and "json" in media_type:
        with contextlib.suppress(ValueError):  # One that is nested too deep is an error, and not text.
            body = json.loads(body)
    return {KIND: "http.response", "status_code": response.status_code, "body": body}


def _process(process: Any) -> dict[str, Any]:
    """Convert a CompletedProcess. Its arguments are left out, since a command line may hold a key."""
    failure = {"stderr": (process.stderr or "")[-_STDERR_KEPT:]} if process.returncode else {}
    return {KIND: "process", "returncode": process.returncode, "stdout": process.stdout, **failure}


_chat_completion = _only("object", "model", "choices", "usage")
_response = _only("object", "model", "status", "error", "incomplete_details", "output", "usage")

_FRAMEWORKS: dict[str, Callable[[Any], Any]] = {
    "pytest_potato_eval.Drained": lambda stream: stream.assembled(),
    "pytest_potato_eval.UnreadableStream": lambda stream: unreadable(stream.description),
    "openai.ChatCompletion": _chat_completion,
    "litellm.ModelResponse": _chat_completion,
    "openai.Response": _response,
    "litellm.ResponsesAPIResponse": _response,
    "google.GenerateContentResponse": _only(
        *("model_version", "candidates", "parsed", "prompt_feedback"),
        *("automatic_function_calling_history", "usage_metadata"),
    ),
    "pydantic_ai.AgentRunResult": _pydantic_ai_run,
    "pydantic_ai.StreamedRunResult": _pydantic_ai_run,
    "pydantic_ai.StreamedRunResultSync": _pydantic_ai_run,
    "pydantic_ai.ModelRequest": _pydantic_ai_message,
    "pydantic_ai.ModelResponse": _pydantic_ai_message,
    "agents.RunResultBase": _agents_run,
    "agents.RunItemBase": _only("type", "raw_item", "output"),
    "langchain_core.BaseMessage": _langchain_message,
    "langgraph.GraphOutput": lambda output: {KIND: "langgraph.output", "value": output.value},
    "dspy.Prediction": _prediction,
    "dspy.Type": _dspy_value,
    "dspy.History": _dspy_value,
    "llama_index.Response": _llama_index_response,
    "llama_index.PydanticResponse": _llama_index_response,
    "llama_index.StreamingResponse": _llama_index_response,
    "llama_index.AsyncStreamingResponse": _llama_index_response,
    "llama_index.AgentChatResponse": _llama_index_response,
    "llama_index.StreamingAgentChatResponse": _llama_index_response,
    "llama_index.ChatResponse": _only("message"),
    "llama_index.CompletionResponse": _only("text"),
    "llama_index.AgentOutput": lambda output: {
        "messages": [output.response],
        **_only("structured_response")(output),
        "tool_calls": [{"name": call.tool_name, "args": call.tool_kwargs} for call in output.tool_calls],
    },
    "httpx.Response": _http_response,
    "httpx2.Response": _http_response,
    "requests.Response": _http_response,
    "subprocess.CompletedProcess": _process,
}
