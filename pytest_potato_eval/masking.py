"""Hiding the values of secret-looking environment variables in whatever is stored or shown.

This is a second line of defence. The first is that a framework's clients and settings are never stored.
"""

from __future__ import annotations

import functools
import json
import os
import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote, unquote

_SECRET_NAME = re.compile(
    r"(?:^|_)(?:[A-Z]*(?:KEY|TOKEN|SECRET|PASSWORD|PASSWD|PASSPHRASE)|PASS|PWD|PAT|AUTH|AUTHORIZATION"
    r"|CREDENTIALS?|COOKIE|DSN)(?:_|\d*$)"
)
# What these endings name is about a secret, and is not the secret itself.
_HARMLESS_NAME = re.compile(r"^PWD$|PUBLIC|_(?:FILE|PATH|DIR|SOCK|NAME|TYPE|MODE|METHOD|URL|URI|HOST|USER)$")
_ADDRESS_NAME = re.compile(r"URL|URI|PROXY|CONN")
_PASSWORD_IN_ADDRESS = re.compile(r"://[^/@\s:]*:([^/@\s]+)@|(?:password|pwd|accountkey)=([^;&\s]+)", re.I)
_MIN_SECRET_LENGTH = 8  # A shorter value, such as "true" or "test", would turn up in ordinary text.
_PLACEHOLDERS = {"password", "postgres", "changeme", "disabled", "required", "placeholder"}
_MASK = re.compile(r"\[masked:(\w+)\]")

_hidden: set[str] = set()
_names: tuple[int, tuple[str, ...]] = (-1, ())
"""The size of the environment when it was last searched, and the variables that may hold a secret."""


def _secrets() -> tuple[re.Pattern[str], Mapping[str, str]] | None:
    """The pattern for the current secrets, or None. Checked on each use: an app may load .env at any time."""
    global _names
    size, names = _names
    values = tuple(map(os.environ.get, names))
    if size != len(os.environ) or None in values:
        names = tuple(name for name in os.environ if _is_secret(name) or _ADDRESS_NAME.search(name.upper()))
        _names, values = (len(os.environ), names), tuple(map(os.environ.get, names))
    return _compiled(names, values)


def hide_variable(name: str) -> None:
    """Treat this environment variable as a secret from now on, whatever its name."""
    global _names
    _hidden.add(name)
    _names = -1, ()


def _is_secret(name: str) -> bool:
    looks_secret = bool(_SECRET_NAME.search(name.upper())) and not _HARMLESS_NAME.search(name.upper())
    return looks_secret or name in _hidden


def _secret_in(name: str, value: str) -> str:
    """The secret part of an environment variable: all of it, the password in a URL, or "" for none."""
    if _is_secret(name):
        return "" if value.startswith("/") and os.path.exists(value) else value.strip()  # noqa: PTH110
    found = _PASSWORD_IN_ADDRESS.search(value)
    return unquote(found[1] or found[2]) if found else ""


@functools.lru_cache(maxsize=4)
def _compiled(
    names: tuple[str, ...], values: tuple[str | None, ...]
) -> tuple[re.Pattern[str], Mapping[str, str]] | None:
    """A pattern for every spelling of every secret, and the variable that each spelling belongs to."""
    owners = {}
    for name, value in sorted(zip(names, values, strict=True), reverse=True):
        secret = _secret_in(name, value or "")
        if len(secret) >= _MIN_SECRET_LENGTH and secret.lower() not in _PLACEHOLDERS:
            escaped = json.dumps(secret)[1:-1], repr(secret)[1:-1], quote(secret, "", errors="replace")
            owners.update(dict.fromkeys((secret, *escaped), re.sub(r"\W", "_", name)))
    longest_first = sorted(owners, key=len, reverse=True)
    return (re.compile("|".join(map(re.escape, longest_first))), owners) if owners else None


def has_secrets() -> bool:
    return _secrets() is not None


def masked(value: Any, found: set[str] | None = None) -> Any:
    """A JSON value with each secret replaced by `[masked:NAME]`. The names are added to `found`."""
    if (secrets := _secrets()) is None:
        return value
    pattern, owners = secrets

    def mask(text: str) -> str:
        if pattern.search(text):
            text = pattern.sub(lambda match: f"[masked:{owners[match[0]]}]", text)
        if found is not None and "[masked:" in text:
            found.update(_MASK.findall(text))
        return text

    return _each_text(value, mask)


def unmasked(value: Any) -> Any:
    """A stored value with its secrets put back from the environment. Raises KeyError if one is not set."""
    return _each_text(value, lambda text: _MASK.sub(lambda m: _secret_in(m[1], os.environ[m[1]]), text))


def _each_text(value: Any, change: Any) -> Any:
    if isinstance(value, str):
        return change(value)
    if isinstance(value, dict):
        return {change(key): _each_text(item, change) for key, item in value.items()}
    return [_each_text(item, change) for item in value] if isinstance(value, list) else value
