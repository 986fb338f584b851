"""Reporting an item whose score is already known, without pytest's three phases.

Nothing runs in those phases, and capturing their output and logs costs more than the scoring does.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import pytest

PHASES: tuple[Literal["setup", "call", "teardown"], ...] = ("setup", "call", "teardown")


def is_unobserved(config: pytest.Config) -> bool:
    """Whether no other plugin or conftest could tell that the phases were left out."""
    hooks = [getattr(config.hook, f"pytest_runtest_{name}") for name in (*PHASES, "makereport", "protocol")]
    packages = {
        str(impl.function.__module__).partition(".")[0] for hook in hooks for impl in hook.get_hookimpls()
    }
    return packages <= {"_pytest", "pytest_potato_eval"} and not config.getoption("setupshow", False)


def report_at_once(item: pytest.Item, amend: Callable[[pytest.TestReport], None]) -> None:
    """Log the reports of a passing item. `amend` may change that of the call."""
    hook = item.ihook
    hook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
    for when in PHASES:
        report = pytest.TestReport.from_item_and_call(item, pytest.CallInfo.from_call(lambda: None, when))
        if when == "call":
            amend(report)
        hook.pytest_runtest_logreport(report=report)
    hook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
