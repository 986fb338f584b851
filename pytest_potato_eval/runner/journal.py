"""The journal: trials written as they finish, so that a run that dies can be resumed.

Each run writes a file of its own, and holds a lock on it while it lives. The file has a header line, and then
a line for each trial. Beside it stand the hashes of the project's files that git does not track.
"""

from __future__ import annotations

import contextlib
import functools
import json
import operator
import sys
import tempfile
import threading
import time
from collections.abc import Generator, Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

from pytest_potato_eval.errors import DamagedStoreError
from pytest_potato_eval.files.atomic import utf8, write_atomic
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.records import LIVE, RESCORED, ExampleResult, Experiment
from pytest_potato_eval.runner.work import Trials
from pytest_potato_eval.store.experiment_store import EncodedResult

FORMAT = 3
"""The trials in a journal of another format ran in other ways, so such a run is done afresh."""
_HASHES_KEPT = 5
_NO_HEADER: Mapping[str, Any] = {}


class LeftRun(NamedTuple):
    """The journal that another run has left, or is still writing."""

    path: Path
    header: Mapping[str, Any]

    def trials(self) -> Iterator[Trials]:
        """The trials of each example."""
        with contextlib.closing(Spool.of()) as spool:
            entries = _entries(self.path)
            next(entries, None)
            for entry in entries:
                spool.add_trials(Trials.from_json(entry))
            yield from spool


class Journal:
    """One run's journal, and those of the other runs of the same selection of a suite."""

    def __init__(self, folder: Path, experiment: Experiment) -> None:
        self._folder, self._prefix = folder, digest([experiment.suite, experiment.shard])
        self.path = folder / f"{self._prefix}-{time.time_ns():020}-{experiment.id}.jsonl"
        source = experiment.provenance.get(RESCORED, {}).get("from")
        repeats = ["auto", experiment.max_repeats] if experiment.max_repeats else experiment.repeats
        selection = [sorted(experiment.splits), sorted(experiment.filters), repeats, source]
        self._header = {
            "journal format": FORMAT,
            "run": experiment.id,
            "selection": digest(selection),
            **identity(experiment),
        }
        self._spool: Spool | None = None

    def start(self) -> Spool:
        file = self.path.open("x+b", buffering=0)
        self._spool = Spool(file)
        _is_free(file)
        self._spool.write(self._header)
        return self._spool

    def keep_hashes(self, hashes: Mapping[str, str] | None) -> None:
        if hashes is not None:
            write_atomic(self.path.with_suffix(".hashes"), json.dumps(hashes))

    def hashes_of(self, experiment_id: str) -> dict[str, str] | None:
        """What that run gave `keep_hashes`, if it is still here."""
        for path in self._folder.glob(f"{self._prefix}-*-{experiment_id}.hashes"):
            with contextlib.suppress(OSError, ValueError):
                return dict(json.loads(path.read_bytes()))
        return None

    def others(self) -> list[LeftRun]:
        """The journals of this selection that hold a trial, and any of another format, newest first."""
        found = []
        for path in sorted(self._folder.glob(f"{self._prefix}-*.jsonl"), reverse=True):
            with contextlib.suppress(FileNotFoundError), contextlib.closing(_entries(path)) as entries:
                if path != self.path and self._is_of_this_selection(header := next(entries, _NO_HEADER)):
                    found += [LeftRun(path, header)] if next(entries, None) else []
        return found

    def close(self) -> None:
        if self._spool:
            self._spool.close()

    def discard(self, *, earlier_too: bool) -> None:
        """Delete this run's journal, and with `earlier_too` those of the dead runs that it supersedes."""
        self.close()
        # Each of these is only tidying up. Windows refuses to delete a file that a live run has open.
        for path in self._folder.glob(f"{self._prefix}-*.jsonl") if earlier_too else [self.path]:
            with contextlib.suppress(OSError, DamagedStoreError):
                with path.open("rb") as file, contextlib.closing(_entries(path)) as entries:
                    header, is_dead = next(entries, _NO_HEADER), _is_free(file)
                if (
                    is_dead
                    and self._is_of_this_selection(header)
                    and header.get(LIVE) in (None, self._header[LIVE])
                ):
                    path.unlink()
        for path in sorted(self._folder.glob(f"{self._prefix}-*.hashes"))[:-_HASHES_KEPT]:
            with contextlib.suppress(OSError):
                if not path.with_suffix(".jsonl").exists():
                    path.unlink()

    def _is_of_this_selection(self, header: Mapping[str, Any]) -> bool:
        """A journal of another format names no selection."""
        return bool(header) and header.get("selection") in (None, self._header["selection"])


