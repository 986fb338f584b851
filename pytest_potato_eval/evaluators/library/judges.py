"""Judges that give one verdict: on a whole run, or against the user's criterion."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pytest_potato_eval.evaluators.base import EvaluationResult
from pytest_potato_eval.evaluators.toolkit.answers import field_of
from pytest_potato_eval.evaluators.toolkit.builtin import TRUSTED
from pytest_potato_eval.evaluators.toolkit.judging import Judge, JudgedOutput, steps_json
from pytest_potato_eval.outputs.reading import ANSWER_KEYS, Reading, less_thinking, read_calls

_TRAJECTORY = """You review one run of an AI agent. You are given its task, if known, and its steps in order.
A good run does what the user asked. Each tool call serves the task, with arguments that come from the \
conversation or from earlier results. The agent notices errors and recovers, does not repeat itself without \
cause, and tells the user only what the results support. Several paths may be equally good.
Give your reasoning briefly, citing the steps that matter, then your verdict on the run."""

_CRITERION = """You judge one output of an AI system against this criterion, and nothing else:

{criterion}

The input that it answered may be given. So may a reference, which shows a correct output: other wording is \
no fault. Length and confidence earn nothing.
Give your reasoning briefly, then your verdict on how well the output meets the criterion."""


@dataclass(eq=False)
class LLMTrajectoryJudge(Judge):
    """A model judges an agent's run, with no reference: pass or fail, or from 0 to 1.

    Args:
        continuous: Ask for a score from 0 to 1, and not for a pass or a fail.
        config: An `ai_support` section to use in place of the project's.
        model: A model name to use in place of the configured one.
        llm_fn: A function, sync or async, from the prompt to the model's reply. It replaces `config`.
        cache: Reuse the model's earlier replies to identical requests.
        cache_dir: The folder for cached replies. By default the project's, and none outside a project.
        output_key: A dotted path to the part of the output to score.
        key: The metric's name, if it should differ from the evaluator's.
    """

    name = "llm_trajectory_judge"
    reads_calls = True
    prompts = (_TRAJECTORY,)
    # Declared again, so that it may be given by position.
    config: Mapping[str, Any] | None = field(default=None, repr=False, metadata=TRUSTED)
    continuous: bool = False

    def _judge(self, case: JudgedOutput) -> EvaluationResult:
        reading = read_calls(field_of(case.outputs, self.output_key, "output"))
        data = {"task": case.inputs, "steps": steps_json(reading), "final_answer": _final_answer(reading)}
        return self._grade(case, _TRAJECTORY, data, self.continuous)


def _final_answer(reading: Reading) -> Any:
    """The run's answer, where that is not simply its last step."""
    if reading.is_wrapped and reading.has_answer:
        is_last_step = reading.messages and reading.messages[-1].text == reading.content
        return None if is_last_step else reading.answer()
    record = reading.data if isinstance(reading.data, dict) else {}
    return next((less_thinking(record[key]) for key in ANSWER_KEYS if isinstance(record.get(key), str)), None)


@dataclass(eq=False)
class LLMJudge(Judge):
    """A model judges the output against your criterion, with the reference if there is one.

    Args:
        criterion: What a good output must do, in plain words.
        continuous: Ask for a score from 0 to 1, and not for a pass or a fail.
        use_reference: Show the judge the example's reference, if it has one.
        reference_key: A dotted path to the part of the reference to compare with.
        config: An `ai_support` section to use in place of the project's.
        model: A model name to use in place of the configured one.
        llm_fn: A function, sync or async, from the prompt to the model's reply. It replaces `config`.
        cache: Reuse the model's earlier replies to identical requests.
        cache_dir: The folder for cached replies. By default the project's, and none outside a project.
        output_key: A dotted path to the part of the output to score.
        key: The metric's name, if it should differ from the evaluator's.
    """

    name = "llm_judge"
    prompts = (_CRITERION,)
    criterion: str
    continuous: bool = field(default=False, kw_only=True)
    use_reference: bool = field(default=True, kw_only=True)
    reference_key: str | None = field(default=None, kw_only=True)

    def _prepare(self) -> None:
        if not self.criterion.strip():
            raise self._refuse("criterion is blank.")

    def _judge(self, case: JudgedOutput) -> EvaluationResult:
        data = {"input": case.inputs, **self._answer_to_judge(case)}
        if self.use_reference and (self.reference_key or case.reference_outputs is not None):
            data["reference"] = field_of(case.reference_outputs, self.reference_key, "reference")
        return self._grade(case, _CRITERION.format(criterion=self.criterion), data, self.continuous)
