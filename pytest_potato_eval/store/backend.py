"""What a kind of storage must do. Every rule about the content lives above it, once for all kinds.

A store holds *entries*. Each has a small *document*; a dataset or an experiment also has *parts*, which
are immutable JSON lines (a version's examples, an experiment's results) that its document vouches for.
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Literal, Protocol

Kind = Literal["tags", "experiments", "collections", "datasets"]
KINDS: tuple[Kind, ...] = ("tags", "experiments", "collections", "datasets")

SQLITE_FILE = "datasets.sqlite"


class Source(Protocol):
    """Reading takes no lock and creates nothing."""

    def where(self, kind: Kind, name: str, part: str | None = None) -> str:
        """The file of a document or a part, for a message."""

    def names(self, kind: Kind) -> list[str]: ...

    def read(self, kind: Kind, name: str) -> bytes | None:
        """An entry's document. None only when the entry does not exist."""

    def has_version(self, name: str, version_id: str) -> bool:
        """Whether a dataset's version was fully written, whatever its document says."""

    def read_part(self, kind: Kind, name: str, part: str) -> Iterator[bytes]:
        """A part in chunks of whole lines, each line ending in one line feed."""


class Backend(Source, Protocol):
    """Each write is atomic. The caller holds the store's lock."""

    def write(self, kind: Kind, name: str, document: bytes, part: tuple[str, Path] | None = None) -> None:
        """Set an entry's document and, with it, add a part from a temporary file, which may be moved."""

    def delete(self, kind: Kind, name: str) -> None: ...

    def share(self, experiment_id: str, shared: bool) -> None:
        """Show an experiment to git, or hide it."""
