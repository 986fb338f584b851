"""The table of several runs side by side, as text, Markdown and JSON. The HTML shares its wording."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

from pytest_potato_eval.gate.side_by_side import Contender, SideBySide
from pytest_potato_eval.reports.markup import code, prose, row
from pytest_potato_eval.reports.terminal import Line
from pytest_potato_eval.reports.wording import dollars, figure_name, number, places_for
from pytest_potato_eval.text import one_line, plural

COLUMNS = ("errors", "cost per call", "latency")


def title(table: SideBySide) -> str:
    return f"{one_line(table.name)}: side by side" if table.name else "Side by side"


def label(table: SideBySide, run: Contender) -> str:
    """The suite's name, and the experiment's id too if the table has several runs of that suite."""
    suite = run.experiment.suite
    is_alone = sum(other.experiment.suite == suite for other in table.runs) == 1
    return one_line(suite) if is_alone else f"{one_line(suite)} {run.experiment.id}"


def measures(table: SideBySide, run: Contender) -> list[str]:
    """The cells under `COLUMNS`."""
    latency = number(run.latency, places=places_for(other.latency for other in table.runs))
    return [
        f"{run.errors:,}",
        "unknown" if run.cost is None else dollars(run.cost),
        "unknown" if run.latency is None else f"{latency} s",
    ]


def column_places(table: SideBySide, key: str) -> int:
    return places_for(run.figures[key].value for run in table.runs)


def remarks(table: SideBySide) -> Iterator[str]:
    if table.examples:
        yield (
            f"Paired on {plural(table.examples, 'shared example')}. A score marked worse is behind the best "
            f"at {table.confidence * 100:g}% confidence, corrected for every pair of runs and every metric. "
            "An unmarked one may differ from the best only by noise. This table fails nothing."
        )
    elif table.runs:
        yield "These runs share no example, so nothing was compared."
    yield from (one_line(note, 600) for note in table.notes)


def table_lines(table: SideBySide) -> Iterator[Line]:
    yield Line(title(table), bold=True)
    cells = _cells(table)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for index, own in enumerate(cells):
        yield Line("  ".join(map(str.ljust, own, widths)).rstrip(), bold=not index)
    yield from map(Line, remarks(table))


def table_markdown(table: SideBySide) -> str:
    lines = []
    if cells := _cells(table):
        header, *rows = cells
        lines = [row(map(prose, header)), row([":--"] * len(header))]
        lines += (row([code(name), *figures]) for name, *figures in rows)
    heading = f"### {code(one_line(table.name))}: side by side" if table.name else f"### {title(table)}"
    return "\n\n".join(filter(None, [heading, "\n".join(lines), *map(prose, remarks(table))]))


def table_json(table: SideBySide) -> dict[str, Any]:
    return {
        "name": table.name,
        "examples": table.examples,
        "confidence": table.confidence,
        "runs": [
            {
                "suite": run.experiment.suite,
                "experiment_id": run.experiment.id,
                "metrics": {key: dataclasses.asdict(figure) for key, figure in run.figures.items()},
                "errors": run.errors,
                "cost": run.cost,
                "latency": run.latency,
            }
            for run in table.runs
        ],
        "notes": list(table.notes),
    }


def _cells(table: SideBySide) -> list[list[str]]:
    """A header and a row for each run, or nothing if there was nothing to compare."""
    if not table.examples:
        return []
    names = [
        one_line(figure_name(m), 80) + ("" if m.higher_is_better else " (lower is better)")
        for m in table.metrics
    ]
    return [
        ["suite", *names, *COLUMNS],
        *(
            [label(table, run), *(_marked(table, run, key) for key in run.figures), *measures(table, run)]
            for run in table.runs
        ),
    ]


def _marked(table: SideBySide, run: Contender, key: str) -> str:
    figure = run.figures[key]
    return number(figure.value, places=column_places(table, key)) + (
        f" {figure.standing}" if figure.standing in ("best", "worse") else ""
    )
