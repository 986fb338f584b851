"""Telling outages, such as rate limits, from errors that the app or its output may have caused."""

from __future__ import annotations

import contextlib
import re
import time
from collections.abc import Iterator
from typing import Any

from pytest_potato_eval.errors import ModelError
from pytest_potato_eval.outputs.objects import lineage
from pytest_potato_eval.records.results import reads_as_rate_limit

_RATE_LIMIT_CLASS = re.compile(r"RateLimit|ResourceExhausted|Throttl|TooManyRequests")
_MODEL_PACKAGES = ("openai", "anthropic", "litellm", "google", "ollama", "groq", "mistralai", "pydantic_ai")
_MODEL_PATH = re.compile(
    r"/(completions|messages|responses|embeddings|api/(chat|generate))$|:generateContent"
)
_CONNECTION_CLASS = re.compile(r"Connect|Timeout|TransportError|URLError")


def is_outage(error: BaseException, *, of_evaluator: bool = False, asks_a_model: bool = False) -> bool:
    """Whether the error is a rate limit, an outage of our own client or, for an evaluator, of any model.

    A user's evaluator may also fail to connect because the output named a bad address. So its failed
    connection is an outage only if it was to a model: by the SDK, by the address, or because `asks_a_model`
    says so.
    """
    if isinstance(error, ModelError) and error.is_outage:
        return True
    for cause in _chain(error):
        names, status = lineage(type(cause)), _status(cause)  # type: ignore[arg-type]
        if status == 429 or any(map(_RATE_LIMIT_CLASS.search, names)):
            return True
        is_down = status >= 500 if status else any(map(_CONNECTION_CLASS.search, names))
        if of_evaluator and is_down and (asks_a_model or _is_from_a_model(cause, names)):
            return True
    return False


def is_rate_limit(error: BaseException) -> bool:
    """Whether the error is a rate limit. A user's plain exception can say so only in words."""
    if isinstance(error, ModelError):
        return error.is_rate_limit
    return is_outage(error) or reads_as_rate_limit(f"{type(error).__name__}: {error}")


def retry_after_of(error: BaseException) -> float | None:
    """The seconds that the response behind an error asks us to wait, if it says."""
    places = ("response.headers", "headers", "litellm_response_headers")
    found = (retry_after(_attribute(cause, place)) for cause in _chain(error) for place in places)
    return next((seconds for seconds in found if seconds is not None), None)


def retry_after(headers: Any) -> float | None:
    """Read Retry-After, in seconds or as a date (RFC 9110, 10.2.3), or the finer retry-after-ms."""
    from email.utils import parsedate_to_datetime

    try:
        values = {str(name).lower(): str(value) for name, value in headers.items()}
    except (AttributeError, TypeError):
        return None
    for name, unit in (("retry-after-ms", 0.001), ("retry-after", 1.0)):
        if re.fullmatch(r"\d+(\.\d+)?", values.get(name, "").strip()):
            return float(values[name]) * unit
    with contextlib.suppress(ValueError):
        return max(parsedate_to_datetime(values.get("retry-after", "")).timestamp() - time.time(), 0.0)
    return None


def _chain(error: BaseException | None, depth: int = 0) -> Iterator[BaseException]:
    """The error and its causes, since frameworks wrap an SDK's errors in their own."""
    if error is not None and depth < 10:
        yield error
        earlier = error.__cause__ or (None if error.__suppress_context__ else error.__context__)
        members = getattr(error, "exceptions", ())
        for cause in (earlier, *(members if isinstance(members, tuple) else ())):
            yield from _chain(cause, depth + 1)


def _attribute(value: object, path: str) -> object:
    try:
        for name in path.split("."):
            value = getattr(value, name)
    except Exception:  # httpx raises where an error has no request.
        return None
    return value


def _status(error: BaseException) -> int:
    found = (_attribute(error, path) for path in ("status_code", "response.status_code", "status", "code"))
    statuses = (status for status in found if isinstance(status, int) and 400 <= status < 600)
    return 0 if isinstance(error, SystemExit) else next(statuses, 0)


def _is_from_a_model(error: BaseException, names: tuple[str, ...]) -> bool:
    address = str(_attribute(error, "request.url") or _attribute(error, "url") or "").partition("?")[0]
    return any(name.partition(".")[0] in _MODEL_PACKAGES for name in names) or bool(
        _MODEL_PATH.search(address)
    )
