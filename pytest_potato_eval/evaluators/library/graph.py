"""The path that a LangGraph run took through its nodes, compared by agentevals."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

from pytest_potato_eval.errors import MissingExtraError, UnscorableError
from pytest_potato_eval.evaluators.base import EvaluationResult, Evaluator
from pytest_potato_eval.evaluators.toolkit.answers import ReadsBoth
from pytest_potato_eval.text import one_line

if TYPE_CHECKING:
    from pytest_potato_eval.llm import ModelSettings


@dataclass(eq=False)
class GraphTrajectoryStrictMatch(ReadsBoth):
    """A LangGraph run visited the reference's nodes in the same order, turn by turn.

    Args:
        output_key: A dotted path to the part of the output to score.
        reference_key: A dotted path to the part of the reference to compare with.
        key: The metric's name, if it should differ from the evaluator's.
    """

    name = "graph_trajectory_strict_match"

    def with_models(self, models: ModelSettings) -> Evaluator:
        self._matcher()  # A missing extra stops the run before any target is called.
        return self

    def _score(self, outputs: Any, reference_outputs: Any) -> EvaluationResult:
        match = self._matcher()
        turns = _turns(self._output(outputs).data, "output")
        expected = _turns(self._reference(reference_outputs).data, "reference")
        if match(outputs={"steps": turns}, reference_outputs={"steps": expected})["score"]:
            return self._verdict(True)
        pairs = enumerate(zip_longest(turns, expected), 1)
        number, got, wanted = next((number, got, wanted) for number, (got, wanted) in pairs if got != wanted)
        return self._verdict(False, f"turn {number} visited {_path(got)}, expected {_path(wanted)}")

    def _matcher(self) -> Callable[..., Any]:
        try:
            from agentevals.graph_trajectory.strict import graph_trajectory_strict_match
        except ImportError:
            raise MissingExtraError(self.name, "langgraph") from None
        match: Callable[..., Any] = graph_trajectory_strict_match
        return match


def _turns(value: Any, side: str) -> list[list[str]]:
    """The nodes of each turn, from agentevals' extracted trajectory or from plain lists of names."""
    for key in ("outputs", "steps"):
        if isinstance(value, Mapping) and key in value:
            value = value[key]
    if value and _is_names(value):
        return [value]
    # A graph that was run with another thread id has an empty history, which must not match anything.
    if isinstance(value, list) and value and all(map(_is_names, value)):
        return value
    raise UnscorableError(
        f"the {side} is not a graph trajectory. Give what extract_langgraph_trajectory_from_thread "
        'returns, or {"steps": [["__start__", "node", ...]]}.'
    )


def _is_names(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(name, str) for name in value)


def _path(nodes: list[str] | None) -> str:
    return one_line(" > ".join(nodes)) if nodes else "nothing"
