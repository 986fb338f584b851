"""The overview page."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from flask import Blueprint, render_template, request

from pytest_potato_eval.records import Experiment
from pytest_potato_eval.viewer.data.cached_results import MAX_COMPARED
from pytest_potato_eval.viewer.data.one_off_runs import is_one_off
from pytest_potato_eval.viewer.pages import trends
from pytest_potato_eval.viewer.web.paging import paginate
from pytest_potato_eval.viewer.web.state import viewer

_SOURCES_OFFERED = 10

blueprint = Blueprint("overview", __name__)


@blueprint.get("/")
def page() -> str:
    return render()


def render(run_problem: str = "") -> str:
    """Render the overview. `run_problem` is an error to show in the form that starts a run."""
    if not viewer().project.config.datasets_enabled:
        return render_template("overview.html", enabled=False)
    store = viewer().store
    experiments, tags, datasets = store.experiments.list(), store.experiments.tags(), store.datasets()
    newest = _newest_of_each_suite(experiments)
    runs = trends.comparable_runs(experiments, request.args.get("suite") or next(iter(newest), ""))
    return render_template(
        "overview.html",
        enabled=True,
        suites=list(newest),
        failing=[
            run for run in newest.values() if run.passed is False and not (is_one_off(run) or run.is_rescored)
        ],
        trend_runs=runs,
        trends=trends.trends(runs),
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
