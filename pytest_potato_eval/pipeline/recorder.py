"""Keeping a run's trials as they come, then judging, saving and tagging its experiment."""

from __future__ import annotations

import dataclasses
import threading
import time
from collections.abc import Iterable, Iterator, Sequence

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.gate import Baseline, ExperimentResults, Verdict, aggregates, decide, sharing_the_rate
from pytest_potato_eval.gate.comparisons import is_at_its_worst
from pytest_potato_eval.gate.notes import narrowing
from pytest_potato_eval.gate.rules import only_says_unchecked
from pytest_potato_eval.gate.scores import Row, to_row, with_named_scores
from pytest_potato_eval.pipeline.baselines import load_baselines, stored_results
from pytest_potato_eval.pipeline.options import RunOptions
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.pipeline.reuse import earlier_trials, journal_of
from pytest_potato_eval.pipeline.schedule import Plan, Reuse, Schedule
from pytest_potato_eval.pipeline.subtest_cases import split_by_subtest, subtests_in
from pytest_potato_eval.pipeline.suite_examples import check_gate_names
from pytest_potato_eval.records import WRITTEN_BY, ExampleResult, Experiment, spending_of
from pytest_potato_eval.records.experiments import COMMAND
from pytest_potato_eval.runner.journal import Spool
from pytest_potato_eval.runner.provenance import FileHashes, LoadedModules
from pytest_potato_eval.runner.work import Trials, Work
from pytest_potato_eval.store import Store
from pytest_potato_eval.store.experiment_store import EncodedResult
from pytest_potato_eval.store.git import move_tag
from pytest_potato_eval.store.local import Local
from pytest_potato_eval.text import Caution, plural, warning
from pytest_potato_eval.version import __version__


