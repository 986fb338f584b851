"""Writing and verifying *parts*: the immutable JSON lines of a dataset version or of a run's results."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pytest_potato_eval.errors import DamagedStoreError
from pytest_potato_eval.files.atomic import rename_os_errors, utf8, write_new
from pytest_potato_eval.store.backend import Kind, Source
from pytest_potato_eval.store.documents import damaged, refuse_git_leftovers
from pytest_potato_eval.store.local import Local

_CHUNK_BYTES = 1 << 16

encode_line = json.JSONEncoder(check_circular=False, ensure_ascii=False, allow_nan=False).encode
NOT_JSON = (TypeError, ValueError, RecursionError)


@dataclass(frozen=True)
class Seal:
    """The line count and checksum that were recorded when a part was written."""

    count: int
    sha256: str | None
    """Computed with LF line ends, so git's CRLF conversion does not change it. None in Potato's stores."""


@contextmanager
def staged(lines: Iterable[str], local: Local, where: str) -> Iterator[tuple[Path, Seal]]:
    """Write the lines to a temporary file, and yield its path and seal for `Backend.write`."""
    checksum, count = hashlib.sha256(), 0

    def chunks(rest: Iterator[str]) -> Iterator[bytes]:
        nonlocal count
        while batch := _batch(rest):
            chunk = utf8("\n".join(batch) + "\n")
            checksum.update(chunk)
            count += len(batch)
            yield chunk

    with local.temporary() as path:
        with rename_os_errors(where, instead_of=path):
            write_new(path, chunks(iter(lines)))
        yield path, Seal(count, checksum.hexdigest())


def _batch(lines: Iterator[str]) -> list[str]:
    """The next lines, up to about a chunk's size."""
    batch, size = [], 0
    for line in lines:
        batch.append(line)
        if (size := size + len(line)) >= _CHUNK_BYTES:
            break
    return batch


def file_chunks(path: Path) -> Generator[bytes]:
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK_BYTES) + file.readline():
            if b"\r" in chunk:
                chunk = chunk.replace(b"\r\n", b"\n")
            yield chunk if chunk.endswith(b"\n") else chunk + b"\n"


@dataclass(frozen=True)
class SealedPart:
    """A stored part, with the seal that it must match."""

    source: Source
    kind: Kind
    name: str
    part: str
    seal: Seal

    @property
    def where(self) -> str:
        return self.source.where(self.kind, self.name, self.part)

    def chunks(self) -> Iterator[bytes]:
        """Yield the part in chunks of whole lines.

        The count and checksum are checked after the last chunk, so read to the end before using any of them.
        """
        checksum, count = hashlib.sha256(), 0
        for chunk in self.source.read_part(self.kind, self.name, self.part):
            checksum.update(chunk)
            count += chunk.count(b"\n")
            yield chunk
        if count != self.seal.count:
            raise self._broken(f"it has {count:,} lines, where {self.seal.count:,} were saved")
        if self.seal.sha256 not in (None, checksum.hexdigest()):
            raise self._broken("it was changed after it was saved (its checksum differs)")

    def verify(self) -> None:
        for _ in self.chunks():
            pass

    def _broken(self, problem: str) -> DamagedStoreError:
        line = 1
        for chunk in self.source.read_part(self.kind, self.name, self.part):
            refuse_git_leftovers(chunk, self.where, line)
            line += chunk.count(b"\n")
        if self.kind == "datasets":
            problem += ". Versions never change: to edit examples, import a file, which makes a new one"
        return damaged(self.where, problem)


def decode_lines(chunk: bytes) -> list[Any]:
    """Parse a chunk of JSON lines in one call, which is faster than line by line and uses less memory."""
    values: list[Any] = json.loads(b"[%b]" % chunk[:-1].replace(b"\n", b","))
    return values
