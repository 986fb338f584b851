"""LangSmith: runs, feedback, the SDK's post and patch batches, and the payloads of automation webhooks."""

from __future__ import annotations

from collections.abc import Iterator

from pytest_potato_eval.curation.traces.spans import (
    Record,
    TraceError,
    TraceSpan,
    decoded,
    identifier,
    mapping,
    moment,
    number,
    objects,
    text,
)

SOURCE = "langsmith"
_LISTS = ("runs", "post", "patch")
_MARKS = ("run_type", "dotted_order", "parent_run_id")


def recognises(record: Record) -> bool:
    is_batch = any(isinstance(record.get(key), list) for key in _LISTS)
    return is_batch or record.get("operation") in ("post", "patch") or any(key in record for key in _MARKS)


def read(record: Record) -> Iterator[TraceSpan]:
    if not any(key in record for key in _LISTS):
        yield from _run(record, None, is_patch=record.get("operation") == "patch")
    for key in _LISTS:
        for run in objects(record.get(key), key):
            yield from _run(run, None, is_patch=key == "patch")


def feedback(record: Record) -> Iterator[TraceSpan]:
    """The score in a piece of feedback, if it has one. It may name only its run, and not its trace."""
    trace, run, name = identifier(record, "trace_id"), identifier(record, "run_id"), text(record, "key")
    if (trace or run) and name and (value := number(record.get("score"))) is not None:
        score = f"score:{identifier(record, 'id') or f'{run}:{name}'}"
        yield TraceSpan(source=SOURCE, trace=trace, id=score, parent=run, kind="score", scores={name: value})


def _run(run: Record, parent: str | None, *, is_patch: bool) -> Iterator[TraceSpan]:
    run_id = identifier(run, "id", "run_id")
    if run_id is None:
        raise TraceError(f"the LangSmith run {text(run, 'name') or '(no name)'!r:.60} has no id")
    # Each part of dotted_order is a start time, "Z" and an id, from the root down to this run.
    order = text(run, "dotted_order")
    lineage = [part.partition("Z")[2] for part in (order or "").split(".") if "Z" in part]
    parent = identifier(run, "parent_run_id") or parent or (lineage[-2] if len(lineage) > 1 else None)
    is_root = parent is None and not is_patch and "run_type" in run
    kind = (text(run, "run_type") or "").lower()
    links = [key for side in ("inputs", "outputs") if run.get(key := f"{side}_s3_urls") and not run.get(side)]
    try:
        yield TraceSpan(
            source=SOURCE,
            trace=identifier(run, "trace_id") or next(iter(lineage), run_id if is_root else None),
            id=run_id,
            parent=parent,
            kind=kind if kind in ("llm", "tool") else "step" if kind else None,
            name=text(run, "name"),
            start=moment(run, "start_time"),
            end=moment(run, "end_time"),
            order=order,
            written=moment(run, "modified_at"),
            inputs=decoded(run.get("inputs")),
            outputs=decoded(run.get("outputs")),
            error=text(run, "error") or ("error" if run.get("status") == "error" else None),
            scores=_scores(mapping(run.get("feedback_stats"), "feedback_stats")) or None,
            links=links or None,
        )
    except TraceError as error:
        raise TraceError(f"run {run_id}: {error}") from None
    for child in objects(run.get("child_runs"), "child_runs"):
        yield from _run(child, run_id, is_patch=False)


def _scores(stats: Record) -> dict[str, float]:
    means = {name: number(stat.get("avg")) for name, stat in stats.items() if isinstance(stat, dict)}
    return {name: mean for name, mean in means.items() if mean is not None}
