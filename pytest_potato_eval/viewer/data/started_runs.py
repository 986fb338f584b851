"""The runs that the viewer has started, and how far each has got."""

from __future__ import annotations

import contextlib
import logging
import threading
from typing import Literal

from pytest_potato_eval.errors import ConflictError, PotatoEvalError
from pytest_potato_eval.pipeline.running import RunInterrupted, SuiteRun

MAX_RUNNING = 8  # Half of the server's threads: slow runs cannot take them all.
_FAILURES_KEPT = 20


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
