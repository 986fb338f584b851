"""Running the evaluators that a pydantic-evals case lists, whether as objects or by name in a file."""

from __future__ import annotations

import importlib
import inspect
import sys
from collections.abc import Mapping
from typing import Any

from pytest_potato_eval.errors import PotatoEvalError, UnscorableError
from pytest_potato_eval.evaluators.functions import wait_for
from pytest_potato_eval.outputs.objects import is_a, lineage

_READ_SPANS = (
    *("HasMatchingSpan", "ToolCorrectness", "TrajectoryMatch", "ArgumentCorrectness"),
    *("MaxToolCalls", "MaxModelRequests"),
)
_AS_OBJECT = "pass `Dataset.from_file(...)` as dataset= to the marker or to run_suite"


class Context:
    """What a pydantic-evals evaluator may read. A made-up value could pass any limit, so none is made up."""

    def __init__(self, **known: Any) -> None:
        self._known, self._read = known, set[str]()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._known:
            raise UnscorableError(f"ctx has {', '.join(self._known)} here, but no {name}.")
        self._read.add(name)
        return self._known[name]

    def was_read(self, name: str) -> bool:
        return name in self._read


def built_from(name: str, arguments: Any, registered: Mapping[str, Any]) -> Any:
    """The evaluator that a file names: one that the project registered, or else the library's own."""
    try:
        evaluators = importlib.import_module("pydantic_evals.evaluators")
    except ImportError:
        raise PotatoEvalError(f"the evaluator {name} needs pydantic-evals, which is not installed.") from None
    cls = registered.get(name) or getattr(evaluators, name, None)
    if not (inspect.isclass(cls) and issubclass(cls, evaluators.Evaluator)):
        raise PotatoEvalError(
            f"{name} is not one of pydantic-evals' own evaluators. Register its class with "
            f'register_evaluator("{name}", {name}), or {_AS_OBJECT}.'
        )
    given = arguments if isinstance(arguments, Mapping) else {}
    if name not in registered and (refused := sorted(given.keys() & {"model", "model_settings"})):
        raise PotatoEvalError(f"{name}: an example cannot set {refused[0]!r}. To keep it, {_AS_OBJECT}.")
    try:
        return cls(**given) if given else cls(*arguments)
    except Exception as error:
        raise PotatoEvalError(f"{name}: {type(error).__name__}: {error}") from error


def check_runnable(evaluator: Any) -> None:
    if lineage(type(evaluator))[0] in (f"pydantic_evals.{name}" for name in _READ_SPANS):  # type: ignore[arg-type]
        raise PotatoEvalError(
            f"{type(evaluator).__name__} reads OpenTelemetry spans, which a run does not record. Remove it. "
            "To score tool calls, return the agent's result and use trajectory_match or tool_use."
        )


def results_of(evaluator: Any, context: Context, is_from_file: bool) -> list[tuple[str, Any, str]]:
    """The name, the value and the reason of each result."""
    if is_from_file and is_a(evaluator, "pydantic_evals.Equals", "pydantic_evals.EqualsExpected"):
        # A file has no types, so an object could never equal its expected value.
        as_json = sys.modules["pydantic_core"].to_jsonable_python(context.output, serialize_unknown=True)
        context = Context(output=as_json, expected_output=context.expected_output)
    returned = wait_for(evaluator.evaluate(context))
    named = returned if isinstance(returned, Mapping) else {evaluator.get_default_evaluation_name(): returned}
    return [
        (name, one.value, one.reason or "")
        if is_a(one, "pydantic_evals.EvaluationReason")
        else (name, one, "")
        for name, one in named.items()
    ]
