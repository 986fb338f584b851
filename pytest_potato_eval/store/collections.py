"""Named lists of JSON objects, such as labels and votes.

Each is stored as JSON lines: a header with the row count, then one line for each row.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.files.atomic import utf8
from pytest_potato_eval.jsonvalues import refuse_unknown
from pytest_potato_eval.store.backend import Source
from pytest_potato_eval.store.documents import (
    FORMAT,
    damaged,
    load_document,
    refuse_git_leftovers,
    report_as_damaged,
    typed,
)
from pytest_potato_eval.store.location import Location
from pytest_potato_eval.store.names import file_key
from pytest_potato_eval.store.parts import NOT_JSON, encode_line


class Collections:
    """The collections of a store, available as `Store.collections`."""

    def __init__(self, location: Location) -> None:
        self._location = location

    def read(self, name: str) -> list[dict[str, Any]]:
        """The rows in order; none for a collection that was never written."""
        return read_collection(self._location.backend, file_key(name))

    def append(self, name: str, rows: Iterable[dict[str, Any]]) -> None:
        with self.edit(name) as stored:
            stored.extend(rows)

    @contextmanager
    def edit(self, name: str) -> Iterator[list[dict[str, Any]]]:
        """Yield the rows to change in place, and save them when the block ends without an exception."""
        backend, key = self._location.backend, file_key(name)
        with self._location.local.lock():
            rows = read_collection(backend, key)
            existed = bool(rows)
            yield rows
            try:
                lines = [encode_line(typed(row, dict)) for row in rows]
            except NOT_JSON as error:
                raise PotatoEvalError(f"A row of {name!r} cannot be stored: {error}.") from None
            if lines:
                header = encode_line({"format": FORMAT, "name": name, "count": len(lines)})
                backend.write("collections", key, utf8("\n".join([header, *lines, ""])))
            elif existed:
                backend.delete("collections", key)


def read_collection(source: Source, key: str) -> list[dict[str, Any]]:
    if (data := source.read("collections", key)) is None:
        return []
    where = source.where("collections", key)
    refuse_git_leftovers(data, where)
    first, *lines = data.split(b"\n")
    header = load_document(first, where)
    rows = []
    for number, line in enumerate(lines, 2):
        try:
            if line.strip():
                rows.append(typed(json.loads(line), dict))
        except NOT_JSON:
            raise damaged(where, f"line {number} is not a JSON object") from None
    with report_as_damaged(where):
        if len(rows) != header["count"]:
            raise ValueError(f"it has {len(rows):,} rows, where its first line counts {header['count']:,}")
        refuse_unknown(header, {"format", "name", "count"})
    return rows
