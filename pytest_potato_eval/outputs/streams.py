"""Reading a target's streams to the end, and raising the errors in its HTTP responses.

The runner does this inside the call, so that the timeout, the retries and the latency cover it.
"""

from __future__ import annotations

import functools
import inspect
import io
import itertools
import operator
from collections.abc import AsyncIterator, Iterable, Iterator
from typing import Any

from pytest_potato_eval.outputs.objects import is_a, snapshot, type_name
from pytest_potato_eval.text import one_line

MOST_CHUNKS = 1_000_000
"""A stream with more is taken to be endless. It would otherwise fill the memory."""

_HTTP_RESPONSES = ("httpx.Response", "httpx2.Response", "requests.Response")
_ASYNC_RESULTS = ("agents.RunResultStreaming", "llama_index.AsyncStreamingResponse")
_FINAL_GETTERS = ("get_final_message", "get_final_completion", "get_final_response")


class HTTPStatusError(Exception):
    """The target returned an HTTP response whose status is an error."""

    def __init__(self, status_code: int, body: str = "") -> None:
        super().__init__(f"the response has the status {status_code}: {one_line(body, 300)}")
        self.status_code = status_code


class Drained(list[Any]):
    """A stream's chunks. A user's evaluator can go through them as it would go through the stream."""

    def __init__(self, chunks: Iterable[Any] = (), source: str = "") -> None:
        super().__init__(chunks)
        self.source = source
        if len(self) > MOST_CHUNKS:
            raise ValueError(f"the target returned a {source} that had not ended after {MOST_CHUNKS:,} items")

    async def __aiter__(self) -> AsyncIterator[Any]:
        for chunk in self:
            yield chunk

    def assembled(self) -> Any:
        """What the chunks add up to."""
        from pytest_potato_eval.outputs.chunks import assemble_json, graph_data, graph_state

        if all(isinstance(chunk, str) for chunk in self):
            return "".join(self)
        if all(isinstance(chunk, bytes) for chunk in self):
            return b"".join(self)
        if all(isinstance(chunk, int | float) for chunk in self):
            return list(self)
        if (whole := _from_framework(self)) is not None:
            return whole
        data, description = graph_data(self), f"{self.source} of {type_name(self[-1])}"
        return _langchain_messages(data) or graph_state(data) or assemble_json(snapshot([*self]), description)


def _from_framework(chunks: list[Any]) -> Any:
    last = chunks[-1]
    if is_a(last, "dspy.Prediction", "llama_index.ChatResponse", "llama_index.CompletionResponse"):
        return last  # The last chunk holds everything.
    if is_a(last, "pydantic_ai.AgentRunResultEvent"):
        return last.result
    if any(is_a(chunk, "agents.RunItemStreamEvent") for chunk in chunks):
        return [chunk.item for chunk in chunks if is_a(chunk, "agents.RunItemStreamEvent")]
    if all(is_a(chunk, "langchain_core.AddableDict") for chunk in chunks):
        return functools.reduce(operator.add, chunks)
    return None


def _langchain_messages(chunks: list[Any]) -> list[Any] | None:
    """A model streams the pieces of one message. A graph streams those of several, which ids tell apart."""
    pieces = [chunk[0] if isinstance(chunk, tuple) and chunk else chunk for chunk in chunks]
    if not all(is_a(piece, "langchain_core.BaseMessage") for piece in pieces):
        return None
    by_id = isinstance(chunks[-1], tuple)
    messages: dict[Any, Any] = {}
    for position, piece in enumerate(pieces):
        is_piece = is_a(piece, "langchain_core.BaseMessageChunk")
        key = (piece.id if by_id else "") if is_piece else position
        messages[key] = messages[key] + piece if key in messages else piece
    return list(messages.values())


def drain(output: Any) -> Any:
    """The output with its streams read to the end, or an awaitable of that where it takes an event loop."""
    if type(output) is str:
        return output
    values = list(output.values()) if type(output) is dict else [output]
    if inspect.isawaitable(output) or any(map(_needs_loop, values)):
        return drain_async(output)
    return _rebuilt(output, values, list(map(_drain_one, values)))


