"""Removing old ingested traces."""

from __future__ import annotations

import time
from datetime import datetime

from pytest_potato_eval.curation.queue import Queue
from pytest_potato_eval.curation.trace_rules import is_enabled, keep_outcomes
from pytest_potato_eval.curation.traces import inbox
from pytest_potato_eval.curation.traces.inbox import Arrivals
from pytest_potato_eval.pipeline.project import Project


def prune_traces(project: Project, days: float, *, dry_run: bool) -> tuple[int, int]:
    """Remove the traces that have not changed for `days`. Return how many went, and how many were spared."""
    store, cutoff = project.store, time.time() - days * 24 * 3600
    if not inbox.listed_traces(store):
        return 0, 0
    with store.lock():
        received = {row["id"]: row["received_at"] for row in inbox.listed_traces(store)}
        changed = Arrivals(store, "changed").read()
        old = {
            trace
            for trace, at in received.items()
            if changed.get(trace, datetime.fromisoformat(at).timestamp()) <= cutoff
        }
        queue = Queue(project)
        needed = {label.item for label in queue.labels} | {one.item for one in queue.assignments}
        if is_enabled(project.config):
            needed |= Arrivals(store, "pending").read().keys()
        if not dry_run:
            kept = received.keys() - (old - needed)
            inbox.keep_only(store, kept, cutoff)
            keep_outcomes(store, kept)
    return len(old - needed), len(old & needed)
