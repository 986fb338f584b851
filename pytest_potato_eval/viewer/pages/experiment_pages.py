"""The pages of one experiment, of one of its examples, of its suite's combinations, and of a comparison."""

from __future__ import annotations

import string

from flask import Blueprint, flash, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue

from pytest_potato_eval.config.matrix import base_name
from pytest_potato_eval.errors import NotFoundError
from pytest_potato_eval.gate import Baseline
from pytest_potato_eval.gate.notes import origin_notes
from pytest_potato_eval.gate.side_by_side import SideBySide
from pytest_potato_eval.improve.training import RUBRIC_JUDGES, Rewards
from pytest_potato_eval.pipeline.baselines import DEFAULT_TAG
from pytest_potato_eval.pipeline.combinations import nearest_combinations
from pytest_potato_eval.records import Experiment
from pytest_potato_eval.reports import side_by_side
from pytest_potato_eval.reports.html.example_views import SHOWN_IN_FULL
from pytest_potato_eval.text import plural
from pytest_potato_eval.viewer.data import cached_results
from pytest_potato_eval.viewer.data.one_off_runs import is_one_off
from pytest_potato_eval.viewer.pages.listing import PagedExamples, list_examples, ranked_by, view_of
from pytest_potato_eval.viewer.web.background import result_or_waiting_page
from pytest_potato_eval.viewer.web.request_bodies import query_texts
from pytest_potato_eval.viewer.web.state import require_datasets, viewer

blueprint = Blueprint("experiments", __name__)
blueprint.before_request(require_datasets)


@blueprint.get("/experiment/<experiment_id>")
def page(experiment_id: str) -> str:
    store = viewer().store
    experiment = store.experiments.get(experiment_id)
    refs = cached_results.surviving_baselines(experiment)

    def read() -> tuple[cached_results.Judged, PagedExamples]:
        judged = cached_results.judge(experiment, refs)
        return judged, list_examples(judged, _baseline_to_list(judged))

    judged, listing = result_or_waiting_page([experiment], read)
    return render_template(
        "experiment.html",
        experiment=experiment,
        tags=store.experiments.tags().get(experiment.id, []),
        judged=judged,
        origin=list(origin_notes(experiment, judged.baselines)),
        pruned=[ref for ref in experiment.baselines if ref not in refs],
        listing=listing,
        suggested_tag=_suggested_tag(experiment),
        has_combinations=len(nearest_combinations(experiment, store)) > 1,
        one_off=is_one_off(experiment),
        dataset_is_stored=any(dataset.name == experiment.dataset for dataset in store.datasets()),
    )


@blueprint.get("/experiment/<experiment_id>/example/<int:position>")
def example(experiment_id: str, position: int) -> str:
    store = viewer().store
    experiment = store.experiments.get(experiment_id)
    if against := request.args.get("against"):
        judged = cached_results.judge_against(experiment, store.experiments.get(against).id)
    else:
        judged = cached_results.judge(experiment, [])
    rows = judged.own.rows
    if position >= len(rows):
        raise NotFoundError(f"This experiment has only {plural(len(rows), 'example')}.")
    baseline, by = next(iter(judged.baselines), None), ranked_by(judged.verdict)
    standing = next(s for s in judged.standings(baseline, by) if s.row.id == rows[position].id)
    repeat = request.args.get("repeat", type=lambda text: int(text) - 1)
    view = view_of(standing, judged, baseline, by, repeat=repeat, limit=SHOWN_IN_FULL)
    return render_template(
        "example.html", experiment=experiment, baseline=baseline, view=view, limit=SHOWN_IN_FULL
    )


@blueprint.get("/experiment/<experiment_id>/combinations")
def combinations(experiment_id: str) -> str:
    experiment = viewer().store.experiments.get(experiment_id)
    runs = nearest_combinations(experiment, viewer().store)
    if len(runs) < 2:
        raise NotFoundError("This store has no run of another combination of this suite.")
    table = result_or_waiting_page(
        runs, lambda: cached_results.table(runs, base_name(experiment.suite) or "")
    )
    return render_template(
        "combinations.html", experiment=experiment, table=table, words=side_by_side, link=_link
    )


@blueprint.post("/experiment/<experiment_id>/tag")
def tag(experiment_id: str) -> ResponseReturnValue:
    experiments, name = viewer().store.experiments, request.form.get("tag", "").strip()
    experiments.tag(experiment_id, name)
    experiment = experiments.get(experiment_id)
    flash(f"The tag {name} now names this experiment. If the store is in git, commit it for CI to see.")
    if errors := sum(aggregate.errors for aggregate in experiment.aggregates.values()):
        flash(f"It has {plural(errors, 'error')}, which later runs cannot be compared with.", "warn")
    return redirect(url_for(".page", experiment_id=experiment_id), 303)


@blueprint.get("/compare")
def compare() -> str:
    chosen = cached_results.chosen_for_comparison(query_texts("ids"))

    def read() -> tuple[list[cached_results.Judged], PagedExamples, SideBySide | None]:
        judged, table = cached_results.judge_with_table(chosen)
        asked = request.args.get("candidate")  # Else the first that failed, else the first.
        listed = min(judged, key=lambda each: (each.verdict.experiment.id != asked, not each.verdict.failed))
        return judged, list_examples(listed, listed.baselines[0]), table

    judged, listing, table = result_or_waiting_page(chosen, read)
    return render_template(
        "compare.html",
        experiments=chosen,
        letters=string.ascii_uppercase,
        tags=viewer().store.experiments.tags(),
        judged=judged,
        listing=listing,
        table=table,
        words=side_by_side,
        link=_link,
    )


def _link(experiment: Experiment) -> str:
    return url_for("experiments.page", experiment_id=experiment.id)


def _baseline_to_list(judged: cached_results.Judged) -> Baseline | None:
    """The baseline to list examples against: the requested one, else one that failed, else the first."""
    asked = request.args.get("against")
    failed = {metric.baseline_id for metric in judged.verdict.metrics if not metric.passed}
    return min(
        judged.baselines,
        key=lambda b: (b.experiment.id != asked, b.experiment.id not in failed),
        default=None,
    )


def _suggested_tag(experiment: Experiment) -> str:
    """The tag that the run was compared with, since moving that tag accepts the change."""
    tags = (ref.ref.rpartition("@")[2] for ref in experiment.baselines if ref.ref != ref.experiment_id)
    return next(tags, DEFAULT_TAG)


@blueprint.app_template_global()
def rubric_rewards(experiment: Experiment) -> Rewards | None:
    """The experiment's reward data, or None, without reading its results, if it has no rubric judge."""
    if not any(metric.evaluator in RUBRIC_JUDGES for metric in experiment.metrics):
        return None
    key = ("rewards", experiment.id, experiment.created_at)
    return viewer().cache.get(key, 0, lambda: Rewards(viewer().store, experiment))
