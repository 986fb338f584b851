"""Reading a file of results, whichever tool wrote it, and choosing one of the runs in it."""

from __future__ import annotations

import dataclasses
import functools
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pytest_potato_eval import hooks
from pytest_potato_eval.errors import PotatoEvalError, did_you_mean
from pytest_potato_eval.files.decoding import read_text
from pytest_potato_eval.files.rows import format_of, read_rows
from pytest_potato_eval.files.shape import checked_id
from pytest_potato_eval.files.tables import column_key
from pytest_potato_eval.jsonvalues import to_json_value
from pytest_potato_eval.masking import masked
from pytest_potato_eval.outputs.objects import json_or_text
from pytest_potato_eval.pipeline.importing.attempts import Attempt, ResultFile, expecting_shape
from pytest_potato_eval.pipeline.importing.inspect_logs import read_inspect, unpack_log
from pytest_potato_eval.pipeline.importing.promptfoo import read_promptfoo
from pytest_potato_eval.records import Example
from pytest_potato_eval.text import as_text, one_line

_EXAMPLE = ("example", "example_id", "id", "item", "item_id", "sample_id", "question_id", "task_id")
_REPEAT = ("repeat", "epoch", "trial")
_SUMMARY = ("total", "totals", "grandtotal", "sum", "mean", "average", "avg", "overall")
_RUN = ("model", "model_id", "model_name", "provider", "system", "variant", "experiment", "run", "run_id")
_RUNS_LISTED = 30


def read_results(path: Path, scores: Sequence[str], options: Mapping[str, Any]) -> ResultFile:
    """Read a file with the first plugin that knows its kind. `options` are those of `potato_read_results`."""
    own = functools.partial(potato_read_results, scores=scores, **options)
    for hook in hooks.active.implementations("potato_read_results", own):
        with hook.naming_errors():
            for found in hook.call(path=path):
                if isinstance(found, ResultFile):
                    return found
                rows = [(f"{path}, row {n}", to_json_value(dict(row))) for n, row in enumerate(found, 1)]
                if rows:  # A generator declines a file by yielding nothing.
                    return _table(path, hook.plugin, rows, options["example"], options["repeat"], scores)
    raise PotatoEvalError(f"{path} has no rows.")


def potato_read_results(
    path: Path, example: str | None, repeat: str | None, scores: Sequence[str], **reading: Any
) -> ResultFile | None:
    """Read Inspect's logs, promptfoo's output and tables.

    `example`, `repeat` and `scores` name a table's columns, and `reading` holds the options of `read_rows`.
    """
    if path.suffix.lower() == ".eval":
        with expecting_shape(str(path), "Inspect"):
            return read_inspect(unpack_log(path), path)
    if (reading["format"] or format_of(path)) == "json":
        # Inspect writes NaN, which `files.jsonrows` refuses, and a log may be longer than a row may be.
        # Other text goes to the table's reader, which takes a series of objects or names the wrong line.
        document = json_or_text(read_text(path, encoding=reading["encoding"]))
        if isinstance(document, dict) and isinstance(document.get("eval"), dict):
            with expecting_shape(str(path), "Inspect"):
                return read_inspect(document, path)
        if isinstance(document, dict) and isinstance(document.get("results"), dict):
            with expecting_shape(str(path), "promptfoo"):
                return read_promptfoo(document, path)
    known = [*_EXAMPLE, *_REPEAT, "score", *scores, *filter(None, (example, repeat))]
    rows = [(f"{path}, line {line}", row) for line, row in read_rows(path, columns=known, **reading)]
    return _table(path, "table", rows, example, repeat, scores) if rows else None


def one_run(found: ResultFile, path: Path, conditions: Sequence[str]) -> ResultFile:
    """Keep the trials that meet every KEY=VALUE condition. Raises unless they are all of one run."""
    attempts = found.attempts
    for condition in conditions:
        key, equals, value = condition.partition("=")
        if not equals:
            raise PotatoEvalError(f"--where takes KEY=VALUE, not {condition!r}.")
        names = attempts[0].labels
        if (name := next((name for name in names if column_key(name) == column_key(key)), None)) is None:
            raise PotatoEvalError(f"{path} has no {key!r} to choose by.{did_you_mean(key, names)}")
        seen = {one_line(attempt.labels[name], 80) for attempt in attempts}
        if not (attempts := [attempt for attempt in attempts if attempt.labels[name] == value.strip()]):
            raise PotatoEvalError(
                masked(f"{path} has no result with {condition}.{did_you_mean(value, seen)}")
            )
    if keys := [key for key in found.run_labels if len({attempt.labels[key] for attempt in attempts}) > 1]:
        runs = list(dict.fromkeys(tuple(attempt.labels[key] for key in keys) for attempt in attempts))
        lines = (
            " ".join(
                f"--where {shlex.quote(one_line(masked(f'{k}={v}'), 100))}"
                for k, v in zip(keys, run, strict=True)
            )
            for run in runs[:_RUNS_LISTED]
        )
        raise PotatoEvalError("\n  ".join([f"{path} holds {len(runs):,} runs. Choose one:", *lines]))
    return dataclasses.replace(found, attempts=attempts)


def _table(
    path: Path,
    tool: str,
    rows: Sequence[tuple[str, Mapping[str, Any]]],
    example: str | None,
    repeat: str | None,
    scores: Sequence[str],
) -> ResultFile:
    """Each row, given with its place, is a trial: an example's id, its scores and perhaps a repeat."""
    columns = list(dict.fromkeys(name for _, row in rows for name in row))

    def named(*names: str) -> list[str]:
        return [column for column in columns if column_key(column) in map(column_key, names)]

    def one(option: str, *names: str) -> str:
        if len(found := named(*names)) != 1:
            raise PotatoEvalError(
                f"{path}: {'more than one' if found else 'no'} column is named "
                f"{' or '.join(found or names)}. Give {option} one of: {one_line(', '.join(columns), 400)}."
            )
        return found[0]

    example = one("--example-column", *([example] if example else _EXAMPLE))
    if repeat or named(*_REPEAT):
        repeat = one("--repeat-column", *([repeat] if repeat else _REPEAT))
    metrics = {name: one("--score", name) for name in scores or ["score"]}
    inputs, outputs, errors = (
        next(iter(named(name, f"{name}s")), "") for name in ("input", "output", "error")
    )
    others = [column for column in columns if column not in metrics.values()]
    attempts = []
    for place, row in rows:
        labels = {name: _text(row.get(name)) for name in others}
        with expecting_shape(place, "a table"):
            name = checked_id(labels[example])
        error = labels.get(errors, "")
        attempts.append(
            Attempt(
                place=place,
                example=Example(id=name, inputs=labels.get(inputs, name)),
                repeat=labels.get(repeat or "", ""),
                values={key: row.get(column) for key, column in metrics.items()},
                labels=labels,
                outputs=row.get(outputs),
                error="" if error.lower() in ("false", "0") else error,
            )
        )
    if column_key((last := attempts[-1]).example.id) in _SUMMARY:
        raise PotatoEvalError(
            f"{last.place}: {last.example.id!r} seems to sum up the rows above. Remove that row, or move it "
            "up if it is an example."
        )
    runs = [column for column in named(*_RUN) if column in others and column not in (example, repeat)]
    return ResultFile(tool=tool, attempts=attempts, run_labels=runs)


def _text(cell: Any) -> str:
    return "" if cell is None else as_text(cell).strip()
