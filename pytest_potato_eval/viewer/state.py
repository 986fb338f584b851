"""What the routes of one app share: the project, a cache of slow reads, and the runs that it has started."""

from __future__ import annotations

import contextlib
import logging
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

from flask import current_app, request

from pytest_potato_eval.errors import ConflictError, PotatoEvalError
from pytest_potato_eval.improve.arena.bouts import Bout
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.pipeline.running import RunInterrupted, SuiteRun
from pytest_potato_eval.store import Store

_Value = TypeVar("_Value")

# A comparison of two runs of 100,000 examples fits, with what it is built from and their dataset.
CAPACITY = 600_000
_MIN_WEIGHT = 8_000  # Bounds the number of entries, some of which hold a file open.

MAX_RUNNING = 8  # Half of the server's threads: slow runs cannot take them all.
_FAILURES_KEPT = 20

API_PREFIX = "/datasets/api"


@dataclass
class _Cached:
    weight: int
    lock: threading.Lock = field(default_factory=threading.Lock)
    value: Any = None


class BoundedCache:
    """A least-recently-used cache whose size is measured in examples.

    Concurrent requests for the same key wait for one build.
    """

    def __init__(self, capacity: int = CAPACITY) -> None:
        self._capacity = capacity
        self._entries: OrderedDict[Hashable, _Cached] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, examples: int, build: Callable[[], _Value]) -> _Value:
        with self._lock:
            entry = self._entries.setdefault(key, _Cached(max(examples, _MIN_WEIGHT)))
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


class StartedRun:
    def __init__(self, run: SuiteRun) -> None:
        self.experiment = run.plan.experiment
        self.done = 0
        self.state: Literal["running", "saved", "failed"] = "running"
        self.error = ""
        self.stopping = False
        self._run: SuiteRun | None = run
        self._lock = threading.Lock()

    def run(self) -> None:
        """Run the suite. Call this only once. A run that is stopped is saved as incomplete."""
        run, self._run = self._run, None  # Release it afterwards: it holds every example.
        assert run is not None
        try:
            with contextlib.suppress(RunInterrupted):
                run.run(self._advance)
        except BaseException as error:
            self.error, self.state = str(error) or type(error).__name__, "failed"
            raise
        self.state = "saved"

    def start(self) -> None:
        threading.Thread(target=self._run_unattended, daemon=True).start()

    def _run_unattended(self) -> None:
        try:
            self.run()
        except (PotatoEvalError, OSError):
            pass  # The run's page shows `error`.
        except Exception:
            logging.getLogger(__name__).exception("The run %s failed.", self.experiment.id)

    def _advance(self) -> None:
        with self._lock:
            self.done += 1
        if self.stopping:
            raise KeyboardInterrupt


class StartedRuns:
    """Running and recently failed jobs. Finished ones are dropped, since they are in the store."""

    def __init__(self) -> None:
        self._jobs: list[StartedRun] = []
        self._lock = threading.Lock()

    def add(self, run: SuiteRun) -> StartedRun:
        with self._lock:
            if len(running := self.running()) >= MAX_RUNNING:
                raise ConflictError(
                    f"{MAX_RUNNING} runs are under way. Wait for one, or stop it on the overview."
                )
            failed = [job for job in self._jobs if job.state == "failed"]
            self._jobs = [*failed[-_FAILURES_KEPT:], *running, StartedRun(run)]
            return self._jobs[-1]

    def find(self, experiment_id: str) -> StartedRun | None:
        return next((job for job in self._jobs if job.experiment.id == experiment_id), None)

    def running(self) -> list[StartedRun]:
        return [job for job in self._jobs if job.state == "running"]


@dataclass(frozen=True, kw_only=True)
class Viewer:
    project: Project
    read_only: bool
    cache: BoundedCache = field(default_factory=BoundedCache)
    jobs: StartedRuns = field(default_factory=StartedRuns)
    bouts: OrderedDict[str, Bout] = field(default_factory=OrderedDict)

    @property
    def store(self) -> Store:
        return self.project.store


def viewer() -> Viewer:
    """The current request's viewer."""
    shared: Viewer = current_app.extensions["viewer"]
    return shared


def require_datasets() -> None:
    """Fail if datasets are disabled. This runs for all of API_PREFIX; other blueprints must add it."""
    if not viewer().project.config.datasets_enabled:
        raise PotatoEvalError(
            "Datasets and experiments are disabled: potato.yaml has `datasets.enabled: false`. "
            "Set it to true and start the viewer again."
        )


def is_api() -> bool:
    return request.path.startswith((f"{API_PREFIX}/", "/api/", "/admin/api/", "/admin/arena/api/"))


def wants_page() -> bool:
    """Whether to answer with HTML. Browsers list it in `Accept` when they navigate; programs do not."""
    return "text/html" in request.headers.get("Accept", "") and not is_api()
