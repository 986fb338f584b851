"""A run's progress, on standard error."""

from __future__ import annotations

import contextlib
import itertools
import sys
import time
from collections.abc import Callable, Iterator

from pytest_potato_eval.text import one_line

_SECONDS_BETWEEN_LINES = 15


@contextlib.contextmanager
def progress(name: str, total: int) -> Iterator[Callable[[], None]]:
    """Yields a function to call as each example finishes. A terminal gets a bar, a log an occasional line."""
    if not sys.stderr.isatty():
        yield _log_lines(one_line(name), total)
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeRemainingColumn(),
    )
    with bars.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(one_line(name), total=total)
        yield lambda: bar.advance(task)


def _log_lines(name: str, total: int) -> Callable[[], None]:
    counter = itertools.count(1)
    last = time.monotonic()

    def advance() -> None:
        nonlocal last
        done = next(counter)
        if time.monotonic() - last >= _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            print(f"{name}: {done:,} of {total:,} examples", file=sys.stderr)

    return advance