class Recorder:
    """A run's schedule with its journal. It hands out work and takes trials back, from any thread.

    Each trial is written to the journal as it arrives. Only scores stay in memory. Creating a recorder
    writes nothing, and raises if the run may not reuse what it is asked to.
    """

    def __init__(self, project: Project, plan: Plan, options: RunOptions) -> None:
        self.plan, self.has_stopped = plan, False
        self._project, self._options = project, options
        self._earlier = earlier_trials(project, plan.experiment, options)
        self._journal = journal_of(project, plan.experiment)
        self._hashes, self._modules = FileHashes(project.config.root, project.store.path), LoadedModules()
        self._to_score = Spool.of()
        """The stored trials that a task is to score again."""
        self._split: set[str] = set()
        """The tests whose subtests are cases."""
        self._problems: list[str] = []
        self._lock = threading.Lock()
        self._is_open = self._has_new_trials = self._is_over = self._is_whole = self._is_spoilt = False
        self._failed_write: OSError | None = None

    def start(self, to_rescore: Iterable[Trials] = ()) -> None:
        """Begin the journal with the trials that are reused. `to_rescore` has those of a rescore's source."""
        project, experiment = self._project, self.plan.experiment
        self._started = time.perf_counter()
        self._baselines = load_baselines(project.store, experiment, experiment.baselines)
        self._subtests = subtests_in(self._baselines, experiment)
        self.schedule = Schedule(self.plan, self._baselines)
        self.budget = self.schedule.budget
        project.store.scratch("journals")
        with Local(project.store.path).explaining_refusals():
            self._spool = self._journal.start()
            self._hashes.add(self._modules.if_any_are_new(), is_first_trial=False)
            self._journal.keep_hashes(self._hashes.by_path)
        self._is_open = True
        count = self._hold(self._earlier.trials, "retry errors" if self._options.retry_errors else "keep")
        self._hold(to_rescore, "rescore")
        self._reused = self._earlier.note.replace("{count}", plural(count, "example"))

    def work_on(self, example_id: str) -> Work:
        """What is due of an example now."""
        with self._lock:
            missing, stop = self.schedule.missing(example_id), self.schedule.stop
            repeats = self.schedule.repeats_of(example_id)
            if not self._is_open or (stop and missing):
                return Work([], None, repeats, stop or "the run has ended")
            stored, done = self._to_score.trials(example_id), self._spool.trials(example_id)
        return Work(missing, stored | done if stored and done else stored or done, repeats)

    def record(self, trials: Trials, modules: Sequence[str] = ()) -> None:
        """Keep new trials. If two workers ran the same one, the first counts. `modules` are a worker's."""
        with self._lock:
            is_known = any(self.schedule.is_done(trials.example.id, repeat) for repeat in trials.by_repeat)
            if is_known or not self._is_open:
                return
            try:
                modules, is_first = [*modules, *self._modules.if_any_are_new()], not self._has_new_trials
                if (modules or is_first) and self._hashes.add(modules, is_first_trial=is_first):
                    self._journal.keep_hashes(self._hashes.by_path)
                self._keep(trials)
            except OSError as error:  # No call is worth making if its result cannot be kept.
                self._failed_write, self._is_open = error, False
                self.schedule.halt("the journal could not be written")
            self._has_new_trials = True

    def next_round(self) -> list[str]:
        """If a round is over and the verdict is unclear, start another. Returns the examples with work."""
        with self._lock:
            while self._is_open and self.schedule.next_round():
                for example_id in filter(self.schedule.awaits_scores, self.plan.order):  # They were reused.
                    self._settle(example_id)
                if waiting := list(filter(self.schedule.missing, self.plan.order)):
                    return waiting
            return []

    def fail(self, problem: str) -> None:
        """Note a reason why the run fails, whatever its scores."""
        with self._lock:
            self._problems += [problem] * (problem not in self._problems)

    def stop(self) -> None:
        """Take no more trials. Calls still under way may fail as fixtures are torn down around them."""
        with self._lock:
            self._is_open = False
        if not self.has_stopped:
            self.has_stopped, self._seconds = True, round(time.perf_counter() - self._started, 3)

    @staticmethod
    def finish(recorders: Sequence[Recorder]) -> Iterator[Verdict]:
        """Judge the runs of one command, save their experiments and tag those that qualify. Then `close`."""
        for recorder in recorders:
            recorder.stop()
        runs = [(one.schedule.ending(), one.schedule.rows, one._baselines) for one in recorders]
        # A resume goes on with the command that was interrupted, some of whose runs are saved already.
        saved = (one._earlier.finished.provenance for one in recorders if one._earlier.finished)
        command = next(({COMMAND: found[COMMAND]} for found in saved if COMMAND in found), {})
        for recorder, ending in zip(recorders, sharing_the_rate(runs), strict=True):
            yield recorder._finish(dataclasses.replace(ending, provenance={**ending.provenance, **command}))

    def _finish(self, ending: Experiment) -> Verdict:
        plan, problems = self.plan, (*self._problems, *ending.problems)
        try:
            if self._failed_write:
                raise self._failed_write
            verdict = self._verdict(
                dataclasses.replace(
                    ending, problems=(*plan.experiment.problems, *problems), duration=self._seconds
                )
            )
        except OSError as error:
            raise PotatoEvalError(
                f"{error.filename or self._project.store.path} could not be written: "
                f"{error.strerror or error}. The trials so far are kept in {self._journal.path}. To go on "
                "from there, mend that and run again with --potato-resume, or --resume in the command."
            ) from None
        self._is_whole = ending.complete or ending.stopped_early
        self._is_over = self._is_whole or not problems
        # A resume would have nothing to run, and so would not meet the problem again, as in a teardown.
        self._is_spoilt = self._is_whole and bool(problems)
        has_scores = any(cell.values for row in self.schedule.rows for cell in row.cells.values())
        spent = verdict.experiment.spending
        unseen = plan.notes_if_no_calls if has_scores and not spent else []
        reused = self._reused + " What was spent includes their calls." * bool(spent and self._earlier.trials)
        return dataclasses.replace(
            verdict, notes=(*plan.notes, *filter(None, [reused]), *unseen, *verdict.notes)
        )

    @staticmethod
    def close(recorders: Sequence[Recorder], *, is_interrupted: bool = False) -> None:
        """End the runs of one command. Unless all came to their end, every journal is kept for a resume."""
        is_over = not is_interrupted and all(recorder._is_over for recorder in recorders)
        for recorder in recorders:
            recorder._is_open = False
            if is_over or recorder._is_spoilt:
                recorder._journal.discard(earlier_too=recorder._is_whole)
            recorder._journal.close()
            recorder._to_score.close()

    def _hold(self, earlier: Iterable[Trials], reuse: Reuse) -> int:
        """Returns how many examples had trials to use."""
        examples = set()
        for trials in earlier:
            kept, stored = self.schedule.hold(trials, reuse)
            if stored.by_repeat:
                self._to_score.add_trials(stored)
            if kept.by_repeat:
                self._keep(kept)
            if kept.by_repeat or stored.by_repeat:
                examples.add(trials.example.id)
        return len(examples)

    def _keep(self, trials: Trials) -> None:
        example_id = trials.example.id
        self._spool.add_trials(trials)
        self.schedule.record(example_id, trials.by_repeat)
        if self.schedule.awaits_scores(example_id):
            is_all = trials.by_repeat.keys() == set(range(self.schedule.repeats_of(example_id)))
            self._settle(example_id, trials.result() if is_all else None)

    def _settle(self, example_id: str, result: ExampleResult | None = None) -> None:
        result = result or self._spool.get(example_id, self.schedule.repeats_of(example_id))
        assert result
        cases, policy = (
            split_by_subtest(result, self._subtests.get(example_id, ())),
            self.plan.experiment.policy,
        )
        self.schedule.settle(example_id, [to_row(case, policy) for case in cases])
        if cases[0] is not result:
            self._split.add(example_id)

    def _verdict(self, experiment: Experiment) -> Verdict:
        store, rows, tag = self._project.store, self.schedule.rows, self._options.tag
        # A resumed suite that had finished, and has taken nothing more, is not saved a second time.
        saved = None if self._has_new_trials or experiment.problems else self._earlier.finished
        if saved and (saved.repeats, saved.example_count, saved.share) == (
            experiment.repeats,
            len(rows),
            experiment.share,
        ):
            verdict = decide(stored_results(store, saved), self._baselines, rows)
            return _tagged(store, verdict, rows, self._baselines, tag)

        settled = self.schedule.settled
        names = [name for name in self.plan.example_ids if name in settled]

        def result_of(example_id: str) -> ExampleResult | None:
            own = settled.get(example_id)
            return self._spool.get(example_id, own[0].repeats) if own else None

        lines = (self._spool.encoded(name, settled[name][0].repeats) for name in names)
        run = ExperimentResults(experiment, lambda: filter(None, map(result_of, names)), result_of)
        if self._split:
            tests, expected = run.results, self._subtests
            run = ExperimentResults(
                experiment,
                lambda: (c for t in tests() for c in split_by_subtest(t, expected.get(t.example.id, ()))),
            )
        if self.plan.has_unchecked_names and experiment.complete:
            try:
                check_gate_names(experiment.policy, [result.example for result in run.results()])
            except PotatoEvalError as error:
                experiment = dataclasses.replace(experiment, problems=(*experiment.problems, str(error)))
                run = dataclasses.replace(run, experiment=experiment)
        return conclude(store, run, rows, self._baselines, tag, None if self._split else lines)


