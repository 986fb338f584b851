"""The pages of one experiment, of one of its examples, and of a comparison."""

from __future__ import annotations

from flask import Blueprint, flash, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue

from pytest_potato_eval.errors import NotFoundError
from pytest_potato_eval.gate import Baseline
from pytest_potato_eval.pipeline.baselines import DEFAULT_TAG
from pytest_potato_eval.pipeline.scoring import is_one_off
from pytest_potato_eval.records import Experiment
from pytest_potato_eval.reports.html.examples import SHOWN_IN_FULL
from pytest_potato_eval.text import plural
from pytest_potato_eval.viewer import results
from pytest_potato_eval.viewer.bodies import query_texts
from pytest_potato_eval.viewer.listing import list_examples, ranked_by, view_of
from pytest_potato_eval.viewer.state import require_datasets, viewer

blueprint = Blueprint("experiments", __name__)
blueprint.before_request(require_datasets)


@blueprint.get("/experiment/<experiment_id>")
def page(experiment_id: str) -> str:
    store = viewer().store
    experiment = store.experiments.get(experiment_id)
    refs = results.surviving_baselines(experiment)
    judged = results.judge(experiment, refs)
    return render_template(
        "experiment.html",
        experiment=experiment,
        tags=store.experiments.tags().get(experiment.id, []),
        judged=judged,
        pruned=[ref for ref in experiment.baselines if ref not in refs],
        listing=list_examples(judged.verdict, _baseline_to_list(judged)),
        suggested_tag=_suggested_tag(experiment),
        one_off=is_one_off(experiment),
        dataset_is_stored=any(dataset.name == experiment.dataset for dataset in store.datasets()),
    )


@blueprint.get("/experiment/<experiment_id>/example/<int:position>")
def example(experiment_id: str, position: int) -> str:
    store = viewer().store
    experiment = store.experiments.get(experiment_id)
    if against := request.args.get("against"):
        judged = results.judge_against(experiment, store.experiments.get(against).id)
    else:
        judged = results.judge(experiment, [])
    rows = results.results_of(experiment).rows
    if position >= len(rows):
        raise NotFoundError(f"This experiment has only {plural(len(rows), 'example')}.")
    verdict, baseline, by = judged.verdict, next(iter(judged.baselines), None), ranked_by(judged.verdict)
    standing = next(s for s in results.standings(verdict, baseline, by) if s.row.id == rows[position].id)
    repeat = request.args.get("repeat", type=lambda text: int(text) - 1)
    view = view_of(standing, verdict, baseline, by, repeat=repeat, limit=SHOWN_IN_FULL)
    return render_template(
        "example.html", experiment=experiment, baseline=baseline, view=view, limit=SHOWN_IN_FULL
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
    baseline, *candidates = chosen = results.chosen_for_comparison(query_texts("ids"))
    judged = {candidate.id: results.judge_against(candidate, baseline.id) for candidate in candidates}
    first = next((each for each in judged.values() if each.verdict.failed), judged[candidates[0].id])
    listed = judged.get(request.args.get("candidate", ""), first)
    return render_template(
        "compare.html",
        experiments=chosen,
        tags=viewer().store.experiments.tags(),
        judged=list(judged.values()),
        listing=list_examples(listed.verdict, listed.baselines[0]),
    )


def _baseline_to_list(judged: results.Judged) -> Baseline | None:
    """The one asked for, else the first that the run failed against, else the first."""
    asked = request.args.get("against")
    failed = {metric.baseline_id for metric in judged.verdict.metrics if not metric.passed}
    return min(
        judged.baselines,
        key=lambda b: (b.experiment.id != asked, b.experiment.id not in failed),
        default=None,
    )


def _suggested_tag(experiment: Experiment) -> str:
    """The tag that the run was compared with: moving it is how a change is accepted."""
    tags = (ref.ref.rpartition("@")[2] for ref in experiment.baselines if ref.ref != ref.experiment_id)
    return next(tags, DEFAULT_TAG)
