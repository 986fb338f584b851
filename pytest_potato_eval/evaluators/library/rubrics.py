"""Judges that ask the model narrow questions, and compute the score from its answers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pytest_potato_eval.errors import PotatoEvalError, UnscorableError, did_you_mean
from pytest_potato_eval.evaluators.base import EvaluationResult
from pytest_potato_eval.evaluators.toolkit.answers import listed
from pytest_potato_eval.evaluators.toolkit.builtin import check_type
from pytest_potato_eval.evaluators.toolkit.judging import FLAG, TEXT, Judge, JudgedOutput, work_of
from pytest_potato_eval.text import one_line, plural

_QUESTION = """You answer one question about an output of an AI system:

{question}

The input that it answered, and a reference output, may be given too.
Give the evidence briefly, quoting the output where you can, then the one choice that fits."""

_REQUIREMENT = """You check whether the work of an AI agent meets this one requirement:

{requirement}

You are given the task, if known, and what the agent did and produced. Go by its actions and their results: \
its own claim of success is not evidence. If nothing shows that the requirement is met, it is not met.
Give the evidence briefly, quoting the work or saying what is absent, then your verdict."""

_EVIDENCE = {**TEXT, "minLength": 1}
_MAX_DEPTH = 30
# YAML reads a bare yes or no as a boolean, which a trip through JSON makes text.
_BARE_WORDS = {"True": "yes", "False": "no"}


@dataclass(frozen=True)
class _Leaf:
    score: float
    label: str = ""


@dataclass(frozen=True)
class _Question:
    text: str
    choices: dict[str, _Question | _Leaf]


def _criterion(name: str, verdict: str | bool, weight: float, evidence: str) -> dict[str, Any]:
    """One item of a result's `metadata["criteria"]`."""
    return {"name": name, "verdict": verdict, "weight": weight, "evidence": evidence}


def _check_fields(
    node: Mapping[Any, Any], required: Sequence[str], optional: Sequence[str], where: str
) -> None:
    for key in node:
        if key not in (*required, *optional):
            raise PotatoEvalError(
                f"{where} has no key {key!r}.{did_you_mean(str(key), [*required, *optional])}"
            )
    for key in required:
        if key not in node:
            raise PotatoEvalError(f"{where} needs {key!r}.")


def _read_node(node: Any, where: str, depth: int = 0) -> _Question | _Leaf:
    if depth > _MAX_DEPTH:
        raise PotatoEvalError(
            f"rubric_dag: the rubric has a cycle, or is more than {_MAX_DEPTH} questions deep."
        )
    if not isinstance(node, Mapping) or "score" in node:
        return _read_leaf(node if isinstance(node, Mapping) else {"score": node}, where)
    _check_fields(node, ("question", "choices"), (), where)
    question, choices = node["question"], node["choices"]
    if not isinstance(question, str) or not question.strip():
        raise PotatoEvalError(f"{where}.question must be text.")
    if not isinstance(choices, Mapping) or len(choices) < 2:
        raise PotatoEvalError(f"{where}.choices must map two or more choices to a score or another question.")
    named = {_BARE_WORDS.get(str(choice), str(choice)): child for choice, child in choices.items()}
    if len({choice.casefold() for choice in named}) < len(choices):
        raise PotatoEvalError(f"{where}.choices has one choice twice.")
    return _Question(
        question, {c: _read_node(child, f"{where}.choices.{c}", depth + 1) for c, child in named.items()}
    )


def _read_leaf(node: Mapping[Any, Any], where: str) -> _Leaf:
    _check_fields(node, ("score",), ("label",), where)
    check_type(node["score"], float, f"{where}: the score")
    if not 0 <= node["score"] <= 1:
        raise PotatoEvalError(f"{where}: the score must be from 0 to 1, not {node['score']}.")
    return _Leaf(float(node["score"]), str(node.get("label", "")))


