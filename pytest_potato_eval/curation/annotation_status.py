"""Annotation progress as JSON, shared by the API, the command line and the overview page."""

from __future__ import annotations

import statistics
from collections import Counter
from typing import Any

from pytest_potato_eval.curation.consensus import numbered
from pytest_potato_eval.curation.labels import Label, Scheme, labels_by_scheme
from pytest_potato_eval.curation.queue import Queue
from pytest_potato_eval.curation.traces.inbox import listed_traces
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.store import Store

Json = dict[str, Any]


def status(store: Store, queue: Queue) -> Json:
    instances = progress(queue)
    saturated = sum(instance["saturated"] for instance in instances)
    traces = ingested_traces(store)
    del traces["traces"]
    return {
        "annotation": {
            "instances": len(instances),
            "annotated": sum(instance["num_annotators"] > 0 for instance in instances),
            "saturated": saturated,
            "remaining": len(instances) - saturated,
            "labels_per_instance": queue.wanted,
            "labels": len(queue.labels),
            "annotators": len({label.annotator for label in queue.labels}),
        },
        "ingested_traces": traces,
        "assignment": {"paused": queue.paused, "active": len(queue.assignments)},
    }


def progress(queue: Queue) -> list[Json]:
    """Each instance, in the order that they are handed out."""
    holders: dict[str, list[str]] = {}
    for assignment in queue.assignments:
        holders.setdefault(assignment.item, []).append(assignment.annotator)
    return [
        {
            "id": instance.id,
            "source": instance.source,
            "num_annotators": len(queue.annotators(instance.id)),
            "saturated": not queue.missing(instance.id),
            "triage_priority": instance.priority,
            "triage_reason": instance.reason,
            "assigned_to": holders.get(instance.id, []),
        }
        for instance in queue.instances
    ]


def ingested_traces(store: Store) -> Json:
    traces = listed_traces(store)
    return {
        "total": len(traces),
        "by_source": dict(sorted(Counter(trace["source"] for trace in traces).items())),
        "waiting": sum(bool(trace.get("waiting")) for trace in traces),
        "traces": traces,
    }


def annotators(queue: Queue) -> list[Json]:
    """Statistics for each annotator, busiest first. Imported labels are counted but have no timings."""
    given: dict[str, list[Label]] = {one.annotator: [] for one in (*queue.assignments, *queue.skips)}
    for label in queue.labels:
        given.setdefault(label.annotator, []).append(label)
    skips = Counter(one.annotator for one in queue.skips)
    rows = [{"annotator": name, **_effort(labels), "skipped": skips[name]} for name, labels in given.items()]
    return sorted(rows, key=lambda row: (-row["instances"], row["annotator"]))


def agreement(project: Project) -> dict[str, Json]:
    """Krippendorff's alpha for each scheme that is not free text."""
    groups = labels_by_scheme(project).items()
    return {scheme.name: _alpha(scheme, labels) for scheme, labels in groups if scheme.type != "text"}


def _effort(labels: list[Label]) -> Json:
    times = list({label.item: label.seconds for label in labels if label.seconds is not None}.values())
    return {
        "instances": len({label.item for label in labels}),
        "labels": len(labels),
        "total_seconds": round(sum(times), 1) if times else None,
        "mean_seconds": round(statistics.mean(times), 1) if times else None,
        "median_seconds": round(statistics.median(times), 1) if times else None,
        "last_labelled_at": max((label.at for label in labels if label.at), default=None),
    }


def _alpha(scheme: Scheme, labels: list[Label]) -> Json:
    from pytest_potato_eval.stats.agreement import krippendorff_alpha

    # Only each annotator's last label: agreeing with oneself is no agreement between annotators.
    last = {(label.item, label.annotator): label.value for label in labels}
    items, kinds = numbered(item for item, _ in last), numbered(last.values())
    is_number = scheme.type == "number"
    values = [float(value) if is_number else kinds[value] for value in last.values()]
    return {
        "alpha": krippendorff_alpha([items[item] for item, _ in last], values, interval=is_number),
        "level": "interval" if is_number else "nominal",
        "items": sum(count > 1 for count in Counter(item for item, _ in last).values()),
        "annotators": len({annotator for _, annotator in last}),
    }
