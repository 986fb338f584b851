"""Judges that give one verdict: on a whole run, or against the user's criterion."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pytest_potato_eval.evaluators.base import EvaluationResult
from pytest_potato_eval.evaluators.builtin import TRUSTED
from pytest_potato_eval.evaluators.calls import ToolCall
from pytest_potato_eval.evaluators.fields import ANSWER_KEYS, field_of, select
from pytest_potato_eval.evaluators.judging import Case, Judge
from pytest_potato_eval.evaluators.messages import read_steps
from pytest_potato_eval.evaluators.steps import Step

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
    """A model judges an agent's run, with no reference: pass or fail, or from 0 to 1."""

    name = "llm_trajectory_judge"
    prompts = (_TRAJECTORY,)
    # Declared again, so that it may be given by position.
    config: Mapping[str, Any] | None = field(default=None, repr=False, metadata=TRUSTED)
    continuous: bool = False

    def _judge(self, case: Case) -> EvaluationResult:
        run = field_of(case.outputs, self.output_key, "output")
        # As JSON, so that what one step says cannot pass for another step.
        data = {"task": case.inputs, "steps": [_step_json(step) for step in read_steps(run)]}
        if isinstance(run, Mapping):
            data["final_answer"] = next((run[k] for k in ANSWER_KEYS if isinstance(run.get(k), str)), None)
        return self._grade(case, _TRAJECTORY, data, self.continuous)


def _step_json(step: Step) -> dict[str, Any]:
    if isinstance(step, ToolCall):
        return {"call": step.name, "arguments": step.unparsed or step.args}
    return {"from": step.role, "content": step.content}


@dataclass(eq=False)
class LLMJudge(Judge):
    """A model judges the output against your criterion, with the reference if there is one."""

    name = "llm_judge"
    prompts = (_CRITERION,)
    criterion: str
    continuous: bool = field(default=False, kw_only=True)
    use_reference: bool = field(default=True, kw_only=True)
    reference_key: str | None = field(default=None, kw_only=True)

    def _prepare(self) -> None:
        if not self.criterion.strip():
            raise self._refuse("criterion is blank.")

    def _judge(self, case: Case) -> EvaluationResult:
        data = {"input": case.inputs, "output": self._output(case.outputs)}
        if self.use_reference and (self.reference_key or case.reference_outputs is not None):
            data["reference"] = select(case.reference_outputs, self.reference_key, "reference")
        return self._grade(case, _CRITERION.format(criterion=self.criterion), data, self.continuous)