def identity(experiment: Experiment) -> dict[str, Any]:
    """What two runs must share for one to use the other's trials."""
    provenance = experiment.provenance.get(RESCORED, experiment.provenance)
    git = provenance.get("git", {})
    return {
        "commit": git.get("commit"),
        "uncommitted work": git.get("changes"),
        "suite": experiment.suite_digest,
        "use of automatic repeats": bool(experiment.max_repeats),
        "baseline": [baseline.experiment_id for baseline in experiment.baselines],
        LIVE: provenance.get(LIVE),
    }


def _is_free(file: IO[bytes]) -> bool:
    """Lock the file until it is closed, or the process dies. Returns false if another run holds it."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # Some network file systems have no locks.
            return not isinstance(error, BlockingIOError)
    return True


def _entries(path: Path) -> Generator[Any, None, None]:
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
    """Trials kept in a file and read back by example id. It is safe to share between threads.

    `file` must be unbuffered, and open for reading and writing. Closing the spool closes it.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._lines: dict[str, list[tuple[int, int, int]]] = {}
        """Each line's offset, its length and how many trials it holds."""
        self._lock = threading.Lock()

    @classmethod
    def of(cls, results: Iterable[ExampleResult] = ()) -> Spool:
        """A spool in a temporary file."""
        spool = cls(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115
        try:
            for result in results:
                spool.add(result)
        except BaseException:
            spool.close()
            raise
        return spool

    def __iter__(self) -> Iterator[Trials]:
        return filter(None, map(self.trials, self._lines))

    def add(self, result: ExampleResult) -> None:
        self.add_trials(Trials.of(result))

    def add_trials(self, trials: Trials) -> None:
        """Once this returns, the trials survive the death of the process."""
        place = (*self.write(trials.to_json()), len(trials.by_repeat))
        self._lines.setdefault(trials.example.id, []).append(place)

    def write(self, value: Any) -> tuple[int, int]:
        """Add a line, and return its offset and length."""
        line, written = utf8(f"{_encode(value)}\n"), 0
        with self._lock:
            offset = self._file.seek(0, 2)
            try:
                while written < len(line):
                    written += self._file.write(line[written:])
            except OSError as error:
                name = self._file.name
                error.filename = name if isinstance(name, str) else f"a file in {tempfile.gettempdir()}"
                raise
        return offset, len(line)

    def trials(self, example_id: str) -> Trials | None:
        if example_id not in self._lines:
            return None
        lines = (self._read(offset, length) for offset, length, _ in self._lines[example_id])
        return functools.reduce(operator.or_, (Trials.from_json(json.loads(line)) for line in lines))

    def get(self, example_id: str, repeats: int | None = None) -> ExampleResult | None:
        trials = self.trials(example_id)
        return trials.result(repeats) if trials else None

    def encoded(self, example_id: str, repeats: int) -> EncodedResult | ExampleResult:
        """As `get`, for the store. A result that is one line here need not be parsed and encoded again."""
        (offset, length, count), *others = self._lines[example_id]
        if others or count != repeats:
            result = self.get(example_id, repeats)
            assert result
            return result
        line = self._read(offset, length)
        return EncodedResult(line[line.index("{") : -len("]\n")])

    def close(self) -> None:
        with self._lock:
            self._file.close()

    def _read(self, offset: int, length: int) -> str:
        with self._lock:
            self._file.seek(offset)
            return self._file.read(length).decode("utf-8")
