"""Reading a request's JSON and query, with errors that name the field."""

from __future__ import annotations

import gzip
import io
import zlib
from collections.abc import Mapping
from typing import Any, TypeVar

from flask import request
from werkzeug.exceptions import RequestEntityTooLarge, UnsupportedMediaType

from pytest_potato_eval.errors import PotatoEvalError, did_you_mean
from pytest_potato_eval.files.jsonrows import parse_json
from pytest_potato_eval.files.limits import MIB
from pytest_potato_eval.text import one_line

MAX_BODY_BYTES = 32 * MIB
TOO_LARGE = f"The request is too large: the limit is {MAX_BODY_BYTES // MIB} MiB. Send it in parts."

_Value = TypeVar("_Value")
_Default = TypeVar("_Default")
_KINDS = {str: "text", bool: "true or false", int: "a whole number", list: "a list", dict: "an object"}


class Fields:
    """A validated JSON object. Unknown fields are errors, to catch typos, and null counts as absent."""

    def __init__(self, data: Any, known: tuple[str, ...], where: str = "The request body") -> None:
        if not isinstance(data, Mapping):
            raise PotatoEvalError(f"{where} must be a JSON object, not {_shown(data)}.")
        for name in data:
            if name not in known:
                raise PotatoEvalError(f"{where} has an unknown field {name!r}.{did_you_mean(name, known)}")
        self.data, self._where = data, where

    def required(self, name: str, kind: type[_Value]) -> _Value:
        value = self.data.get(name)
        if value is None:
            raise PotatoEvalError(f"{self._where} needs the field {name!r}.")
        if type(value) is not kind:
            raise PotatoEvalError(f"{self._where}: {name!r} must be {_KINDS[kind]}, not {_shown(value)}.")
        return value

    def optional(self, name: str, kind: type[_Value], default: _Default) -> _Value | _Default:
        return default if self.data.get(name) is None else self.required(name, kind)

    def texts(self, name: str) -> tuple[str, ...]:
        """Read a list of strings or one comma-separated string. An absent field gives ()."""
        if isinstance(value := self.data.get(name), str):
            return split_commas(value)
        items: list[Any] = self.optional(name, list, [])
        if not all(isinstance(item, str) for item in items):
            raise PotatoEvalError(f"{self._where}: {name!r} must be a list of texts, not {_shown(items)}.")
        return tuple(items)


def body_bytes() -> bytes:
    """The body, decompressed. The limit on its size also applies after that."""
    data, encoding = request.get_data(), request.headers.get("Content-Encoding", "").lower()
    try:
        if encoding == "gzip":
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BODY_BYTES + 1)
        elif encoding == "deflate":
            stream = zlib.decompressobj()
            data = stream.decompress(data, MAX_BODY_BYTES + 1)
            if not stream.eof and len(data) <= MAX_BODY_BYTES:
                raise EOFError("it is cut short")
        elif encoding in ("zstd", "br", "snappy"):
            raise UnsupportedMediaType(f"A body in {encoding} cannot be read. Send it plain or in gzip.")
    except (OSError, EOFError, zlib.error) as error:
        raise PotatoEvalError(f"The request body is not valid {encoding}: {error}.") from None
    if len(data) > MAX_BODY_BYTES:
        raise RequestEntityTooLarge
    return data


def body_text() -> str:
    try:
        text = body_bytes().decode("utf-8-sig")
    except UnicodeDecodeError as error:
        raise PotatoEvalError(f"The request body is not UTF-8 (at byte {error.start:,}).") from None
    if not text.strip():
        raise PotatoEvalError("The request needs a JSON body.")
    return text


def json_value() -> Any:
    """The body as any JSON value, whatever its Content-Type."""
    return parse_json(body_text(), "The request body")


def json_body(*known: str) -> Fields:
    return Fields(json_value(), known)


def optional_body(*known: str) -> Fields:
    """As `json_body`, for a route whose body may be left out."""
    return Fields(json_value() if request.get_data() else {}, known)


def query_texts(name: str) -> tuple[str, ...]:
    """A query parameter that is repeated, comma-separated or both."""
    return split_commas(",".join(request.args.getlist(name)))


def split_commas(text: str) -> tuple[str, ...]:
    return tuple(filter(None, map(str.strip, text.split(","))))


def _shown(value: Any) -> str:
    return repr(one_line(value, 60)) if isinstance(value, str) else one_line(value, 60)
