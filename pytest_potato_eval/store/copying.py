"""Copying a whole store, checking it on the way, into either kind of storage."""

from __future__ import annotations

import contextlib
import json
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pytest_potato_eval.errors import ConflictError, NotFoundError
from pytest_potato_eval.files.atomic import move_into_place
from pytest_potato_eval.store.backend import KINDS, SQLITE_FILE, Kind, Source
from pytest_potato_eval.store.collections import read_collection
from pytest_potato_eval.store.documents import damaged, dump_document, report_as_damaged
from pytest_potato_eval.store.experiment_store import Experiments, Summary, read_tags_document
from pytest_potato_eval.store.history import History
from pytest_potato_eval.store.location import Location, holds, other_storage
from pytest_potato_eval.store.names import check_name
from pytest_potato_eval.store.parts import staged
from pytest_potato_eval.store.sqlite_backend import connect, written_by_potato

_VERSION_FIELDS = ("version_id", "created_at", "example_count", "tags", "note")


def copy_store(source: Path, destination: Path, *, to: str, origin: str | None = None) -> Counter[str]:
    """Copy a store to the storage kind `to`, and return how many items of each kind were copied.

    `origin` is the source's storage kind. By default it is detected.
    """
    if not (holds(source, "file") or holds(source, "sqlite")):
        raise NotFoundError(f"{source} holds no store. A store's folder is usually called eval_store.")
    origin = origin or (other_storage(to) if holds(source, other_storage(to)) else to)
    if not holds(source, origin):
        raise NotFoundError(f"{source} holds no {origin} store.")
    reader: Source = Location(source, origin).backend
    if origin == "sqlite" and PotatoSqlite(source).recognised():
        reader = PotatoSqlite(source)
    target = Location(destination, to)
    _require_empty(target)
    with contextlib.ExitStack() as stack:
        # A store with no lock folder has no writer here. It may be read-only, or Potato's: leave it as it is.
        locked = {destination.resolve(), *([source.resolve()] if (source / ".local").is_dir() else [])}
        for path in sorted(locked):
            stack.enter_context(Location(path, to).local.lock())
        _require_empty(target)
        draft = Location(stack.enter_context(target.local.temporary()), to)
        counts = _copy_datasets(reader, draft) + _copy_experiments(reader, draft)
        for key in reader.names("collections"):
            read_collection(reader, key)
            draft.backend.write("collections", key, reader.read("collections", key) or b"")
            counts["collection"] += 1
        # Tags go first, so that an interrupted copy looks damaged and not like "no baseline".
        for name in (SQLITE_FILE, *KINDS):
            if (draft.path / name).exists():
                if (destination / name).is_dir():
                    (destination / name).rmdir()
                move_into_place(draft.path / name, destination / name)
    return counts


def _require_empty(target: Location) -> None:
    leftovers = target.storage == "file" and any(any((target.path / kind).glob("*")) for kind in KINDS)
    if leftovers or holds(target.path, target.storage):
        raise ConflictError(
            f"{target.path} already holds a {target.storage} store, and a copy never overwrites or merges. "
            "Choose another folder with --destination."
        )


def _copy_datasets(source: Source, draft: Location) -> Counter[str]:
    counts = Counter[str]()
    for name in source.names("datasets"):
        history = History.load(source, name)
        copy = History(history.dataset, dict(history.checksums), history.document)
        draft.backend.write("datasets", name, copy.to_bytes())
        for version in history.dataset.versions:
            part = history.part(source, version)
            if part.seal.sha256 is None:  # Potato stores no checksum, so validate before adding one.
                history.examples(source, version.version_id)
            lines = (line for chunk in list(part.chunks()) for line in chunk[:-1].decode().split("\n"))
            with staged(lines, draft.local, str(draft.path)) as (file, seal):
                copy.checksums[version.version_id] = seal.sha256
                draft.backend.write("datasets", name, copy.to_bytes(), (version.version_id, file))
        counts.update({"dataset": 1, "version": len(history.dataset.versions)})
    return counts


def _copy_experiments(source: Source, draft: Location) -> Counter[str]:
    counts, experiments = Counter[str](), Experiments(draft)
    for name in source.names("experiments"):
        check_name(name, "an experiment's id")  # `find` would silently skip an invalid id.
        if summary := Summary.find(source, name):
            experiments.save(summary.experiment, summary.results())
            counts["experiment"] += 1
    for key in source.names("tags"):
        document = read_tags_document(source, key)
        if document.get("tags"):  # Start from the source's file, so that its unknown keys are copied too.
            draft.backend.write("tags", key, dump_document({**document, "tags": {}}))
        for tag, experiment_id in document.get("tags", {}).items():
            try:
                experiments.tag(experiment_id, tag)
            except NotFoundError:
                problem = f"the tag {tag!r} names the missing experiment {experiment_id}"
                raise damaged(source.where("tags", key), problem) from None
            counts["experiment tag"] += 1
    return counts


class PotatoSqlite:
    """Reads the annotation tool Potato's SQLite store as if it were Potato's file store."""

    def __init__(self, path: Path) -> None:
        self._file = path / SQLITE_FILE

    def recognised(self) -> bool:
        # Opened for writing, which alone changes nothing: our own file may need its journal rolled back.
        with connect(self._file, "rw") as db:
            return written_by_potato(db)

    def where(self, kind: Kind, name: str, part: str | None = None) -> str:
        return f"{self._file} ({'/'.join(filter(None, (kind, name, part)))})"

    def names(self, kind: Kind) -> list[str]:
        queries = {"datasets": "SELECT name FROM datasets", "experiments": "SELECT id FROM experiments"}
        return sorted(name for (name,) in self._rows(queries[kind])) if kind in queries else []

    def read(self, kind: Kind, name: str) -> bytes | None:
        if kind == "experiments":
            rows = self._rows("SELECT payload FROM experiments WHERE id = ?", name)
            return str(rows[0][0]).encode() if rows else None
        rows = self._rows("SELECT description, created_at FROM datasets WHERE name = ?", name)
        if kind != "datasets" or not rows:
            return None
        query = f"SELECT {', '.join(_VERSION_FIELDS)} FROM versions WHERE dataset = ? ORDER BY seq"
        versions = [dict(zip(_VERSION_FIELDS, row, strict=True)) for row in self._rows(query, name)]
        with report_as_damaged(self.where(kind, name)):
            for version in versions:
                version["tags"] = json.loads(version["tags"] or "[]")
        document = {"description": rows[0][0], "created_at": rows[0][1], "versions": versions}
        return json.dumps(document).encode()

    def has_version(self, name: str, version_id: str) -> bool:
        return any(self.read_part("datasets", name, version_id))

    def read_part(self, kind: Kind, name: str, part: str) -> Iterator[bytes]:
        query = "SELECT payload FROM examples WHERE dataset = ? AND version_id = ? ORDER BY rowid"
        return (f"{payload}\n".encode() for (payload,) in self._rows(query, name, part))

    def _rows(self, query: str, *parameters: str) -> list[Any]:
        with connect(self._file, "ro") as db:
            db.text_factory = str
            return db.execute(query, parameters).fetchall()
