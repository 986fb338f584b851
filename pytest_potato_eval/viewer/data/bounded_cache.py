"""A size-limited cache for values that are slow to compute and never change."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

_Value = TypeVar("_Value")

# A comparison of two runs of 100,000 examples fits, with what it is built from and their dataset.
CAPACITY = 600_000
_MIN_WEIGHT = 8_000  # Bounds the number of entries, some of which hold a file open.


@dataclass
class _Slot:
    weight: int
    lock: threading.Lock = field(default_factory=threading.Lock)
    value: Any = None


class BoundedCache:
    """A least-recently-used cache whose size is measured in examples.

    Concurrent requests for the same key wait for one build.
    """

    def __init__(self, capacity: int = CAPACITY) -> None:
        self._capacity = capacity
        self._entries: OrderedDict[Hashable, _Slot] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, examples: int, build: Callable[[], _Value]) -> _Value:
        with self._lock:
            entry = self._entries.setdefault(key, _Slot(max(examples, _MIN_WEIGHT)))
            self._entries.move_to_end(key)
            self._evict()
        with entry.lock:
            if entry.value is None:
                entry.value = build()
            value: _Value = entry.value
        return value

    def _evict(self) -> None:
        """Drop the oldest entries until the rest fit, but never the newest or one that is being built."""
        excess = sum(entry.weight for entry in self._entries.values()) - self._capacity
        for key, entry in list(self._entries.items())[:-1]:
            if excess > 0 and not entry.lock.locked():
                excess -= self._entries.pop(key).weight
