"""The kinds of answer that routes share: errors, streamed JSON, a waiting page, and one page of a list."""

from __future__ import annotations

import itertools
import json
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any, Generic, TypeVar
from urllib.parse import urlencode

from flask import (
    Flask,
    Response,
    abort,
    copy_current_request_context,
    jsonify,
    make_response,
    render_template,
    request,
)
from werkzeug.exceptions import HTTPException, InternalServerError, MethodNotAllowed

from pytest_potato_eval.errors import ConflictError, DamagedStoreError, NotFoundError, PotatoEvalError
from pytest_potato_eval.files.atomic import utf8
from pytest_potato_eval.improve.training import json_lines
from pytest_potato_eval.records import Experiment
from pytest_potato_eval.runner.calling import settle
from pytest_potato_eval.viewer.request_bodies import TOO_LARGE
from pytest_potato_eval.viewer.state import wants_page

_STATUSES = {NotFoundError: 404, ConflictError: 409, DamagedStoreError: 409}
_TITLES = {400: "That did not work", 404: "Not found", 409: "That clashes with the store"}

_BATCH = 200

_Value = TypeVar("_Value")

MANY_EXAMPLES = 10_000
WAIT_SECONDS = 1.0

_Item = TypeVar("_Item")


def install(app: Flask) -> None:
    """Answer errors with an HTML page for browsers, and with {"error": ...} for other clients."""
    app.register_error_handler(PotatoEvalError, lambda error: _answer(status_of(error), str(error)))
    app.register_error_handler(HTTPException, _http_error)


def status_of(error: PotatoEvalError) -> int:
    return next((status for kind, status in _STATUSES.items() if isinstance(error, kind)), 400)


def _http_error(error: HTTPException) -> Response:
    status, message = error.code or 500, error.description or error.name
    if status == 413:
        message = TOO_LARGE
    elif error is request.routing_exception:
        message = f"There is no route {request.method} {request.path}."
    elif isinstance(error, InternalServerError):  # Flask has logged the traceback.
        cause = error.original_exception
        message = str(cause) if isinstance(cause, OSError) else "The viewer failed. Its log says why."
    response = _answer(status, message)
    if isinstance(error, MethodNotAllowed):
        response.allow.update(error.valid_methods or ())
    return response


def _answer(status: int, message: str) -> Response:
    if not wants_page():
        return make_response(jsonify(error=message), status)
    referrer = request.referrer or ""
    page = render_template(
        "error.html",
        title=_TITLES.get(status, HTTPStatus(status).phrase),
        message=message,
        back=referrer if referrer.startswith(request.host_url) else "",
    )
    return make_response(page, status)


def json_array(items: Iterable[Any]) -> Iterator[str]:
    """An array that may be too long to build in memory first."""
    rest, comma = iter(items), ""
    yield "["
    while batch := list(itertools.islice(rest, _BATCH)):
        yield comma + json.dumps(batch)[1:-1]
        comma = ","
    yield "]"


def json_object(fields: Mapping[str, Any], key: str, items: Iterable[Any]) -> Iterator[str]:
    """`fields`, and then `items` as an array under `key`."""
    yield json.dumps({**fields, key: []}).removesuffix("[]}")
    yield from json_array(items)
    yield "}"


def as_json_lines(rows: Iterable[object]) -> Response:
    return Response(map(utf8, json_lines(rows)), mimetype="application/x-ndjson")


def result_or_waiting_page(experiments: Sequence[Experiment], work: Callable[[], _Value]) -> _Value:
    """Return `work()`, or abort with a self-refreshing page of summaries if a large run takes too long.

    The work continues in a thread and fills the cache, so a later refresh finds its result.
    """
    if not wants_page() or sum(experiment.example_count for experiment in experiments) < MANY_EXAMPLES:
        return work()
    future: Future[_Value] = Future()
    threading.Thread(target=settle, args=(future, copy_current_request_context(work)), daemon=True).start()
    if wait([future], WAIT_SECONDS).not_done:
        abort(make_response(render_template("waiting.html", experiments=experiments), 202, {"Refresh": "2"}))
    return future.result()


@dataclass(frozen=True, kw_only=True)
class Page(Generic[_Item]):
    items: Sequence[_Item]
    number: int
    last: int
    start: int
    total: int
    parameter: str

    def url(self, number: int) -> str:
        return url_with(**{self.parameter: number})


def paginate(items: Sequence[_Item], size: int = 25, parameter: str = "page") -> Page[_Item]:
    """The page that the query asks for, or the nearest that exists."""
    last = max(1, math.ceil(len(items) / size))
    number = min(max(1, request.args.get(parameter, 1, type=int)), last)
    start = (number - 1) * size
    shown = items[start : start + size]
    return Page(items=shown, number=number, last=last, start=start, total=len(items), parameter=parameter)


def url_with(**changes: Any) -> str:
    """This page's URL with the given parameters changed (None removes one). `page` resets unless given."""
    query = {**request.args.to_dict(flat=False), "page": None, **changes}
    kept = {name: value for name, value in query.items() if value is not None}
    return "?" + urlencode(kept, doseq=True, errors="backslashreplace")