async def drain_async(output: Any) -> Any:
    """As `drain`, on the running loop, which is the one that an async client's stream belongs to."""
    if inspect.isawaitable(output):
        output = await output
    values = list(output.values()) if type(output) is dict else [output]
    return _rebuilt(output, values, [await _drain_one_async(value) for value in values])


def _rebuilt(output: Any, values: list[Any], drained: list[Any]) -> Any:
    if all(before is after for before, after in zip(values, drained, strict=True)):
        return output
    return dict(zip(output, drained, strict=True)) if type(output) is dict else drained[0]


def _is_data(value: Any) -> bool:
    return value is None or isinstance(value, str | int | float | list | dict | io.IOBase)


def _is_stream_manager(value: Any) -> bool:
    """Whether the value came from an OpenAI or Anthropic `.stream()`, which sends nothing until entered."""
    name = type_name(value)
    return name.startswith(("openai.", "anthropic.")) and name.endswith("StreamManager")


def _needs_loop(value: Any) -> bool:
    if _is_data(value):
        return False
    if is_a(value, "httpx.Response", "httpx2.Response"):
        return not value.is_closed and not hasattr(value.stream, "__iter__")
    if is_a(value, "llama_index.StreamingAgentChatResponse"):
        return value.achat_stream is not None
    if _is_stream_manager(value):
        return hasattr(value, "__aenter__")
    return is_a(value, *_ASYNC_RESULTS) or (
        isinstance(value, AsyncIterator) and not isinstance(value, Iterator)
    )


def _final_getter(stream: Any) -> Any:
    return next(getattr(stream, name) for name in _FINAL_GETTERS if hasattr(stream, name))


def _drain_one(value: Any) -> Any:
    if _is_data(value):
        return value
    if isinstance(value, Iterator):
        return Drained(itertools.islice(value, MOST_CHUNKS + 1), type_name(value))
    if _is_stream_manager(value):
        with value as stream:
            return _final_getter(stream)()
    if is_a(value, *_HTTP_RESPONSES):
        _check_status(value)
    elif is_a(value, "pydantic_ai.StreamedRunResultSync") and not value.is_complete:
        value.get_output()
    elif is_a(value, "llama_index.StreamingResponse") and value.response_txt is None:
        pieces = list(value.response_gen)
        value.response_txt, value.response_gen = "".join(pieces), iter(pieces)
    elif is_a(value, "llama_index.StreamingAgentChatResponse") and not value.response:
        list(value.response_gen)
    return value


async def _drain_one_async(value: Any) -> Any:
    import asyncio

    if _is_data(value):
        return value
    if isinstance(value, AsyncIterator):  # litellm's streams are both kinds. An awaited one is async.
        return await _collected(value)
    if not _needs_loop(value):
        # A thread keeps the loop free for other examples. Under trio there is no asyncio loop to hand it to.
        is_blocking = isinstance(value, Iterator) or "Stream" in type_name(value)
        try:
            asyncio.get_running_loop()
        except RuntimeError:
            is_blocking = False
        return await asyncio.to_thread(_drain_one, value) if is_blocking else _drain_one(value)
    if _is_stream_manager(value):
        async with value as stream:
            return await _final_getter(stream)()
    if is_a(value, *_HTTP_RESPONSES):
        await value.aread()
        _check_status(value)
    else:
        await _collected(
            value.stream_events() if hasattr(value, "stream_events") else value.async_response_gen()
        )
    return value


async def _collected(stream: AsyncIterator[Any]) -> Drained:
    chunks = []
    async for chunk in stream:
        chunks.append(chunk)
        if len(chunks) > MOST_CHUNKS:
            break
    return Drained(chunks, type_name(stream))


def _check_status(response: Any) -> None:
    """Read the body, and raise on an error. The address is left out, since its query may hold a key."""
    body = response.content if is_a(response, "requests.Response") else response.read()
    if response.status_code >= 400:
        raise HTTPStatusError(response.status_code, body.decode("utf-8", "replace"))
