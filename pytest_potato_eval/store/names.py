"""What may be a name or a tag. A name becomes a file's name on Linux, macOS and Windows alike."""

from __future__ import annotations

import hashlib
import re

from pytest_potato_eval.errors import PotatoEvalError

MAX_NAME_BYTES = 150

_UNSAFE = re.compile(r'[/\\:*?"<>|@]|^[.\-\s~]|[.\s]$')
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d) *(\..*)?", re.IGNORECASE)
_TAG = re.compile(r"\w[\w.+/-]{0,99}")
_RESERVED_TAG = re.compile(r"none|latest|v\d{4,}|exp-\d{4,}|\d{8}-\d{6}-[0-9a-f]+", re.IGNORECASE)


def is_name(name: object) -> bool:
    return (
        isinstance(name, str)
        and name.isprintable()
        and 0 < len(name.encode()) <= MAX_NAME_BYTES
        and not _UNSAFE.search(name)
        and not _WINDOWS_DEVICE.fullmatch(name)
    )


def check_name(name: str, what: str) -> None:
    if not is_name(name):
        raise PotatoEvalError(
            f"{name!r} cannot be {what}: it must work as a folder's name on every system. "
            f"Use up to {MAX_NAME_BYTES} letters, digits, '-', '_' and '.', starting with a letter or digit."
        )


def is_tag(text: str) -> bool:
    return bool(_TAG.fullmatch(text)) and not _RESERVED_TAG.fullmatch(text)


def check_tag(tag: str) -> None:
    """Refuse a tag that could not be told from an id, a keyword or a list of tags."""
    if not isinstance(tag, str) or not _TAG.fullmatch(tag):
        raise PotatoEvalError(
            f"{tag!r} cannot be a tag. Use up to 100 letters, digits, '-', '_', '.', '+' and '/', "
            "starting with a letter or digit."
        )
    if _RESERVED_TAG.fullmatch(tag):
        raise PotatoEvalError(
            f"{tag!r} cannot be a tag: 'none', 'latest', version ids and experiment ids are reserved."
        )


def file_key(text: str) -> str:
    """A safe file name for any text: a readable prefix, and a hash that makes it unique."""
    readable = "-".join(re.findall("[a-z0-9_]+", text.lower()))[:48] or "x"
    return f"{readable}-{hashlib.sha256(text.encode('utf-8', 'surrogatepass')).hexdigest()[:12]}"
