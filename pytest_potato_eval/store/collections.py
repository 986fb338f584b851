"""Named lists of JSON objects, such as labels and votes.

Each is stored as JSON lines: a header with the row count, then one line for each row.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.files.atomic import utf8
from pytest_potato_eval.jsonvalues import refuse_unknown
from pytest_potato_eval.store.backend import Source
from pytest_potato_eval.store.documents import (
    FORMAT,
    damaged,
    gc_paused,
    load_document,
    refuse_git_leftovers,
    report_as_damaged,
    typed,
)
from pytest_potato_eval.store.location import Location
from pytest_potato_eval.store.names import file_key
from pytest_potato_eval.store.parts import NOT_JSON, encode_line

_Record = TypeVar("_Record")


class Collections:
    """The collections of a store, available as `Store.collections`."""

    def __init__(self, location: Location) -> None:
        self._location = location

    def read(self, name: str) -> list[dict[str, Any]]:
        """The rows in order; none for a collection that was never written."""
        return read_collection(self._location.backend, file_key(name))

    def records(self, name: str, load: Callable[[dict[str, Any]], _Record]) -> list[_Record]:
        """The rows as records. A row for which `load` raises is reported as damage."""
        with self.checking(name), gc_paused():
            return list(map(load, self.read(name)))

    def checking(self, name: str) -> AbstractContextManager[None]:
        """Within this block, the errors that a row of the wrong shape causes are reported as damage."""
        return report_as_damaged(f"The collection {name} in {self._location.path}")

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
                with gc_paused():
                    lines = [encode_line(typed(row, dict)) for row in rows]
            except NOT_JSON as error:
                raise PotatoEvalError(f"A row of {name!r} cannot be stored: {error}.") from None
            if lines:
                header = encode_line({"format": FORMAT, "name": name, "count": len(lines)})
                backend.write("collections", key, utf8("\n".join([header, *lines, ""])))
            elif existed:
                backend.delete("collections", key)


@dataclass(frozen=True)
class TypedCollection(Generic[_Record]):
    """A collection whose rows are converted to and from records.

    Stored rows may have been edited, so `load` must raise TypeError or ValueError for an invalid one.
    """

    name: str
    load: Callable[[dict[str, Any]], _Record]
    dump: Callable[[_Record], dict[str, Any]]

    def read(self, collections: Collections) -> list[_Record]:
        return collections.records(self.name, self.load)

    @contextmanager
    def edit(self, collections: Collections) -> Iterator[list[_Record]]:
        """The records, to change in place under the store's lock. An exception leaves them as they were."""
        with collections.edit(self.name) as rows:
            with collections.checking(self.name), gc_paused():
                records = list(map(self.load, rows))
            yield records
            rows[:] = map(self.dump, records)


@gc_paused()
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
