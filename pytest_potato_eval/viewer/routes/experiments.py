"""Experiments: their API, and the pages of one run, its examples, its combinations and a comparison."""

from __future__ import annotations

import dataclasses
import string
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from flask import Blueprint, Response, flash, jsonify, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue

from pytest_potato_eval.config.loading import base_name
from pytest_potato_eval.errors import NotFoundError, PotatoEvalError, did_you_mean
from pytest_potato_eval.evaluators.base import Evaluator
from pytest_potato_eval.evaluators.registry import build_untrusted
from pytest_potato_eval.gate import Baseline, Verdict, ranking
from pytest_potato_eval.gate.notes import origin_notes
from pytest_potato_eval.gate.side_by_side import SideBySide
from pytest_potato_eval.improve.training import RUBRIC_JUDGES, Rewards
from pytest_potato_eval.pipeline.accepting import accept, usual_tag
from pytest_potato_eval.pipeline.baselines import nearest_combinations
from pytest_potato_eval.records import ExampleResult, Experiment, MetricSpec
from pytest_potato_eval.reports.data import verdict_json
from pytest_potato_eval.reports.html.example_views import (
    SHOWN_IN_A_LIST,
    SHOWN_IN_FULL,
    ExampleView,
    example_view,
)
from pytest_potato_eval.reports.next_steps import Revisited
from pytest_potato_eval.text import Caution, plural
from pytest_potato_eval.viewer import cached_results
from pytest_potato_eval.viewer.cached_results import Judged
from pytest_potato_eval.viewer.one_off_runs import add_run, is_one_off
from pytest_potato_eval.viewer.request_bodies import Fields, json_body, query_texts
from pytest_potato_eval.viewer.responses import (
    Page,
    as_json_lines,
    json_object,
    paginate,
    result_or_waiting_page,
)
from pytest_potato_eval.viewer.state import API_PREFIX, require_datasets, viewer

api = Blueprint("experiment_api", __name__, url_prefix=f"{API_PREFIX}/experiments")

pages = Blueprint("experiments", __name__)
pages.before_request(require_datasets)


@api.get("")
def list_experiments() -> Response:
    experiments = viewer().store.experiments
    tags = experiments.tags()
    return jsonify([_summary(experiment, tags) for experiment in experiments.list()])


@api.get("/<experiment_id>")
def show(experiment_id: str) -> Response:
    experiments = viewer().store.experiments
    summary = _summary(experiments.get(experiment_id), experiments.tags())
    results = map(_result, experiments.results(experiment_id))  # Checked now, before the status is sent.
    return Response(json_object(summary, "results", results), mimetype="application/json")


@api.post("/run")
def run() -> ResponseReturnValue:
    body = json_body("dataset", "evaluators", "name", "as_of", "splits", "outputs_map", "metadata")
    job = add_run(
        dataset=body.required("dataset", str),
        evaluators=[
            _evaluator(entry, index) for index, entry in enumerate(body.required("evaluators", list))
        ],
        as_of=body.optional("as_of", str, "") or "latest",
        splits=body.texts("splits"),
        outputs=body.optional("outputs_map", dict, {}),
        name=body.optional("name", str, ""),
        metadata=body.optional("metadata", dict, {}),
    )
    job.run()
    return show(job.experiment.id), 201


@api.post("/<experiment_id>/tag")
def tag_experiment(experiment_id: str) -> ResponseReturnValue:
    experiments = viewer().store.experiments
    experiments.tag(experiment_id, json_body("tag").required("tag", str))
    return _summary(experiments.get(experiment_id), experiments.tags())


@api.get("/compare")
def compare_experiments() -> ResponseReturnValue:
    chosen = cached_results.chosen_for_comparison(query_texts("ids"))
    judged, _ = cached_results.judge_all(chosen, with_table=False)
    verdicts = [each.verdict for each in judged]
    return {
        "baseline_id": chosen[0].id,
        "passed": all(verdicts),
        "comparisons": list(map(verdict_json, verdicts)),
    }


