"""Watching model calls where the SDKs make them, and telling which trial each belongs to.

We wrap `send` of httpx's and httpx2's clients. It is above every transport, so litellm's own is seen, and
respx and vcrpy, which work further down, are undisturbed. We do not build on vcrpy, because a cassette is
global to the process and trials run at once.

A context variable names the trial. asyncio's tasks inherit it. Threads and thread pools do not, so while
anything is watched they are made to, as tracing libraries do.
"""

from __future__ import annotations

import contextlib
import contextvars
import datetime
import functools
import importlib
import importlib.util
import re
import sys
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from pytest_potato_eval.modelcalls.protocols import may_be_for_a_model, read_request
from pytest_potato_eval.modelcalls.watch import Exchange, Watch

_IN_PROCESS = re.compile("ASGI|WSGI|TestClient")
# Another library may wrap our wrapper, which is then wrapped again. Only the outermost may count a call.
_is_sending = contextvars.ContextVar("is_sending", default=False)


@dataclass(eq=False)
class _Try:
    watch: Watch
    has_failed: bool = False


_current: contextvars.ContextVar[_Try | None] = contextvars.ContextVar("watched", default=None)
_under_way: set[_Try] = set()
_HOOKED = "_potato_eval_hook"


@contextlib.contextmanager
def watching(watch: Watch) -> Iterator[None]:
    """Report the block's model calls to `watch`, and answer them from its recordings."""
    for http in _http_libraries():
        _hook(http.Client, "send", functools.partial(_sync_send, http))
        _hook(http.AsyncClient, "send", functools.partial(_async_send, http))
    # With aiohttp installed, google-genai would send its async calls past httpx. It has no setting for that
    # but on the client, which the app makes.
    if google := sys.modules.get("google.genai._api_client") or _google_genai():
        _hook(getattr(google, "BaseApiClient", None), "_use_aiohttp", _prefer_httpx)
    _hook(threading.Thread, "start", _thread_start)
    _hook(ThreadPoolExecutor, "submit", _pool_submit)
    this = _Try(watch)
    token = _current.set(this)
    _under_way.add(this)
    try:
        yield
    except BaseException:
        this.has_failed = True
        raise
    finally:
        _under_way.discard(this)
        _current.reset(token)


@functools.cache
def _http_libraries() -> list[Any]:
    return [importlib.import_module(name) for name in ("httpx", "httpx2") if importlib.util.find_spec(name)]


@functools.cache
def _google_genai() -> Any:
    """Import it now if it may use aiohttp, since the app may import it only inside its first call."""
    with contextlib.suppress(ImportError):
        if importlib.util.find_spec("aiohttp") and importlib.util.find_spec("google.genai"):
            return importlib.import_module("google.genai._api_client")
    return None


def _prefer_httpx(original: Any) -> Any:
    def use_aiohttp(self: Any) -> Any:
        # A client that is being made must still set aiohttp up, for the calls that it makes unwatched.
        is_made = sys._getframe(1).f_code.co_name != "__init__"
        is_free = getattr(self, "_async_httpx_client", None) is not None
        has_own = getattr(getattr(self, "_http_options", None), "aiohttp_client", None)
        return False if _under_way and is_made and is_free and not has_own else original(self)

    return use_aiohttp


def _sync_send(http: Any, original: Any) -> Any:
    def send(self: Any, request: Any, **options: Any) -> Any:
        if (call := _InFlight.of(http, self, request)) is None:
            return original(self, request, **options)
        if call.exchange.recording:
            time.sleep(call.delay)
            return call.replay()
        with call.sending():
            response = original(self, request, **options)
        return call.follow(response, _Tee)

    return send


def _async_send(http: Any, original: Any) -> Any:
    async def send(self: Any, request: Any, **options: Any) -> Any:
        if (call := _InFlight.of(http, self, request)) is None:
            return await original(self, request, **options)
        if call.exchange.recording:
            import anyio  # httpx needs it, and it works under trio too.

            await anyio.sleep(call.delay)
            return call.replay()
        with call.sending():
            response = await original(self, request, **options)
        return call.follow(response, _AsyncTee)

    return send


