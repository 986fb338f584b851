"""Reading and writing the store's JSON documents, and the errors for those that are damaged."""

from __future__ import annotations

import gc
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pytest_potato_eval.errors import DamagedStoreError
from pytest_potato_eval.files.atomic import utf8
from pytest_potato_eval.jsonvalues import UnknownFieldError

FORMAT = 1
IN_A_MERGE = "During a merge or rebase, run `potato-eval store resolve`."

_CONFLICT = re.compile(rb"^(?:<{7}|={7}|>{7})(?: |\r?$)", re.MULTILINE)
_UNEXPECTED = re.compile(r"got an unexpected keyword argument '(.*?)'")


def damaged(where: str, problem: str) -> DamagedStoreError:
    return DamagedStoreError(f"{where} is damaged: {problem}. Restore it from git or a backup. {IN_A_MERGE}")


def newer_format(where: str, found: object) -> DamagedStoreError:
    if not isinstance(found, int) or found < FORMAT:
        return damaged(where, f"no release writes the format {found!r}")
    return DamagedStoreError(
        f"{where} has format {found}, and this release reads format {FORMAT}. "
        "A newer release wrote it: upgrade pytest-potato-eval."
    )


def refuse_git_leftovers(data: bytes, where: str, first_line: int = 1) -> None:
    """Raise a specific error if the data holds a merge conflict marker or is a Git LFS pointer."""
    if marker := _CONFLICT.search(data):
        line = first_line + data.count(b"\n", 0, marker.start())
        raise DamagedStoreError(f"{where}, line {line}: a git conflict marker. {IN_A_MERGE}")
    if data.startswith(b"version https://git-lfs"):
        raise DamagedStoreError(f"{where} is a Git LFS pointer. Run `git lfs pull`.")


def dump_document(fields: dict[str, Any]) -> bytes:
    return utf8(
        json.dumps({"format": FORMAT, **fields}, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
    )


def load_document(data: bytes, where: str) -> dict[str, Any]:
    """Parse a document and check its format number. Potato's documents have none, and are accepted."""
    try:
        document = json.loads(data, object_pairs_hook=_unique_keys)
    except (ValueError, RecursionError) as error:
        refuse_git_leftovers(data, where)
        raise damaged(where, f"it is not valid JSON ({error})" if data.strip() else "it is empty") from None
    if not isinstance(document, dict):
        raise damaged(where, "it is not a JSON object")
    if document.get("format", FORMAT) != FORMAT:
        raise newer_format(where, document["format"])
    return document


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Reject duplicate keys. A git merge can produce them, and `json` would silently keep the last."""
    fields = dict(pairs)
    if len(fields) != len(pairs):
        keys = [key for key, _ in pairs]
        raise ValueError(f"the key {next(key for key in keys if keys.count(key) > 1)!r} appears twice")
    return fields


@contextmanager
def report_as_damaged(where: str) -> Iterator[None]:
    """Turn the errors caused by wrongly shaped stored JSON into a DamagedStoreError that names `where`."""
    try:
        yield
    except UnknownFieldError as error:
        raise DamagedStoreError(f"{where}: {error}") from None
    except KeyError as error:
        raise damaged(where, f"the field {error} is missing") from None
    except (TypeError, ValueError, AttributeError, RecursionError) as error:
        if field := _UNEXPECTED.search(str(error)):  # With no checksum, this may be a newer field or damage.
            raise DamagedStoreError(
                f"{where}: {UnknownFieldError(field[1])} If this is the newest release, the data is damaged."
            ) from None
        raise damaged(where, str(error)) from None


def typed(value: Any, kind: type) -> Any:
    """Return the value, or raise TypeError if it is not of this type."""
    if not isinstance(value, kind):
        raise TypeError(f"expected {kind.__name__}, found {value!r:.60}")
    return value


@contextmanager
def gc_paused() -> Iterator[None]:
    """Pause the garbage collector for a bulk read or write. Stored values hold no cycles for it to find.

    The pause is the whole process's, so the block must neither yield nor call users' code.
    """
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def one_of(value: Any, choices: tuple[str, ...]) -> None:
    """Raise ValueError unless a stored value is one of these."""
    if value not in choices:
        raise ValueError(f"{value!r:.60} is not one of {', '.join(choices)}")