def conclude(
    store: Store,
    run: ExperimentResults,
    rows: Sequence[Row],
    baselines: Sequence[Baseline],
    tag: str | None,
    lines: Iterable[EncodedResult | ExampleResult] | None = None,
) -> Verdict:
    """Compare the scores in `rows` with the baselines, and save the experiment.

    It is given `tag` only if it is complete, is not a shard and is no worse. `lines` are the run's
    results, where some are at hand as JSON.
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
    return _tagged(store, dataclasses.replace(verdict, experiment=experiment), rows, baselines, tag)


def _tagged(
    store: Store, verdict: Verdict, rows: Sequence[Row], baselines: Sequence[Baseline], tag: str | None
) -> Verdict:
    if tag is None:
        return verdict
    experiment = verdict.experiment
    if experiment.shard:
        reason = f"a shard is never tagged; give the merge --tag {tag}"
    elif not experiment.complete:
        reason = "the run is incomplete"
    elif not only_says_unchecked(verdict):
        reason = "the gate failed"
    else:
        advice = move_tag(store, experiment, tag)
        warnings = [
            warning(
                f"{tag} now has only {narrowing(experiment, old.experiment) or 'some of its examples'}, "
                "so no drop on its other examples will show."
            )
            for old in baselines
            if old.ref == tag and len(old.chosen) < len(old.rows)
        ]
        if is_at_its_worst(experiment, rows):
            warnings.append(
                warning(
                    f"nothing can fall from {tag}, so a run that is compared with it will be inconclusive."
                )
            )
        return dataclasses.replace(verdict, tagged=tag, notes=(*verdict.notes, *warnings, *advice))
    return dataclasses.replace(verdict, notes=(*verdict.notes, Caution(f"Not tagged {tag!r}: {reason}.")))
