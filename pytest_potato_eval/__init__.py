"""Gate CI on LLM and agent evaluations.

Every pytest run imports this package, so each name is loaded only when it is asked for.

PYTEST_DONT_REWRITE: a program may import this before it calls `pytest.main`, and get no warning.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pytest_potato_eval.api import run_suite
    from pytest_potato_eval.errors import PotatoEvalError
    from pytest_potato_eval.evaluators import EvaluationResult
    from pytest_potato_eval.hooks import hookimpl
    from pytest_potato_eval.records import Example
    from pytest_potato_eval.runner.calling import TargetResult
    from pytest_potato_eval.store import Store

__all__ = ["EvaluationResult", "Example", "PotatoEvalError", "Store", "TargetResult", "hookimpl", "run_suite"]

_HOMES = {
    "EvaluationResult": "evaluators",
    "Example": "records",
    "PotatoEvalError": "errors",
    "Store": "store",
    "TargetResult": "runner.calling",
    "hookimpl": "hooks",
    "run_suite": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