class _InFlight:
    """One model call on its way through `http`, which is the module httpx or httpx2."""

    def __init__(self, http: Any, request: Any, watch: Watch, exchange: Exchange) -> None:
        self._http, self._request, self._watch, self.exchange = http, request, watch, exchange

    @classmethod
    def of(cls, http: Any, client: Any, request: Any) -> _InFlight | None:
        """None for a request that is to be left alone."""
        if not _under_way or _is_sending.get() or not may_be_for_a_model(request.method, request.url.path):
            return None
        # An app that is served in this process is the code under test, whatever its routes look like.
        if _IN_PROCESS.search(type(getattr(client, "_transport", None)).__name__):
            return None
        try:
            found = read_request(str(request.url), request.headers, request.content)
        except http.RequestNotRead:  # An upload.
            return None
        watch = _current_watch() if found else None
        return cls(http, request, watch, watch.begin(found)) if watch and found else None

    @property
    def delay(self) -> float:
        assert self.exchange.recording
        left = self.exchange.started + self.exchange.recording.latency - time.perf_counter()
        return max(left, 0.0) if self._watch.takes_real_time else 0.0

    def replay(self) -> Any:
        assert self.exchange.recording
        body = self.exchange.recording.body
        self.exchange.body, self.exchange.seconds = lambda: body, time.perf_counter() - self.exchange.started
        kind = "application/json" if body.lstrip().startswith(("{", "[")) else "text/event-stream"
        response = self._http.Response(
            200, headers={"content-type": kind}, content=body.encode(), request=self._request
        )
        response.elapsed = datetime.timedelta(seconds=self.exchange.recording.latency)
        return response

    @contextlib.contextmanager
    def sending(self) -> Iterator[None]:
        token = _is_sending.set(True)
        try:
            yield
        except BaseException:
            self._watch.failed(self.exchange)
            raise
        finally:
            _is_sending.reset(token)
            self.exchange.seconds = time.perf_counter() - self.exchange.started

    def follow(self, response: Any, tee: Any) -> Any:
        """Arrange to keep the body as the app reads it. The app gets the very response that came."""
        if response.status_code != 200:
            self._watch.failed(self.exchange, response.status_code, response.headers)
            return response
        try:
            content = response.content
        except self._http.ResponseNotRead:
            chunks: list[bytes] = []
            response.stream = _stream_class(self._http, tee)(response.stream, chunks, self.exchange)
            encoding = {"content-encoding": response.headers.get("content-encoding", "identity")}
            self.exchange.body = lambda: self._text(b"".join(chunks), encoding)
        else:
            self.exchange.body = lambda: self._text(content, {})
        return response

    def _text(self, raw: bytes, headers: dict[str, str]) -> str:
        try:
            return str(self._http.Response(200, headers=headers, content=raw).content, "utf-8")
        except (self._http.DecodingError, UnicodeDecodeError):
            return ""


class _Kept:
    """A response's stream that keeps a copy of each chunk, and times the wait for it."""

    def __init__(self, stream: Any, chunks: list[bytes], exchange: Exchange) -> None:
        self._stream, self._chunks, self._exchange = stream, chunks, exchange

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def _keep(self, chunk: bytes, since: float) -> bytes:
        self._exchange.seconds += time.perf_counter() - since
        self._chunks.append(chunk)
        return chunk


class _Tee(_Kept):
    def __iter__(self) -> Iterator[bytes]:
        since = time.perf_counter()
        for chunk in self._stream:
            yield self._keep(chunk, since)
            since = time.perf_counter()

    def close(self) -> None:
        self._stream.close()


class _AsyncTee(_Kept):
    async def __aiter__(self) -> AsyncIterator[bytes]:
        since = time.perf_counter()
        async for chunk in self._stream:
            yield self._keep(chunk, since)
            since = time.perf_counter()

    async def aclose(self) -> None:
        await self._stream.aclose()


@functools.cache
def _stream_class(http: Any, tee: type) -> type:
    """Each library accepts only streams that extend its own base class."""
    return type(tee.__name__, (tee, http.SyncByteStream if tee is _Tee else http.AsyncByteStream), {})


def _current_watch() -> Watch | None:
    """The watch of the code that is making a model call now, if that is known."""
    own, under_way = _current.get(), list(_under_way)
    if own and own in under_way:
        return own.watch
    if own and own.has_failed:  # A call that timed out may still be running.
        return None
    # This is a long-lived thread or task, which serves whichever trial asks it.
    if len(under_way) == 1:
        return under_way[0].watch
    for one in under_way:
        one.watch.may_have_missed_a_call()
    return None


def _hook(owner: Any, name: str, wrap: Callable[[Any], Any]) -> None:
    """Wrap a method, unless that is done. A wrapper stays, and does nothing while nothing is watched."""
    original = getattr(owner, name, None)
    if original is not None and not getattr(original, _HOOKED, False):
        wrapper = functools.wraps(original)(wrap(original))
        setattr(wrapper, _HOOKED, True)
        setattr(owner, name, wrapper)


def _within(this: _Try | None, function: Callable[..., Any]) -> Callable[..., Any]:
    def run(*args: Any, **kwargs: Any) -> Any:
        token = _current.set(this)
        try:
            return function(*args, **kwargs)
        finally:
            _current.reset(token)

    return run


def _thread_start(original: Any) -> Any:
    def start(self: Any) -> Any:
        if this := _current.get():
            self.run = _within(this, self.run)
        return original(self)

    return start


def _pool_submit(original: Any) -> Any:
    def submit(self: Any, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        task = _within(_current.get(), function) if _under_way else function
        return original(self, task, *args, **kwargs)

    return submit
