"""The errors that users see: each is a message to print, never a traceback."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class PotatoEvalError(Exception):
    """A mistake in usage, configuration or data. Its one argument is the message for the user.

    The command line prints the message and exits with 4. The HTTP API answers 400.
    """


class NotFoundError(PotatoEvalError):
    """A dataset, version, tag or experiment does not exist."""


class ConflictError(PotatoEvalError):
    """The change clashes with what is stored."""


class DamagedStoreError(PotatoEvalError):
    """Stored data is corrupt or inconsistent. Callers must never treat this as "not found"."""


class UnscorableError(PotatoEvalError):
    """An output or a reference cannot be scored. It is an error in the run, never a score of 0."""

    def __init__(self, message: str, *, lacks_reference: bool = False) -> None:
        super().__init__(message)
        self.lacks_reference = lacks_reference


class ModelError(PotatoEvalError):
    """A model could not be reached or gave nothing usable. It is an error in the run, never a score.

    Attributes:
        is_outage: The endpoint is down or turns every request away, whatever it was asked.
        is_rate_limit: The outage is a rate limit, so calling less often would end it.
    """

    def __init__(self, message: str, *, is_outage: bool = False, is_rate_limit: bool = False) -> None:
        super().__init__(message)
        self.is_outage, self.is_rate_limit = is_outage, is_rate_limit


class MissingExtraError(PotatoEvalError):
    """A feature needs an optional dependency."""

    def __init__(self, feature: str, extra: str) -> None:
        super().__init__(f'{feature} needs the {extra} extra: pip install "pytest-potato-eval[{extra}]"')


def did_you_mean(name: str, choices: Iterable[str]) -> str:
    """A sentence to append to an error: the nearest valid name, else a few valid ones."""
    known = sorted(set(choices))
    if nearest := difflib.get_close_matches(name, known, n=1):
        return f" Did you mean {nearest[0]!r}?"
    if not known:
        return ""
    return f" Known: {', '.join(known[:20])}{', ...' if len(known) > 20 else ''}."