@api.get("/<experiment_id>/export_rewards")
def export_rewards(experiment_id: str) -> Response:
    store, format = viewer().store, request.args.get("format") or "json"
    if format not in ("json", "jsonl"):
        raise PotatoEvalError(f"Unknown format {format!r}. Use json or jsonl.")
    experiment = store.experiments.get(experiment_id)
    rewards = Rewards(store, experiment, metrics=request.args.getlist("metric"), splits=query_texts("splits"))
    if format == "jsonl":
        return as_json_lines(rewards.rows())
    fields = {
        "experiment": experiment.id,
        "count": rewards.count,
        "skipped": rewards.skipped.total(),
        "warnings": rewards.warnings,
    }
    return Response(json_object(fields, "rows", rewards.rows()), mimetype="application/json")


def _evaluator(entry: Any, index: int) -> Evaluator:
    fields = Fields(
        {"name": entry} if isinstance(entry, str) else entry, ("name", "params"), f"evaluators[{index}]"
    )
    return build_untrusted(fields.required("name", str), fields.optional("params", dict, {}))


def _summary(experiment: Experiment, tags: Mapping[str, Sequence[str]]) -> dict[str, Any]:
    return {
        "id": experiment.id,
        "name": experiment.name or experiment.suite,
        "suite": experiment.suite,
        "dataset_name": experiment.dataset,
        "dataset_version": experiment.dataset_version,
        "created_at": experiment.created_at,
        "example_count": experiment.example_count,
        "aggregate_scores": {key: aggregate.mean for key, aggregate in experiment.aggregates.items()},
        "aggregates": {
            key: dataclasses.asdict(aggregate) for key, aggregate in experiment.aggregates.items()
        },
        "complete": experiment.complete,
        "passed": experiment.passed,
        "tags": tags.get(experiment.id, []),
        "provenance": experiment.provenance,
        "metadata": experiment.metadata,
    }


def _result(result: ExampleResult) -> dict[str, Any]:
    """One example's result. `scores` are means over repeats, `outputs` is from the first repeat."""
    first = result.trials[0]
    return {
        "example_id": result.example.id,
        "outputs": first.outputs,
        "error": next((trial.error.message for trial in result.trials if trial.error), None),
        "scores": {score.key: result.mean(score.key) for score in first.scores},
        "results": [
            {
                "key": score.key,
                "score": score.score,
                "value": score.value,
                "comment": score.comment,
                "metadata": score.metadata,
                "error": score.error and score.error.message,
                "repeat": repeat,
            }
            for repeat, trial in enumerate(result.trials)
            for score in trial.scores
        ],
    }


@pages.get("/experiment/<experiment_id>")
def page(experiment_id: str) -> str:
    store = viewer().store
    experiment = store.experiments.get(experiment_id)
    refs = cached_results.surviving_baselines(experiment)

    def read() -> tuple[Judged, PagedExamples]:
        judged = cached_results.judge(experiment, refs)
        return judged, _list_examples(judged, _baseline_to_list(judged))

    judged, listing = result_or_waiting_page([experiment], read)
    return render_template(
        "experiment.html",
        experiment=experiment,
        tags=store.experiments.tags().get(experiment.id, []),
        judged=judged,
        verdict=Revisited.of(judged.verdict),
        origin=list(origin_notes(experiment, judged.baselines)),
        pruned=[ref for ref in experiment.baselines if ref not in refs],
        listing=listing,
        suggested_tag=usual_tag(experiment),
        has_combinations=len(nearest_combinations(experiment, store)) > 1,
        one_off=is_one_off(experiment),
        dataset_is_stored=any(dataset.name == experiment.dataset for dataset in store.datasets()),
    )


@pages.get("/experiment/<experiment_id>/example/<int:position>")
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
    baseline, by = next(iter(judged.baselines), None), _ranked_by(judged.verdict)
    standing = next(s for s in judged.standings(baseline, by) if s.row.id == rows[position].id)
    repeat = request.args.get("repeat", type=lambda text: int(text) - 1)
    view = _view_of(standing, judged, baseline, by, repeat=repeat, limit=SHOWN_IN_FULL)
    return render_template(
        "example.html", experiment=experiment, baseline=baseline, view=view, limit=SHOWN_IN_FULL
    )


@pages.get("/experiment/<experiment_id>/combinations")
def combinations(experiment_id: str) -> str:
    experiment = viewer().store.experiments.get(experiment_id)
    runs = nearest_combinations(experiment, viewer().store)
    if len(runs) < 2:
        raise NotFoundError("This store has no run of another combination of this suite.")
    table = result_or_waiting_page(
        runs, lambda: cached_results.table(runs, base_name(experiment.suite) or "")
    )
    return render_template("combinations.html", experiment=experiment, table=table)