@dataclass(eq=False)
class RubricDAG(Judge):
    """A model walks your decision tree of questions. The leaf that it reaches is the score.

    Args:
        rubric: A mapping with a `question` and its `choices`. Each choice maps to another such question, to a
            score from 0 to 1, or to a mapping with `score` and `label`.
        config: An `ai_support` section to use in place of the project's.
        model: A model name to use in place of the configured one.
        llm_fn: A function, sync or async, from the prompt to the model's reply. It replaces `config`.
        cache: Reuse the model's earlier replies to identical requests.
        cache_dir: The folder for cached replies. By default the project's, and none outside a project.
        output_key: A dotted path to the part of the output to score.
        key: The metric's name, if it should differ from the evaluator's.
    """

    name = "rubric_dag"
    prompts = (_QUESTION,)
    rubric: Mapping[str, Any]

    def _prepare(self) -> None:
        self._root = _read_node(self.rubric, f"{self.name}: rubric")
        if isinstance(self._root, _Leaf):
            raise self._refuse("rubric must start with a question.")

    def _judge(self, case: JudgedOutput) -> EvaluationResult:
        data = {"input": case.inputs, **self._answer_to_judge(case), "reference": case.reference_outputs}
        node, criteria = self._root, []
        while isinstance(node, _Question):
            properties = {"evidence": _EVIDENCE, "choice": {**TEXT, "enum": list(node.choices)}}
            answer = self._ask(case, _QUESTION.format(question=node.text), data, properties)
            criteria.append(_criterion(node.text, answer["choice"], 1.0, answer["evidence"]))
            node = node.choices[answer["choice"]]
        steps = " > ".join(f"{step['name']} {step['verdict']}" for step in criteria)
        comment = f"{node.label + ': ' if node.label else ''}{steps} ({criteria[-1]['evidence']})"
        path = [step["verdict"] for step in criteria]
        return EvaluationResult(
            self.key, node.score, node.label or None, comment, {"path": path, "criteria": criteria}
        )


def _read_requirements(items: Any, where: str) -> list[tuple[str, float]]:
    """Each requirement's text and weight."""
    if not isinstance(items, list | tuple) or not items:
        raise PotatoEvalError(f"{where} must be a list of one or more requirements.")
    requirements = []
    for index, item in enumerate(items):
        fields = item if isinstance(item, Mapping) else {"requirement": item}
        _check_fields(fields, ("requirement",), ("weight",), f"{where}[{index}]")
        text, weight = fields["requirement"], fields.get("weight", 1.0)
        check_type(weight, float, f"{where}[{index}]: weight")
        if not isinstance(text, str) or not text.strip() or weight <= 0:
            raise PotatoEvalError(f"{where}[{index}] must be text, with a weight above 0.")
        requirements.append((text, float(weight)))
    return requirements


@dataclass(eq=False)
class AgentAsJudge(Judge):
    """A model checks each requirement, with evidence. The score is the weighted share that is met.

    Args:
        requirements: A list of texts, or of mappings with `requirement` and `weight`. By default, the
            `requirements` in the example's reference or metadata.
        config: An `ai_support` section to use in place of the project's.
        model: A model name to use in place of the configured one.
        llm_fn: A function, sync or async, from the prompt to the model's reply. It replaces `config`.
        cache: Reuse the model's earlier replies to identical requests.
        cache_dir: The folder for cached replies. By default the project's, and none outside a project.
        output_key: A dotted path to the part of the output to score.
        key: The metric's name, if it should differ from the evaluator's.
    """

    name = "agent_as_judge"
    prompts = (_REQUIREMENT,)
    requirements: Sequence[Any] | None = None

    def _prepare(self) -> None:
        if self.requirements is not None:
            _read_requirements(self.requirements, f"{self.name}: requirements")

    def _judge(self, case: JudgedOutput) -> EvaluationResult:
        reading = self._output(case.outputs)
        if not reading.is_wrapped:
            reading.answer()  # Raises if the output is an object with no readable form.
        data = {"task": case.inputs, "work": work_of(reading.data)}
        criteria: list[dict[str, Any]] = []
        # One call each, so that no verdict leans on another.
        for text, weight in _read_requirements(self._requirements_for(case), "requirements"):
            instructions = _REQUIREMENT.format(requirement=text)
            answer = self._ask(case, instructions, data, {"evidence": _EVIDENCE, "met": FLAG})
            criteria.append(_criterion(text, answer["met"], weight, answer["evidence"]))
        total = sum(item["weight"] for item in criteria)
        score = sum(item["weight"] for item in criteria if item["verdict"]) / total
        unmet = [f"{item['name']} ({one_line(item['evidence'])})" for item in criteria if not item["verdict"]]
        met = len(criteria) - len(unmet)
        comment = f"{met} of {plural(len(criteria), 'requirement')} met"
        if unmet:
            comment += f". Not met: {listed(unmet)}"
        return EvaluationResult(self.key, score, met, comment, {"criteria": criteria})

    def _requirements_for(self, case: JudgedOutput) -> Any:
        if self.requirements is not None:
            return self.requirements
        for source in (case.reference_outputs, case.metadata):
            if isinstance(source, Mapping) and "requirements" in source:
                return source["requirements"]
        raise UnscorableError(
            "there are no requirements: give them as a parameter, or in the example's reference."
        )
