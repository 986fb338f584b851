"""The filtered, ranked and paginated list of a run's examples."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from flask import request

from pytest_potato_eval.errors import NotFoundError, did_you_mean
from pytest_potato_eval.gate import Baseline, Verdict, ranking
from pytest_potato_eval.records import MetricSpec
from pytest_potato_eval.reports.html.example_views import SHOWN_IN_A_LIST, ExampleView, example_view
from pytest_potato_eval.viewer.data.cached_results import Judged
from pytest_potato_eval.viewer.web.paging import Page, paginate


@dataclass(frozen=True, kw_only=True)
class PagedExamples:
    verdict: Verdict
    baseline: Baseline | None
    page: Page[ranking.Standing]
    views: list[tuple[int, ExampleView]]
    """Each view with its position in the run. Links use positions, since an id may not suit a URL."""
    total: int
    counts: dict[str, int]


def list_examples(judged: Judged, baseline: Baseline | None) -> PagedExamples:
    """List examples by the query's `metric`, `q` (text in the id or inputs), `show` (a kind) and `page`."""
    results, by = judged.own, ranked_by(judged.verdict)
    found = judged.standings(baseline, by)
    if text := request.args.get("q", "").strip().casefold():
        found = [standing for standing in found if text in results.searchable[standing.row.id]]
    kinds = {kind: list(filter(test, found)) for kind, test in ranking.KINDS.items()}
    page = paginate(kinds.get(request.args.get("show", ""), found))
    return PagedExamples(
        verdict=judged.verdict,
        baseline=baseline,
        page=page,
        views=[(results.positions[s.row.id], view_of(s, judged, baseline, by)) for s in page.items],
        total=len(found),
        counts={kind: len(members) for kind, members in kinds.items()},
    )


def ranked_by(verdict: Verdict) -> list[MetricSpec]:
    if not (key := request.args.get("metric")):
        return ranking.metrics_to_rank_by(verdict)
    metrics = {metric.key: metric for metric in verdict.experiment.metrics}
    if key not in metrics:
        raise NotFoundError(f"This experiment has no metric {key!r}.{did_you_mean(key, metrics)}")
    return [metrics[key]]


def view_of(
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