@pages.post("/experiment/<experiment_id>/tag")
def tag(experiment_id: str) -> ResponseReturnValue:
    project, name = viewer().project, request.form.get("tag", "").strip()
    for line in accept(project, [project.store.experiments.get(experiment_id)], name):
        flash(str(line), "warn" if isinstance(line, Caution) else "message")
    return redirect(url_for(".page", experiment_id=experiment_id), 303)


@pages.get("/compare")
def compare() -> str:
    chosen = cached_results.chosen_for_comparison(query_texts("ids"))

    def read() -> tuple[list[Judged], PagedExamples, SideBySide | None]:
        judged, table = cached_results.judge_all(chosen, with_table=len(chosen) > 2)
        asked = request.args.get("candidate")  # Else the first that failed, else the first.
        listed = min(judged, key=lambda each: (each.verdict.experiment.id != asked, not each.verdict.failed))
        return judged, _list_examples(listed, listed.baselines[0]), table

    judged, listing, table = result_or_waiting_page(chosen, read)
    return render_template(
        "compare.html",
        experiments=chosen,
        letters=string.ascii_uppercase,
        tags=viewer().store.experiments.tags(),
        judged=judged,
        listing=listing,
        table=table,
    )


def _baseline_to_list(judged: Judged) -> Baseline | None:
    """The baseline to list examples against: the requested one, else one that failed, else the first."""
    asked = request.args.get("against")
    failed = {metric.baseline_id for metric in judged.verdict.metrics if not metric.passed}
    return min(
        judged.baselines,
        key=lambda b: (b.experiment.id != asked, b.experiment.id not in failed),
        default=None,
    )


@pages.app_template_global()
def rubric_rewards(experiment: Experiment) -> Rewards | None:
    """The experiment's reward data, or None, without reading its results, if it has no rubric judge."""
    if not any(metric.evaluator in RUBRIC_JUDGES for metric in experiment.metrics):
        return None
    key = ("rewards", experiment.id, experiment.created_at)
    return viewer().cache.get(key, 0, lambda: Rewards(viewer().store, experiment))


@dataclass(frozen=True, kw_only=True)
class PagedExamples:
    verdict: Verdict
    baseline: Baseline | None
    page: Page[ranking.Standing]
    views: list[tuple[int, ExampleView]]
    """Each view with its position in the run. Links use positions, since an id may not suit a URL."""
    total: int
    counts: dict[str, int]


def _list_examples(judged: Judged, baseline: Baseline | None) -> PagedExamples:
    """List examples by the query's `metric`, `q` (text in the id or inputs), `show` (a kind) and `page`."""
    results, by = judged.own, _ranked_by(judged.verdict)
    found = judged.standings(baseline, by)
    if text := request.args.get("q", "").strip().casefold():
        found = [standing for standing in found if text in results.searchable[standing.row.id]]
    kinds = {kind: list(filter(test, found)) for kind, test in ranking.KINDS.items()}
    page = paginate(kinds.get(request.args.get("show", ""), found))
    return PagedExamples(
        verdict=judged.verdict,
        baseline=baseline,
        page=page,
        views=[(results.positions[s.row.id], _view_of(s, judged, baseline, by)) for s in page.items],
        total=len(found),
        counts={kind: len(members) for kind, members in kinds.items()},
    )


def _ranked_by(verdict: Verdict) -> list[MetricSpec]:
    if not (key := request.args.get("metric")):
        return ranking.metrics_to_rank_by(verdict)
    metrics = {metric.key: metric for metric in verdict.experiment.metrics}
    if key not in metrics:
        raise NotFoundError(f"This experiment has no metric {key!r}.{did_you_mean(key, metrics)}")
    return [metrics[key]]


def _view_of(
    standing: ranking.Standing,
    judged: Judged,
    baseline: Baseline | None,
    by: Sequence[MetricSpec],
    *,
    repeat: int | None = None,
    limit: int = SHOWN_IN_A_LIST,
) -> ExampleView:
    new = judged.own.spool.get(standing.row.id)
    old = judged.results[baseline.experiment.id].spool.get(standing.row.id) if baseline else None
    assert new is not None
    if repeat is not None and not 0 <= repeat < len(new.trials):
        raise NotFoundError(f"This example has no repeat {repeat + 1}.")
    return example_view(standing, judged.verdict.experiment.metrics, by, new, old, repeat=repeat, limit=limit)
