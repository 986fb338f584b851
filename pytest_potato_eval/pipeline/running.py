"""Running a suite: recording each result as it comes, then judging, saving and tagging the experiment."""

from __future__ import annotations

import contextlib
import dataclasses
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

from pytest_potato_eval import __version__
from pytest_potato_eval.gate import (
    Baseline,
    ExperimentResults,
    Verdict,
    aggregates,
    decide,
    needs_another_round,
)
from pytest_potato_eval.gate.early_stop import DropWatch
from pytest_potato_eval.gate.named_scores import with_named_scores
from pytest_potato_eval.gate.notes import narrowing
from pytest_potato_eval.gate.scores import Row, to_row
from pytest_potato_eval.jsonvalues import gc_paused
from pytest_potato_eval.pipeline.baselines import load_baselines
from pytest_potato_eval.pipeline.options import RunOptions
from pytest_potato_eval.pipeline.plan import Plan, earlier_results, plan_run, prepare_runner
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.pipeline.suite_examples import select_examples
from pytest_potato_eval.records import WRITTEN_BY, ExampleResult, spending_of
from pytest_potato_eval.runner.calling import LookAhead
from pytest_potato_eval.runner.journal import Journal
from pytest_potato_eval.runner.limits import LimitReached
from pytest_potato_eval.runner.suite import Suite
from pytest_potato_eval.store import Store
from pytest_potato_eval.store.git import move_tag
from pytest_potato_eval.store.local import Local
from pytest_potato_eval.store.summaries import EncodedResult


class RunInterrupted(KeyboardInterrupt):
    """Raised on Ctrl-C, once the results so far are saved. `verdict` is that of the incomplete run."""

    def __init__(self, verdict: Verdict) -> None:
        super().__init__()
        self.verdict = verdict


class SuiteRun:
    """Carries out one run of a suite outside pytest.

    Creating it selects the examples and plans the run, but calls no target. So several suites can be checked
    for mistakes before any of them runs.
    """

    def __init__(self, project: Project, suite: Suite, options: RunOptions) -> None:
        self._project, self._suite, self._options = project, suite, options
        selection = select_examples(project, suite, options)
        self._examples = {example.id: example for example in selection.examples}
        self.plan = plan_run(project, suite, selection, options)
        earlier_results(project, self.plan.experiment, options)  # Raises now if they may not be reused.

    def run(self, on_result: Callable[[], None] = lambda: None) -> Verdict:
        """Run, save and judge. `on_result` is called after each example, perhaps from another thread."""
        runner, plan = prepare_runner(self._project, self._suite, self.plan, self._options)
        with contextlib.closing(runner):
            recorder = Recorder(self._project.store, plan, self._options)

            def work(example_id: str) -> None:
                if recorder.should_stop:
                    return
                try:
                    recorder.add(runner.run(self._examples[example_id], recorder=recorder.if_automatic))
                except LimitReached as limit:
                    recorder.fail(str(limit))
                else:
                    on_result()

            try:
                self._take_round(work, plan.order)
                while recorder.start_next_round():
                    self._take_round(work, plan.order)
            except KeyboardInterrupt:
                raise RunInterrupted(recorder.finish()) from None
        return recorder.finish()

    def _take_round(self, work: Callable[[str], None], order: Sequence[str]) -> None:
        with contextlib.ExitStack() as stack:
            if self._suite.concurrency > 1:
                # Results do not pile up in memory, so limit the look-ahead only if the run may stop early.
                pool = LookAhead(
                    work, order, workers=self._suite.concurrency, bounded=self._options.early_stop
                )
                work = stack.enter_context(contextlib.closing(pool)).take
            for example_id in order:
                work(example_id)


