"""The journal: results written as they finish, so that a run that dies can be resumed.

Each run writes its own file: a header line, then one result a line. A resumed run continues the files
before it, back to the run that started afresh.
"""

from __future__ import annotations

import contextlib
import itertools
import json
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

from pytest_potato_eval.errors import DamagedStoreError, PotatoEvalError
from pytest_potato_eval.files.atomic import utf8
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.records import LIVE, ExampleResult, Experiment
from pytest_potato_eval.store.summaries import EncodedResult

FORMAT = 2
"""Results in a journal of another format were scored in other ways, so such a run is done afresh."""


class Journal:
    """The journal files of one suite, or of one of its shards."""

    def __init__(self, folder: Path, experiment: Experiment) -> None:
        self._folder = folder
        self._suite = experiment.suite
        self._prefix = digest([experiment.suite, experiment.shard])
        self._path = folder / f"{self._prefix}-{time.time_ns():020}-{experiment.id}.jsonl"
        self._identity = _identity(experiment)

    def start(self, *, resumed: bool) -> Spool:
        """Create this run's file. `resumed` records that it continues the files before it."""
        file = self._path.open("x+b")
        file.write(json.dumps({**self._identity, "resumed": resumed}).encode("ascii") + b"\n")
        file.flush()
        return Spool(file)

    def unfinished(self) -> list[Path]:
        """The files that resuming would continue, oldest first. Raises if code or settings have changed."""
        chain: list[Path] = []
        for path in reversed(self._files()):
            header = next(_entries(path), None)
            if header is None:
                continue
            if header.get("journal format") != FORMAT:
                break
            self._check(header)
            chain.insert(0, path)
            if not header["resumed"]:
                break
        return chain

    def is_from_another_release(self) -> bool:
        headers = (header for path in self._files() for header in itertools.islice(_entries(path), 1))
        return any(header.get("journal format") != FORMAT for header in headers)

    def earlier_results(self) -> Iterator[ExampleResult]:
        for path in self.unfinished():
            entries = _entries(path)
            next(entries)
            yield from map(ExampleResult.from_json, entries)

    def discard(self, *, earlier_too: bool) -> None:
        """Delete this run's file, and with `earlier_too` those of the suite's earlier runs."""
        for path in self._files() if earlier_too else [self._path]:
            with contextlib.suppress(OSError):  # Windows refuses while another run has it open.
                path.unlink()

    def _files(self) -> list[Path]:
        return sorted(self._folder.glob(f"{self._prefix}-*.jsonl"))

    def _check(self, header: Mapping[str, Any]) -> None:
        if why := _difference(self._identity, header):
            raise PotatoEvalError(f"cannot resume {self._suite!r}: {why}")


def change_since(earlier: Experiment, experiment: Experiment) -> str:
    """Why the earlier run's results may not be used in this one and what to do, or "" if they may."""
    return _difference(_identity(experiment), _identity(earlier))


def _identity(experiment: Experiment) -> dict[str, Any]:
    git = experiment.provenance.get("git", {})
    return {
        "journal format": FORMAT,
        "commit": git.get("commit"),
        "uncommitted work": git.get("changes"),
        "suite": experiment.suite_digest,
        "baseline": [baseline.experiment_id for baseline in experiment.baselines],
        LIVE: experiment.provenance.get(LIVE),
    }


def _difference(identity: Mapping[str, Any], earlier: Mapping[str, Any]) -> str:
    what = next((what for what, value in identity.items() if earlier.get(what) != value), "")
    if what == "uncommitted work":
        return f"the {what} has changed since that run. Undo the edit, or run afresh without that option."
    if what != LIVE:
        return what and f"the {what} has changed since that run. Run the suite afresh, without that option."
    if earlier.get(LIVE):
        return "that run was live, so the rest must be too. Add --potato-live (potato-eval run: --live)."
    return "that run was not live, so its replies may be replayed ones. Run live without that option."


def _entries(path: Path) -> Iterator[Any]:
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            if not line.endswith(b"\n"):  # The process died while writing this one.
                return
            try:
                yield json.loads(line)
            except ValueError as error:
                raise DamagedStoreError(
                    f"{path}, line {number}: {error}. Run afresh, without resuming."
                ) from None


_encode = json.JSONEncoder(check_circular=False, ensure_ascii=False).encode
"""As the store encodes a result, except that NaN passes: another tool's experiment may hold one."""


class Spool:
    """Results kept in a file and read back by example id. It is safe to share between threads.

    `file` must be open for reading and writing. Closing the spool closes it.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._offsets: dict[str, int] = {}
        self._lock = threading.Lock()

    @classmethod
    def of(cls, results: Iterable[ExampleResult] = ()) -> Spool:
        """A spool in a temporary file.

        Of several results for one example, it keeps that with most repeats.
        """
        spool = cls(tempfile.TemporaryFile())  # noqa: SIM115
        try:
            repeats: dict[str, int] = {}
            for result in results:
                # A resumed run goes through the early rounds again, so a later result may have fewer repeats.
                if len(result.trials) >= repeats.get(result.example.id, 0):
                    repeats[result.example.id] = len(result.trials)
                    spool.add(result)
        except BaseException:
            spool.close()
            raise
        return spool

    def __contains__(self, example_id: str) -> bool:
        return example_id in self._offsets

    def __len__(self) -> int:
        return len(self._offsets)

    def add(self, result: ExampleResult) -> None:
        """Once this returns, the result survives the death of the process."""
        line = utf8(f"{_encode(result.to_json())}\n")
        with self._lock:
            offset = self._file.seek(0, 2)
            self._file.write(line)
            self._file.flush()
            self._offsets[result.example.id] = offset

    def get(self, example_id: str) -> ExampleResult | None:
        if example_id not in self._offsets:
            return None
        return ExampleResult.from_json(json.loads(self.line(example_id)))

    def line(self, example_id: str) -> EncodedResult:
        """The result as the store takes it, which spares parsing it only to encode it again."""
        with self._lock:
            self._file.seek(self._offsets[example_id])
            return EncodedResult(self._file.readline()[:-1], "utf-8")

    def close(self) -> None:
        with self._lock:
            self._file.close()
