"""Keeping an example's items on one xdist worker, so that its target runs once.

xdist hands out items without knowing that several share a result. If two workers got items of one example,
both would call the target. So the scheduler is adjusted, in a way that depends on --dist:

`load` sends batches from the front of a queue in which an example's items are adjacent. Each batch is
extended to the end of its last example. (Making each example an xdist group would take quadratic time.)

`worksteal` could move half an example to another worker, so it is replaced with `load`.

`loadscope`, `loadfile` and `loadgroup` keep a scope on one worker, so an example's items all get the scope of
its first. `each` is refused.

An ordinary test's example is one item, so it needs none of that. A run that may stop early is handed out in
the smallest batches, since its results are watched in order.
"""

from __future__ import annotations

from collections.abc import Sequence

import pytest

from pytest_potato_eval.plugin import internals
from pytest_potato_eval.plugin.node_ids import example_of


def adjust_scheduler(config: pytest.Config, ids: Sequence[str], *, by_metric: bool, early_stop: bool) -> bool:
    """Adjust the scheduler before it has sent any of the collected `ids`. Returns whether we know its kind.

    `by_metric` says that some suite has an item for each metric. The scheduler may be a project's own
    subclass, so it is wrapped and not replaced. One of an unknown kind is left alone: if it splits an
    example, the first result to arrive is kept.
    """
    scheduler = internals.Scheduler(config)
    if scheduler.kind == "each" and by_metric:
        raise pytest.UsageError("--dist each would run every example on every worker. Use --dist load.")
    if scheduler.kind == "worksteal" and (by_metric or early_stop):
        scheduler.switch_to_load()
    if scheduler.kind == "load" and by_metric:
        _extend_batches(scheduler)
    if scheduler.kind == "load" and early_stop:
        # A worker runs an item only once it holds the next.
        scheduler.resize_batches(lambda size, held: min(size, 2 - held) if min(size, 2 - held) > 0 else None)
    if scheduler.kind == "scope" and by_metric:
        first = {example: nodeid for nodeid in reversed(ids) if (example := example_of(nodeid))}
        scheduler.borrow_scopes(lambda nodeid: first.get(example_of(nodeid) or "", nodeid))
    return scheduler.kind not in ("each", "unknown")


def _extend_batches(scheduler: internals.Scheduler) -> None:
    """Extend each batch to the last item of the example in which it would have ended."""

    def whole_examples(size: int, held: int) -> int:
        if example := example_of(scheduler.unsent(size - 1) or ""):
            while example_of(scheduler.unsent(size) or "") == example:
                size += 1
        return size

    scheduler.resize_batches(whole_examples)