class Recorder:
    """Gathers one run's results, from any thread, and ends the run.

    Each result is written to the journal as it arrives. Only its scores stay in memory.
    """

    def __init__(self, store: Store, plan: Plan, options: RunOptions) -> None:
        self.plan = plan
        self.rounds = plan.experiment.repeats
        """How many repeats each example should have by now."""
        self.problems: list[str] = []
        self._is_decided = not plan.is_in_rounds
        self._store = store
        self._options = options
        self._baselines = load_baselines(store, plan.experiment, plan.experiment.baselines)
        self._watch = DropWatch(plan.experiment, self._baselines) if options.early_stop else None
        self._watched = 0
        self._rows: dict[str, Row] = {}
        self._lock = threading.Lock()
        self._open = True
        self._started = time.perf_counter()
        self._journal = Journal(store.scratch("journals"), plan.experiment)
        with Local(store.path).explaining_refusals():
            self._spool = self._journal.start(resumed=options.resume)

    @property
    def should_stop(self) -> bool:
        """Whether early stopping is on and the results so far show a regression."""
        return bool(self._watch and self._watch.drops)

    @property
    def if_automatic(self) -> Recorder | None:
        """This recorder if the run has `repeats: auto`, for which the runner needs it."""
        return self if self.plan.experiment.max_repeats else None

    def result_of(self, example_id: str) -> ExampleResult | None:
        return self._spool.get(example_id)

    def start_next_round(self) -> bool:
        """After a round, ask the gate whether the verdict is clear.

        Returns whether there is another round.
        """
        if self._is_decided or self._unfinished():
            return False
        experiment = dataclasses.replace(self.plan.experiment, repeats=self.rounds)
        self._is_decided = not needs_another_round(experiment, list(self._rows.values()), self._baselines)
        if not self._is_decided:
            self.rounds, self._watch = self.rounds + 1, None
        return not self._is_decided

    def add(self, result: ExampleResult) -> None:
        """Record a result. A second one for the same example is ignored, unless it has more repeats."""
        row = to_row(result, self.plan.experiment.policy)
        with self._lock:
            if not self._open or (row.id in self._rows and self._rows[row.id].repeats >= row.repeats):
                return
            self._spool.add(result)
            due = self.plan.experiment.max_repeats if row.must_pass else 0
            if row.repeats < max(self.rounds, due):  # It is in the journal only, for a resumed run.
                return
            self._rows[row.id] = row
            # Watch in the planned order. Finishing order is biased: failures may be faster or slower.
            order = self.plan.order
            while self._watch and self._watched < len(order) and order[self._watched] in self._rows:
                self._watch.observe(self._rows[order[self._watched]])
                self._watched += 1

    def fail(self, problem: str) -> None:
        """Note a reason why the run fails, whatever its scores."""
        with self._lock:
            self.problems += [problem] * (problem not in self.problems)

    def close(self) -> None:
        """Take no more results. Calls still under way may fail as fixtures are torn down around them."""
        with self._lock:
            self._open = False

    def finish(self, problems: Sequence[str] = ()) -> Verdict:
        """Judge the run, save its experiment and tag it if it qualifies.

        `problems` are reasons, found by the caller, why the run cannot be trusted. They fail the gate.
        """
        self.close()
        plan, rows = self.plan, list(self._rows.values())
        problems = [*problems, *self.problems]
        missing = sum(example_id not in self._rows for example_id in plan.order)
        stopped_early = bool(missing) and self.should_stop
        if missing and not stopped_early:
            problems = [*problems, f"{missing:,} of the {len(plan.order):,} selected examples did not run"]
        is_cut_short = not (missing or self._is_decided)
        if is_cut_short:
            problems.append(f"the run ended in round {self.rounds}, before its verdict was clear")
        keys = {metric.key for metric in plan.experiment.metrics}
        experiment = dataclasses.replace(
            plan.experiment,
            repeats=self.rounds,
            complete=not is_cut_short
            and sum(row.cells.keys() >= keys for row in rows) == len(plan.example_ids),
            stopped_early=stopped_early,
            problems=tuple(problems),
            duration=round(time.perf_counter() - self._started, 3),
        )
        run = ExperimentResults(experiment, self._results, self._spool.get)
        try:
            lines = (self._spool.line(name) for name in plan.example_ids if name in self._rows)
            verdict = conclude(self._store, run, rows, self._baselines, self._options.tag, lines)
        finally:
            self._spool.close()
        if not problems and (experiment.complete or stopped_early):
            self._journal.discard(earlier_too=True)
        elif not problems and not self._options.resume:
            self._journal.discard(earlier_too=False)
        has_scores = any(cell.values for row in rows for cell in row.cells.values())
        unseen = plan.notes_if_no_calls if has_scores and not verdict.experiment.spending else []
        return dataclasses.replace(verdict, notes=(*plan.notes, *unseen, *verdict.notes))

    def _unfinished(self) -> bool:
        return any(
            name not in self._rows or self._rows[name].repeats < self.rounds for name in self.plan.order
        )

    def _results(self) -> Iterator[ExampleResult]:
        return filter(None, (self._spool.get(name) for name in self.plan.example_ids if name in self._rows))


@gc_paused()
def conclude(
    store: Store,
    run: ExperimentResults,
    rows: Sequence[Row],
    baselines: Sequence[Baseline],
    tag: str | None,
    lines: Iterable[EncodedResult] | None = None,
) -> Verdict:
    """Compare the scores in `rows` with the baselines, and save the experiment.

    It is given `tag` only if it is complete, is not a shard and did not fail. `lines` are the run's
    results, where they are at hand as JSON.
    """
    spending = spending_of(call for row in rows for call in row.calls)
    experiment = with_named_scores(run.experiment, rows, (baseline.experiment for baseline in baselines))
    provenance = {**experiment.provenance, WRITTEN_BY: __version__}
    experiment = dataclasses.replace(experiment, spending=spending, provenance=provenance)
    run = dataclasses.replace(run, experiment=experiment)
    verdict = decide(run, baselines, rows)
    experiment = dataclasses.replace(
        run.experiment,
        example_count=len(rows),
        aggregates=aggregates(run.experiment, rows),
        passed=verdict.passed,
    )
    store.experiments.save(experiment, run.results() if lines is None else lines)
    verdict = dataclasses.replace(verdict, experiment=experiment)
    if tag is None:
        return verdict
    if experiment.shard:
        reason = f"a shard is never tagged; give the merge --tag {tag}"
    elif not experiment.complete:
        reason = "the run is incomplete"
    elif verdict.failed:
        reason = "the gate failed"
    else:
        advice = move_tag(store, experiment, tag)
        warnings = [
            f"Warning: {tag} now has only {narrowing(experiment, old.experiment) or 'some of its examples'}, "
            "so no drop on its other examples will show."
            for old in baselines
            if old.ref == tag and len(old.chosen) < len(old.rows)
        ]
        return dataclasses.replace(verdict, tagged=tag, notes=(*verdict.notes, *warnings, *advice))
    return dataclasses.replace(verdict, notes=(*verdict.notes, f"Not tagged {tag!r}: {reason}."))
