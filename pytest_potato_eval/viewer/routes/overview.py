"""The overview page, with its charts of recent runs, and starting and watching a run from its form."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from flask import Blueprint, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.evaluators.base import Evaluator
from pytest_potato_eval.evaluators.registry import build_untrusted, list_evaluators
from pytest_potato_eval.files.jsonrows import parse_json
from pytest_potato_eval.records import MEASURES, Aggregate, Experiment, MetricSpec
from pytest_potato_eval.reports.wording import places_for
from pytest_potato_eval.viewer.cached_results import MAX_COMPARED
from pytest_potato_eval.viewer.one_off_runs import add_run, default_outputs_source, is_one_off, outputs_of
from pytest_potato_eval.viewer.request_bodies import split_commas
from pytest_potato_eval.viewer.responses import paginate, status_of
from pytest_potato_eval.viewer.state import StartedRun, require_datasets, viewer, wants_page

_SOURCES_OFFERED = 10

pages = Blueprint("overview", __name__)

run_pages = Blueprint("runs", __name__)
run_pages.before_request(require_datasets)
run_pages.add_app_template_global(list_evaluators)

MAX_RUNS = 30
_MIN_RANGE = 0.25
_TOP, _BOTTOM = 8, 92  # Per cent of the drawing's height, which leaves room for the marks.


@pages.get("/")
def page(run_problem: str = "") -> str:
    """Render the overview. `run_problem` is an error to show in the form that starts a run."""
    if not viewer().project.config.datasets_enabled:
        return render_template("overview.html", enabled=False)
    store = viewer().store
    experiments, tags, datasets = store.experiments.list(), store.experiments.tags(), store.datasets()
    newest = _newest_of_each_suite(experiments)
    runs = comparable_runs(experiments, request.args.get("suite") or next(iter(newest), ""))
    return render_template(
        "overview.html",
        enabled=True,
        suites=list(newest),
        failing=[
            run for run in newest.values() if run.passed is False and not (is_one_off(run) or run.is_rescored)
        ],
        trend_runs=runs,
        trends=trends_of(runs),
        experiments=paginate([run for run in experiments if _matches_query(run, tags)], 12),
        most_compared=MAX_COMPARED,
        tags=tags,
        datasets=paginate(datasets, 10, "datasets"),
        sources={
            dataset.name: _sources(experiments, dataset.name) for dataset in datasets if dataset.versions
        },
        running=viewer().jobs.running(),
        run_problem=run_problem,
    )


def _newest_of_each_suite(experiments: Sequence[Experiment]) -> dict[str, Experiment]:
    """The project's own suites come before the viewer's. A rescore stands in only for a suite with no run."""
    newest: dict[str, Experiment] = {}
    for experiment in sorted(experiments, key=lambda run: (is_one_off(run), run.is_rescored)):
        newest.setdefault(experiment.suite, experiment)
    return newest


def _matches_query(run: Experiment, tags: Mapping[str, Sequence[str]]) -> bool:
    asked = request.args
    kinds = {"failed": run.passed is False, "passed": run.passed is True, "tagged": run.id in tags}
    git = run.provenance.get("git", {})
    words = (
        run.id,
        run.name,
        run.suite,
        run.dataset,
        git.get("commit"),
        git.get("branch"),
        *tags.get(run.id, ()),
    )
    return (
        asked.get("suite", "") in ("", run.suite)
        and kinds.get(asked.get("show", ""), True)
        and asked.get("q", "").strip().casefold() in "\n".join(filter(None, words)).casefold()
    )


def _sources(experiments: Sequence[Experiment], dataset: str) -> list[Experiment]:
    """The runs whose outputs the form offers to score."""
    whole = (run for run in experiments if run.dataset == dataset and run.complete)
    return sorted(whole, key=lambda run: run.is_rescored)[:_SOURCES_OFFERED]


@run_pages.post("/runs")
def start() -> ResponseReturnValue:
    try:
        job = _run_from_form()
    except PotatoEvalError as error:
        return page(run_problem=str(error)), status_of(error)
    job.start()
    return redirect(url_for(".progress", experiment_id=job.experiment.id), 303)


@run_pages.get("/runs/<experiment_id>")
def progress(experiment_id: str) -> ResponseReturnValue:
    """The progress page, or its state as JSON, which the page polls for."""
    job = viewer().jobs.find(experiment_id)
    if not wants_page():
        return {"running": bool(job and job.state == "running"), "done": job.done if job else 0}
    if job is None or job.state == "saved":
        return redirect(url_for("experiments.page", experiment_id=experiment_id), 303)
    return render_template("progress.html", job=job)


@run_pages.post("/runs/<experiment_id>/stop")
def stop(experiment_id: str) -> ResponseReturnValue:
    if job := viewer().jobs.find(experiment_id):
        job.stopping = True
    return redirect(url_for(".progress", experiment_id=experiment_id), 303)


def _run_from_form() -> StartedRun:
    form, store = request.form, viewer().store
    dataset = form.get("dataset", "")
    version = store.version(dataset, form.get("as_of", "").strip() or "latest").version_id
    source = form.get("outputs_from") or default_outputs_source(store, dataset, version)
    return add_run(
        dataset=dataset,
        evaluators=list(map(_evaluator, form.getlist("evaluators"))),
        as_of=version,
        splits=split_commas(form.get("splits", "")),
        outputs=outputs_of(store, source, dataset, version) if source else {},
        name=form.get("name", "").strip(),
        metadata={"outputs_from": source} if source else {},
    )


def _evaluator(name: str) -> Evaluator:
    """A parameter with choices has a field of its own. The others are in one field, as JSON."""
    prefix = f"choice:{name}:"
    chosen: dict[str, Any] = {
        field.removeprefix(prefix): value for field, value in request.form.items() if field.startswith(prefix)
    }
    typed = parse_json(request.form.get(f"params:{name}", "").strip() or "{}", f"The parameters of {name}")
    if not isinstance(typed, dict):
        raise PotatoEvalError(
            f'The parameters of {name} must be a JSON object, such as {{"output_key": "answer"}}.'
        )
    return build_untrusted(name, chosen | typed)


class Point(NamedTuple):
    """`x`, `y`, `low` and `high` are per cent of the drawing, from its top left."""

    experiment: Experiment
    aggregate: Aggregate
    x: float
    y: float
    low: float
    high: float


class Trend(NamedTuple):
    spec: MetricSpec
    points: list[Point]
    joins: list[tuple[Point, Point]]
    """Neighbours whose evaluator had the same settings. A line across a change would mislead."""
    floor: float
    ceiling: float

    @property
    def places(self) -> int:
        return places_for([point.aggregate.mean for point in self.points], self.spec)


def comparable_runs(experiments: Sequence[Experiment], suite: str) -> list[Experiment]:
    """The recent complete runs with the newest one's splits and filters, oldest first.

    `experiments` must be ordered newest first. Rescores are left out, since their outputs are older.
    """
    own = (run for run in experiments if run.suite == suite and not run.is_rescored)
    whole = [run for run in own if run.complete and not run.shard]
    alike = [run for run in whole if (run.splits, run.filters) == (whole[0].splits, whole[0].filters)]
    return alike[:MAX_RUNS][::-1]


def trends_of(runs: Sequence[Experiment]) -> list[Trend]:
    return list(filter(None, (_trend(runs, spec) for spec in runs[-1].metrics))) if runs else []


def _trend(runs: Sequence[Experiment], spec: MetricSpec) -> Trend | None:
    found = []
    for index, run in enumerate(runs):
        if (aggregate := run.aggregates.get(spec.key)) and (mean := aggregate.mean) is not None:
            ends = [mean if end is None else end for end in (aggregate.ci_low, aggregate.ci_high)]
            found.append((run, aggregate, round(100 * (index + 0.5) / len(runs), 2), [mean, *ends]))
    if not found:
        return None
    seen = [value for *_, values in found for value in values]
    floor, ceiling = min(seen), max(seen)
    if floor >= 0 and ceiling <= 1 and spec.evaluator not in MEASURES:  # Noise must not fill the drawing.
        floor = max(min(floor, ceiling - _MIN_RANGE), 0)
        ceiling = max(ceiling, floor + _MIN_RANGE)

    def height(value: float) -> float:
        share = (value - floor) / (ceiling - floor) if ceiling > floor else 0.5
        return round(_BOTTOM - share * (_BOTTOM - _TOP), 2)

    points = [Point(run, aggregate, x, *map(height, values)) for run, aggregate, x, values in found]
    joins = [(a, b) for a, b in itertools.pairwise(points) if _settings(a, spec) == _settings(b, spec)]
    return Trend(spec, points, joins, floor, ceiling)


def _settings(point: Point, spec: MetricSpec) -> list[tuple[str, ...]]:
    own = (metric for metric in point.experiment.metrics if metric.key == spec.key)
    return [(m.settings_digest, m.aggregate, m.version or m.code_digest + m.values_digest) for m in own]
