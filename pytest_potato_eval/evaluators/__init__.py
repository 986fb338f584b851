"""Evaluators, which also work without pytest. Each one's module is imported when it is first used."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from pytest_potato_eval.evaluators import registry
from pytest_potato_eval.evaluators.base import EvaluationResult, Evaluator
from pytest_potato_eval.evaluators.registry import build_evaluator, list_evaluators, register_evaluator

if TYPE_CHECKING:
    from pytest_potato_eval.evaluators.library.checks import ExampleChecks
    from pytest_potato_eval.evaluators.library.embedding import EmbeddingDistance
    from pytest_potato_eval.evaluators.library.graph import GraphTrajectoryStrictMatch
    from pytest_potato_eval.evaluators.library.judges import LLMJudge, LLMTrajectoryJudge
    from pytest_potato_eval.evaluators.library.numeric import NumericMatch
    from pytest_potato_eval.evaluators.library.rag import AnswerRelevance, ContextRelevance, Groundedness
    from pytest_potato_eval.evaluators.library.retrieval import (
        MRR,
        NDCG,
        AveragePrecision,
        PrecisionAtK,
        RecallAtK,
    )
    from pytest_potato_eval.evaluators.library.rubrics import AgentAsJudge, RubricDAG
    from pytest_potato_eval.evaluators.library.strings import Contains, EditDistance, ExactMatch, RegexMatch
    from pytest_potato_eval.evaluators.library.structured import JSONMatch, JSONSchemaMatch, JSONValid
    from pytest_potato_eval.evaluators.library.tool_calls import (
        ToolCallAccuracyEvaluator,
        ToolUseEvaluator,
        TrajectoryMatchEvaluator,
    )
    from pytest_potato_eval.hooks import hookimpl
    from pytest_potato_eval.outputs.calls import ToolCall
    from pytest_potato_eval.outputs.reading import extract_tool_calls

__all__ = [
    "MRR",
    "NDCG",
    "AgentAsJudge",
    "AnswerRelevance",
    "AveragePrecision",
    "Contains",
    "ContextRelevance",
    "EditDistance",
    "EmbeddingDistance",
    "EvaluationResult",
    "Evaluator",
    "ExactMatch",
    "ExampleChecks",
    "GraphTrajectoryStrictMatch",
    "Groundedness",
    "JSONMatch",
    "JSONSchemaMatch",
    "JSONValid",
    "LLMJudge",
    "LLMTrajectoryJudge",
    "NumericMatch",
    "PrecisionAtK",
    "RecallAtK",
    "RegexMatch",
    "RubricDAG",
    "ToolCall",
    "ToolCallAccuracyEvaluator",
    "ToolUseEvaluator",
    "TrajectoryMatchEvaluator",
    "build_evaluator",
    "extract_tool_calls",
    "hookimpl",
    "list_evaluators",
    "register_evaluator",
]

_MODULES = {cls: f"evaluators.library.{module}" for module, cls in registry.BUILTINS.values()}
_MODULES.update(ToolCall="outputs.calls", extract_tool_calls="outputs.reading", hookimpl="hooks")
# A new built-in is exported by its entry in the registry. Listing it above adds its type for editors.
__all__ += sorted(_MODULES.keys() - set(__all__))


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"pytest_potato_eval.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
