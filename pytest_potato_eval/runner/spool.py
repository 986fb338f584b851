"""Results kept in a file and found by example id, so that large outputs are not all in memory."""

from __future__ import annotations

import json
import threading
from typing import IO

from pytest_potato_eval.jsonvalues import reusable_encoder
from pytest_potato_eval.records import ExampleResult

_encode = reusable_encoder(separators=(",", ":"))


class Spool:
    """Safe to share between threads. It owns the file, which is open for reading and writing."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._offsets: dict[str, int] = {}
        self._lock = threading.Lock()

    def __contains__(self, example_id: str) -> bool:
        return example_id in self._offsets

    def __len__(self) -> int:
        return len(self._offsets)

    def add(self, result: ExampleResult) -> None:
        """Once this returns, the result survives the death of the process."""
        line = f"{_encode(result.to_json())}\n".encode("ascii")
        with self._lock:
            offset = self._file.seek(0, 2)
            self._file.write(line)
            self._file.flush()
            self._offsets[result.example.id] = offset

    def get(self, example_id: str) -> ExampleResult | None:
        if example_id not in self._offsets:
            return None
        with self._lock:
            self._file.seek(self._offsets[example_id])
            line = self._file.readline()
        return ExampleResult.from_json(json.loads(line.decode("ascii")))

    def close(self) -> None:
        with self._lock:
            self._file.close()
