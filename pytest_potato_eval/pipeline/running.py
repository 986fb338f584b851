"""Running a suite outside pytest, and making the runner that every door uses."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.gate import Verdict
from pytest_potato_eval.pipeline.options import RunOptions
from pytest_potato_eval.pipeline.plan import plan_run
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.pipeline.recorder import Recorder
from pytest_potato_eval.pipeline.suite_examples import select_examples
from pytest_potato_eval.records import Example, Experiment
from pytest_potato_eval.runner.calling import LookAhead
from pytest_potato_eval.runner.limits import Budget
from pytest_potato_eval.runner.rescoring import SideEffect, side_effects_in
from pytest_potato_eval.runner.runner import Runner
from pytest_potato_eval.runner.suite import Suite

Progress = Callable[[str, int], contextlib.AbstractContextManager[Callable[[], None]]]
"""Takes a suite's name and its number of examples, and gives a function to call after each."""


class RunInterrupted(KeyboardInterrupt):
    """Raised on Ctrl-C, once the results so far are saved. `verdict`, the last, is incomplete."""

    def __init__(self, verdicts: list[Verdict]) -> None:
        super().__init__()
        self.verdicts, self.verdict = verdicts, verdicts[-1]


class SuiteRun:
    """Carries out one run of a suite outside pytest.

    Creating it selects the examples and plans the run, but calls no target. So several suites can be checked
    for mistakes before any of them runs.
    """

    def __init__(self, project: Project, suite: Suite, options: RunOptions) -> None:
        self._project, self._suite = project, suite
        selection = select_examples(project, suite, options)
        self._examples = {example.id: example for example in selection.examples}
        self.plan = plan_run(project, suite, selection, options)
        self._recorder = Recorder(project, self.plan, options)

    def run(self, on_result: Callable[[], None] = lambda: None) -> Verdict:
        """Run, save and judge. `on_result` is called after each example, perhaps from another thread."""
        return SuiteRun.run_all([self], lambda name, count: contextlib.nullcontext(on_result))[0]

    @staticmethod
    def run_all(runs: Sequence[SuiteRun], progress: Progress) -> list[Verdict]:
        """Run one command's suites in turn. They are judged at the end, as they share a false-alarm rate."""
        started: list[Recorder] = []
        try:
            for run in runs:
                recorder, plan = run._recorder, run.plan.among(other.plan for other in runs)
                recorder.plan = plan
                recorder.start()
                started.append(recorder)
                with progress(plan.experiment.suite, len(plan.order)) as advance:
                    take_rounds(run._project, run._suite, recorder, run._examples, advance)
                recorder.stop()
        except KeyboardInterrupt:
            if not started:
                raise
            raise RunInterrupted(list(Recorder.finish(started))) from None
        except Exception:  # The suites that had ended are still saved.
            list(Recorder.finish([recorder for recorder in started if recorder.has_stopped]))
            raise
        else:
            return list(Recorder.finish(started))
        finally:
            Recorder.close([run._recorder for run in runs])


def take_rounds(
    project: Project,
    suite: Suite,
    recorder: Recorder,
    examples: Mapping[str, Example],
    on_result: Callable[[], None] = lambda: None,
) -> None:
    """Carry out all that the recorder's schedule has due, on the suite's number of threads."""
    runner = make_runner(project, suite, recorder.plan.experiment, recorder.budget)

    def work_on(example_id: str) -> None:
        work = recorder.work_on(example_id)
        for trial in runner.carry_out(examples[example_id], work):
            recorder.record(trial)
        if not work.stop:
            on_result()

    with contextlib.closing(runner):
        _for_each(recorder.plan.order, work_on, suite.concurrency, recorder.plan.stops_early)
        while waiting := recorder.next_round():
            _for_each(waiting, work_on, suite.concurrency, may_stop=False)


def _for_each(ids: Sequence[str], work_on: Callable[[str], None], threads: int, may_stop: bool) -> None:
    with contextlib.ExitStack() as stack:
        if threads > 1:
            # Results do not pile up in memory, so limit the look-ahead only if the run may stop early.
            pool = LookAhead(work_on, ids, workers=threads, bounded=may_stop)
            work_on = stack.enter_context(contextlib.closing(pool)).take
        for example_id in ids:
            work_on(example_id)


def make_runner(
    project: Project, suite: Suite, experiment: Experiment, budget: Budget, processes: int = 1
) -> Runner:
    """A runner for this experiment, which also scores its baselines' outputs again where they need it."""
    if suite.replay or suite.live:
        project.store.scratch("recordings")  # Making it also makes git ignore it.
    runner = Runner(suite, budget, processes, calls_target=not experiment.is_rescored)
    try:
        for ref in experiment.baselines:
            name, experiments = ref.experiment_id, project.store.experiments
            seen = () if experiment.is_rescored else _side_effects_seen(project, experiment, name)
            runner.compare_with(experiments.get(name), experiments.results(name), seen)
    except BaseException:
        runner.close()
        raise
    return runner


def _side_effects_seen(project: Project, experiment: Experiment, baseline_id: str) -> Iterator[SideEffect]:
    """What failed runs saw the target do to the baseline's scores, with each evaluator as it is now.

    For each evaluator, the search goes back to the last whole run, which holds what those before it saw.
    """

    def evaluators(run: Experiment) -> set[tuple[str, ...]]:
        return {(m.key, m.settings_digest, m.code_digest, str(m.version)) for m in run.metrics if not m.of}

    pending, experiments = evaluators(experiment), project.store.experiments
    with contextlib.suppress(PotatoEvalError):  # Damage to an old run must not stop this one.
        for run in experiments.list(experiment.suite):
            has_baseline = any(ref.experiment_id == baseline_id for ref in run.baselines)
            if run.is_rescored or not (has_baseline and (shared := pending & evaluators(run))):
                continue
            if not (run.complete and run.passed):
                yield from side_effects_in(
                    experiments.results(run.id), baseline_id, {key for key, *_ in shared}
                )
            if run.complete:
                pending -= shared
