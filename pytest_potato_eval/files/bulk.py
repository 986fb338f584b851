"""Reading and writing many JSON values at once."""

from __future__ import annotations

import gc
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def gc_paused() -> Iterator[None]:
    """JSON values hold no cycles, so the collector's passes over a growing list of them are wasted."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def reusable_encoder(**options: Any) -> Callable[[Any], str]:
    """`json.dumps` with these options. A value that holds itself ends in RecursionError.

    The json module builds its C encoder anew for every value, which is a third of the cost of a small one.
    That encoder is undocumented, so wherever it is missing or differs, the documented way is used.
    """
    plain = json.JSONEncoder(check_circular=False, **options)
    module: Any = json.encoder
    try:
        encoder = module.c_make_encoder(
            None,
            plain.default,
            module.encode_basestring_ascii if plain.ensure_ascii else module.encode_basestring,
            None,
            plain.key_separator,
            plain.item_separator,
            plain.sort_keys,
            plain.skipkeys,
            plain.allow_nan,
        )
        probe = {"z": [1.5, None], "a": "\u00e9"}
        if "".join(encoder(probe, 0)) == plain.encode(probe):
            return lambda value: "".join(encoder(value, 0))
    except (AttributeError, TypeError):
        pass
    return plain.encode
