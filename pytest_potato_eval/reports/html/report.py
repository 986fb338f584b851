"""The HTML report: one self-contained file, with no scripts or external resources."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Sequence
from typing import NamedTuple

from jinja2 import Environment, FileSystemLoader
from markupsafe import Markup

from pytest_potato_eval.gate import Baseline, Verdict, ranking
from pytest_potato_eval.gate.scores import Row, to_row
from pytest_potato_eval.gate.side_by_side import SideBySide
from pytest_potato_eval.pipeline.baselines import load_baselines, stored_results
from pytest_potato_eval.records import BaselineRef
from pytest_potato_eval.reports.html import environment
from pytest_potato_eval.reports.html.example_views import ExampleView, example_view
from pytest_potato_eval.reports.not_run import NotRun
from pytest_potato_eval.store import Store

MAX_EXAMPLES = 100


class NotableExamples(NamedTuple):
    """The examples that changed, missed or raised an error: their number, and views of the first few."""

    baseline: Baseline | None
    views: list[ExampleView]
    notable: int
    total: int


def render_html(
    verdicts: Sequence[Verdict],
    store: Store,
    tables: Sequence[SideBySide] = (),
    not_run: Sequence[NotRun] = (),
) -> str:
    jinja = environment.configure(Environment(loader=FileSystemLoader(environment.TEMPLATES)))
    style = (environment.STATIC / "style.css").read_text(encoding="utf-8")
    return jinja.get_template("report.html").render(
        suites=[(verdict, _listings(verdict, store)) for verdict in verdicts],
        tables=tables,
        not_run=not_run,
        style=Markup(style),
        style_hash=base64.b64encode(hashlib.sha256(style.encode()).digest()).decode(),
    )


def _listings(verdict: Verdict, store: Store) -> list[NotableExamples]:
    experiment = verdict.experiment
    rows = [to_row(result, experiment.policy) for result in store.experiments.results(experiment.id)]
    refs = [BaselineRef(ref=found.ref, experiment_id=found.baseline.id) for found in verdict.comparisons]
    baselines: Sequence[Baseline | None] = load_baselines(store, experiment, refs)
    return [_listing(verdict, rows, baseline, store) for baseline in baselines or [None]]


def _listing(
    verdict: Verdict, rows: Sequence[Row], baseline: Baseline | None, store: Store
) -> NotableExamples:
    experiment, by = verdict.experiment, ranking.metrics_to_rank_by(verdict)
    notable = [
        s for s in ranking.rank(verdict, rows, baseline, by) if s.fall or s.rise or s.errors or s.misses
    ]
    shown = {standing.row.id: standing for standing in notable[:MAX_EXAMPLES]}
    new = stored_results(store, experiment).results_for(shown)
    old = baseline.run.results_for(shown) if baseline else {}
    views = [example_view(s, experiment.metrics, by, new[key], old.get(key)) for key, s in shown.items()]
    return NotableExamples(baseline, views, len(notable), len(rows))
