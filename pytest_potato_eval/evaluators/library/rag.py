"""Judges of retrieval-augmented generation: the passages, the answer's support, and the answer itself."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pytest_potato_eval.errors import UnscorableError
from pytest_potato_eval.evaluators.base import EvaluationResult
from pytest_potato_eval.evaluators.toolkit.answers import ABSENT, listed, lookup, single
from pytest_potato_eval.evaluators.toolkit.judging import FLAG, TEXT, Judge, JudgedOutput
from pytest_potato_eval.jsonvalues import to_json_value
from pytest_potato_eval.llm.prompts import object_schema
from pytest_potato_eval.outputs.reading import ANSWER_KEYS, CONTEXT_KEYS, read, read_json
from pytest_potato_eval.text import as_text, plural, shown

_PASSAGES = """You are given a question, and numbered passages that a search found for it.
For every passage, give its number, a brief reason, and whether it is relevant: whether it holds \
information that helps to answer this question. A shared topic or shared words are not enough."""

_CLAIMS = """You are given an answer, and the question if known. List every factual claim in the answer.
Write each as one short sentence that can be understood alone. Add nothing, correct nothing and leave out no \
claim. Greetings, questions and admissions of not knowing are not claims. The list may be empty."""

_SUPPORT = """You are given some context and numbered claims.
For every claim, give its number, a brief reason that quotes the context, and whether it is supported: \
whether the context states it or plainly implies it. A true claim that the context lacks is unsupported."""

_ANSWER = """You are given a question and an answer. Judge only how well the answer addresses the question, \
not whether it is true. The best answer is direct and covers all that was asked. One that covers a part, or \
buries the point in other matter, is in between. One that evades or answers something else is worst.
Give your reasoning briefly, then the score."""


@dataclass(eq=False, kw_only=True)
class _RagJudge(Judge):
    context_key: str | None = None

    def _context_keys(self) -> tuple[str, ...]:
        return (self.context_key,) if self.context_key else CONTEXT_KEYS

    def _passages(self, case: JudgedOutput) -> list[Any]:
        """What the target retrieved, or else what the example supplies."""
        output = read(case.outputs)
        if output.context is not None and not self.context_key:
            return _not_blank(output.context)
        for record in (output.data, output.content, to_json_value(case.inputs), to_json_value(case.metadata)):
            for key in self._context_keys():
                if (found := lookup(record, key)) is not ABSENT and found is not None:
                    return _not_blank(found if isinstance(found, list) else [found])
        raise UnscorableError(
            f"found no {' or '.join(self._context_keys())} in the output, the inputs or the metadata."
        )

    def _without_context(self, value: Any) -> Any:
        value = to_json_value(value)
        if not isinstance(value, dict):
            return value
        return {key: item for key, item in value.items() if key not in (*CONTEXT_KEYS, self.context_key)}

    def _question(self, case: JudgedOutput) -> Any:
        if (question := self._without_context(case.inputs)) in (None, "", {}):
            raise UnscorableError("the inputs hold no question.")
        return question

    def _answer(self, case: JudgedOutput) -> str:
        reading = self._output(case.outputs)
        record = self._without_context(reading.fields if reading.doubt else reading.content)
        if isinstance(record, dict) and record:
            named = [key for key in ANSWER_KEYS if key in record]
            reading = read_json({named[0]: record[named[0]]} if len(named) == 1 else record)
        return as_text(single(reading, "output"))

    def _each(
        self, case: JudgedOutput, instructions: str, data: dict[str, Any], count: int, flag: str
    ) -> list[Any]:
        """Ask for a true or false `flag` on each of `count` numbered items. A reply must cover them all."""
        numbers = list(range(1, count + 1))

        def check(answer: dict[str, Any]) -> str | None:
            is_whole = sorted(verdict["number"] for verdict in answer["verdicts"]) == numbers
            return None if is_whole else f"it does not give one verdict for each of 1 to {count}"

        verdict = object_schema({"number": {"type": "integer"}, "reason": TEXT, flag: FLAG})
        verdicts = {"type": "array", "items": verdict, "minItems": count, "maxItems": count}
        answer = self._ask(case, instructions, data, {"verdicts": verdicts}, check)
        return sorted(answer["verdicts"], key=lambda verdict: verdict["number"])

    def _share(self, noun: str, flag: str, verdicts: list[Any], misses: list[str]) -> EvaluationResult:
        hits = len(verdicts) - len(misses)
        comment = f"{hits} of {plural(len(verdicts), noun)} {flag}"
        if misses:
            comment += f". Not: {listed(misses)}"
        return EvaluationResult(self.key, hits / len(verdicts), hits, comment, {f"{noun}s": verdicts})


def _not_blank(passages: list[Any]) -> list[Any]:
    return [passage for passage in passages if passage and as_text(passage).strip()]


def _numbered(items: list[Any]) -> list[dict[str, Any]]:
    return [{"number": number, "text": item} for number, item in enumerate(items, 1)]


@dataclass(eq=False)
class ContextRelevance(_RagJudge):
    """The share of the retrieved passages that a model finds relevant to the question.

    Args:
        context_key: A dotted path to the retrieved passages in the output, the inputs or the metadata. By
            default, usual names such as `context` are tried.
        config: An `ai_support` section to use in place of the project's.
        model: A model name to use in place of the configured one.
        llm_fn: A function, sync or async, from the prompt to the model's reply. It replaces `config`.
        cache: Reuse the model's earlier replies to identical requests.
        cache_dir: The folder for cached replies. By default the project's, and none outside a project.
        output_key: A dotted path to the part of the output to score.
        key: The metric's name, if it should differ from the evaluator's.
    """

    name = "context_relevance"
    prompts = (_PASSAGES,)

    def _judge(self, case: JudgedOutput) -> EvaluationResult:
        question, passages = self._question(case), self._passages(case)
        if not passages:
            return EvaluationResult(self.key, 0.0, 0, "nothing was retrieved", {"passages": []})
        data = {"question": question, "passages": _numbered(passages)}
        verdicts = self._each(case, _PASSAGES, data, len(passages), "relevant")
        misses = [f"passage {item['number']}: {item['reason']}" for item in verdicts if not item["relevant"]]
        return self._share("passage", "relevant", verdicts, misses)


@dataclass(eq=False)
class Groundedness(_RagJudge):
    """The share of the answer's claims that a model finds supported by the context.

    Args:
        context_key: A dotted path to the retrieved passages in the output, the inputs or the metadata. By
            default, usual names such as `context` are tried.
        config: An `ai_support` section to use in place of the project's.
        model: A model name to use in place of the configured one.
        llm_fn: A function, sync or async, from the prompt to the model's reply. It replaces `config`.
        cache: Reuse the model's earlier replies to identical requests.
        cache_dir: The folder for cached replies. By default the project's, and none outside a project.
        output_key: A dotted path to the part of the output to score.
        key: The metric's name, if it should differ from the evaluator's.
    """

    name = "groundedness"
    prompts = (_CLAIMS, _SUPPORT)

    def _judge(self, case: JudgedOutput) -> EvaluationResult:
        answer, passages = self._answer(case), self._passages(case)
        # The claims are listed without the context in view, so that the unsupported ones are not left out.
        data = {"question": self._without_context(case.inputs) or None, "answer": answer}
        listing = {"claims": {"type": "array", "items": {**TEXT, "minLength": 1}}}
        claims = self._ask(case, _CLAIMS, data, listing)["claims"] if answer.strip() else []
        if not claims:
            return EvaluationResult(self.key, None, comment="the answer makes no claims")
        verdicts = self._each(
            case, _SUPPORT, {"context": passages, "claims": _numbered(claims)}, len(claims), "supported"
        )
        checked = [
            {"claim": claim, "supported": verdict["supported"], "reason": verdict["reason"]}
            for claim, verdict in zip(claims, verdicts, strict=True)
        ]
        misses = [shown(item["claim"]) for item in checked if not item["supported"]]
        return self._share("claim", "supported", checked, misses)


@dataclass(eq=False)
class AnswerRelevance(_RagJudge):
    """A model scores, from 0 to 1, how well the answer addresses the question.

    Args:
        context_key: The field that holds the retrieved passages, which is hidden from this judge.
        config: An `ai_support` section to use in place of the project's.
        model: A model name to use in place of the configured one.
        llm_fn: A function, sync or async, from the prompt to the model's reply. It replaces `config`.
        cache: Reuse the model's earlier replies to identical requests.
        cache_dir: The folder for cached replies. By default the project's, and none outside a project.
        output_key: A dotted path to the part of the output to score.
        key: The metric's name, if it should differ from the evaluator's.
    """

    name = "answer_relevance"
    prompts = (_ANSWER,)

    def _judge(self, case: JudgedOutput) -> EvaluationResult:
        data = {"question": self._question(case), "answer": self._answer(case)}
        return self._grade(case, _ANSWER, data, continuous=True)
