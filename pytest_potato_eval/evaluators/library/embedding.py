"""Similarity of meaning, by embeddings."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from pytest_potato_eval.errors import UnscorableError
from pytest_potato_eval.evaluators.base import EvaluationResult
from pytest_potato_eval.evaluators.functions import wait_for
from pytest_potato_eval.evaluators.toolkit.answers import ComparesAnswers
from pytest_potato_eval.evaluators.toolkit.builtin import TRUSTED
from pytest_potato_eval.evaluators.toolkit.judging import UsesModel
from pytest_potato_eval.llm import ModelSettings
from pytest_potato_eval.llm.embeddings import EndpointEmbedder, LocalEmbedder, Vectors, as_vector
from pytest_potato_eval.llm.replies import ClientUsage
from pytest_potato_eval.text import as_text, shown


class _FunctionEmbedder:
    def __init__(self, function: Callable[[str], Any]) -> None:
        self._function = function

    def settings(self) -> dict[str, Any]:
        return {}  # The function is in the evaluator's fingerprint.

    def embed(self, texts: Sequence[str]) -> Vectors:
        vectors = [as_vector(wait_for(self._function(text))) for text in texts]
        for other, vector in zip(texts[1:], vectors[1:], strict=True):
            if vector == vectors[0] and _differ_only_late(texts[0], other):
                raise UnscorableError(
                    "embed_fn gave one vector to two long texts that end differently, so it cuts them. "
                    "Have it embed a long text in parts, or use `model`, which does."
                )
        return vectors, ClientUsage()


def _differ_only_late(*texts: str) -> bool:
    """Whether the texts share a long start, and then differ in more than case, punctuation and order."""
    words = [re.findall(r"\w+", text.casefold()) for text in texts]
    return texts[0][:400] == texts[1][:400] and set(words[0]) != set(words[1])


def _cosine(left: list[float], right: list[float]) -> float:
    if len(left) != len(right):
        raise UnscorableError(f"the embeddings have different lengths, {len(left)} and {len(right)}.")
    if left == right:  # Exactly 1, whatever the rounding.
        return 1.0
    left_length, right_length = math.hypot(*left), math.hypot(*right)
    return math.fsum((a / left_length) * (b / right_length) for a, b in zip(left, right, strict=True))


@dataclass(eq=False)
class EmbeddingDistance(UsesModel, ComparesAnswers):
    """The cosine similarity of the output's embedding and the reference's, from 0 to 1.

    Args:
        embed_fn: A function, sync or async, from a text to its vector.
        model: The name or folder of a sentence-transformers model to run locally.
        config: An `ai_support` section with an `embedding_model`. Give at most one of `embed_fn`, `model` and
            `config`. With none, the project's `ai_support` is used.
        cache: Reuse the model's earlier replies to identical requests.
        cache_dir: The folder for cached replies. By default the project's, and none outside a project.
        any_of: Treat a reference that is a list as several acceptable answers.
        output_key: A dotted path to the part of the output to score.
        reference_key: A dotted path to the part of the reference to compare with.
        key: The metric's name, if it should differ from the evaluator's.
    """

    name = "embedding_similarity"
    embed_fn: Callable[[str], Any] | None = field(default=None, repr=False, metadata=TRUSTED)

    def _prepare(self) -> None:
        if sum(source is not None for source in (self.embed_fn, self.model, self.config)) > 1:
            raise self._refuse("give only one of embed_fn, model and config.")

    def _connect(self, models: ModelSettings) -> _FunctionEmbedder | LocalEmbedder | EndpointEmbedder:
        if self.embed_fn is not None:
            return _FunctionEmbedder(self.embed_fn)
        return LocalEmbedder(self.model) if self.model else EndpointEmbedder(models)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "model": self._connected().settings()}

    def _compare(self, answer: Any, references: list[Any]) -> EvaluationResult:
        embedder = self._connected()
        text, *wanted = map(as_text, (answer, *references))
        if not all(reference.strip() for reference in wanted):
            raise UnscorableError("the reference is blank.")
        if not text.strip():  # Endpoints refuse it, and local models give it a meaning of their own.
            return EvaluationResult(self.key, 0.0, comment="the output is blank")
        (vector, *others), usage = embedder.embed([text, *wanted])
        cosine, nearest = max(zip((_cosine(vector, other) for other in others), wanted, strict=True))
        comment = f"cosine {cosine:.3f} with {shown(nearest)}"
        metadata = {"usage": dataclasses.asdict(usage)}
        return EvaluationResult(self.key, min(1.0, max(0.0, cosine)), cosine, comment, metadata)
