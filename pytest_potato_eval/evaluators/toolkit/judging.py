"""What the evaluators that call a model share: finding the model, asking it, and counting the cost."""

from __future__ import annotations

import abc
import copy
import dataclasses
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from pytest_potato_eval.errors import PotatoEvalError, UnscorableError
from pytest_potato_eval.evaluators.base import EvaluationResult, Evaluator
from pytest_potato_eval.evaluators.functions import wait_for
from pytest_potato_eval.evaluators.reach import reach_of
from pytest_potato_eval.evaluators.toolkit.answers import ReadsOutput
from pytest_potato_eval.evaluators.toolkit.builtin import TRUSTED, Builtin
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.llm import ModelSettings
from pytest_potato_eval.llm.client import Check, ModelClient
from pytest_potato_eval.llm.prompts import object_schema
from pytest_potato_eval.llm.replies import ClientUsage
from pytest_potato_eval.outputs.calls import ToolCall
from pytest_potato_eval.outputs.reading import NoAnswerError, Reading, less_thinking, read, read_json
from pytest_potato_eval.outputs.streams import drain

TEXT = {"type": "string"}
FLAG = {"type": "boolean"}
_THINKING_FIELDS = ("reasoning_content", "thinking", "thinking_blocks")


@dataclass(eq=False, kw_only=True)
class UsesModel(Builtin):
    """An evaluator whose model is its own `config`, or else the project's `ai_support`."""

    asks_a_model = True
    config: Mapping[str, Any] | None = field(default=None, repr=False, metadata=TRUSTED)
    model: str | None = field(default=None, repr=False, metadata=TRUSTED)
    cache_dir: str | os.PathLike[str] | None = field(default=None, repr=False, metadata=TRUSTED)
    cache: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._project = ModelSettings()
        self._connection: Any = None

    def with_models(self, models: ModelSettings) -> Evaluator:
        bound = copy.copy(self)
        bound._project, bound._connection = models, None
        bound._connected()
        return bound

    def _connected(self) -> Any:
        if self._connection is None:
            ai_support = self._project.ai_support if self.config is None else self.config
            folder = Path(self.cache_dir) if self.cache_dir else self._project.cache_dir
            try:
                self._connection = self._connect(
                    ModelSettings(ai_support=ai_support, cache_dir=folder if self.cache else None)
                )
            except PotatoEvalError as error:
                error.args = (f"{self.key}: {error}",)
                raise
        return self._connection

    @abc.abstractmethod
    def _connect(self, models: ModelSettings) -> Any:
        """Build the client or embedder. This checks the configuration and sends no request."""

    def settings(self) -> dict[str, Any]:
        settings = super().settings()
        del settings["params"]["cache"]
        return settings


@dataclass(frozen=True)
class JudgedOutput:
    """The one output that is being judged, and the tokens spent on it so far."""

    outputs: Any
    reference_outputs: Any
    inputs: Any
    metadata: Mapping[str, Any]
    repeat: int
    spent: list[ClientUsage] = field(default_factory=list)


@dataclass(eq=False, kw_only=True)
class Judge(UsesModel, ReadsOutput):
    """An evaluator that asks a language model."""

    prompts: ClassVar[tuple[str, ...]]  # Every instruction that it may send, since they affect scores.
    llm_fn: Callable[[str], Any] | None = field(default=None, repr=False, metadata=TRUSTED)

    def _connect(self, models: ModelSettings) -> ModelClient:
        if (function := self.llm_fn) is None:
            return ModelClient.connect(models, model=self.model)
        if self.config is not None:
            raise PotatoEvalError("give config or llm_fn, not both.")
        reach = reach_of(function)
        identity = [reach.code, reach.values, self.model]

        def ask(prompt: str) -> Any:
            reply = wait_for(drain(function(prompt)))
            reading = read(reply)
            if not reading.is_wrapped and isinstance(getattr(reply, "content", None), str):
                return reply.content
            # Thinking tags stay in, since the reader of verdicts must see where they are cut off.
            return "" if reading.absence else reading.answer(with_thinking=True)

        return ModelClient.of_function(ask, identity, models.cache_dir)

    def settings(self) -> dict[str, Any]:
        model = self._connected().settings
        if self.llm_fn is not None:  # Its code and values are in the fingerprint.
            model = {**model, "function": self.model}
        return {**super().settings(), "model": model, "prompts": digest(self.prompts)}

    def evaluate(
        self,
        *,
        outputs: Any,
        reference_outputs: Any = None,
        inputs: Any = None,
        example: Any = None,
        repeat: int = 0,
    ) -> EvaluationResult:
        """Ask the model to score one output. The tokens used are in the result's `metadata["usage"]`.

        Args:
            outputs: What the target returned.
            reference_outputs: The example's expected answer, if it has one.
            inputs: What the target was called with.
            example: The whole example. Some judges read its metadata.
            repeat: The number of the trial. Each number has its own cached replies.
        """
        metadata = getattr(example, "metadata", None) or {}
        case = JudgedOutput(outputs, reference_outputs, inputs, metadata, repeat)
        try:
            result = self._judge(case)
        except NoAnswerError as absence:
            result = self._verdict(False, str(absence))
        usage = dataclasses.asdict(sum(case.spent, ClientUsage()))
        return dataclasses.replace(result, metadata={**result.metadata, "usage": usage})

    @abc.abstractmethod
    def _judge(self, case: JudgedOutput) -> EvaluationResult: ...

    def _answer_to_judge(self, case: JudgedOutput) -> dict[str, Any]:
        """What a judge of the answer sees of the output: the answer, and what was said to the user before."""
        reading = self._output(case.outputs)
        if reading.fields.keys() > {"messages"} and reading.doubt:  # It has both, so the judge sees both.
            return {"output": work_of(reading.data)}
        if self.output_key and len(reading.messages) > 1:  # The user has asked for the transcript.
            return {"output": work_of(reading.data)}
        return {"earlier_replies": reading.turns() or None, "output": work_of(reading.answer())}

    def _ask(
        self,
        case: JudgedOutput,
        instructions: str,
        data: Mapping[str, Any],
        properties: Mapping[str, Any],
        check: Check | None = None,
    ) -> dict[str, Any]:
        """The model's answer, which has these properties. Data that is None is left out."""
        client: ModelClient = self._connected()
        shown = {name: value for name, value in data.items() if value is not None}
        answer = client.ask_json(
            instructions, shown, object_schema(properties), repeat=case.repeat, check=check
        )
        case.spent.append(answer.usage)
        return answer.value

    def _grade(
        self, case: JudgedOutput, instructions: str, data: Mapping[str, Any], continuous: bool
    ) -> EvaluationResult:
        """A pass or a fail, or a score from 0 to 1. The reasons come first, to lead to the verdict."""
        if continuous:
            rule = {"type": "number", "minimum": 0, "maximum": 1, "description": "0 is worst and 1 is best"}
            answer = self._ask(case, instructions, data, {"reasoning": TEXT, "score": rule})
            return EvaluationResult(self.key, float(answer["score"]), answer["score"], answer["reasoning"])
        answer = self._ask(case, instructions, data, {"reasoning": TEXT, "pass": FLAG})
        return self._verdict(answer["pass"], answer["reasoning"])


def work_of(data: Any) -> Any:
    """Prepare an output for a judge: remove thinking, and turn an agent's run into its steps and answer."""
    reading = read_json(data)
    if reading.is_wrapped and not (reading.doubt and reading.fields):
        answer = None if reading.absence else work_of(reading.answer())
        try:
            steps = steps_json(reading)
        except UnscorableError:
            steps = [{"from": m.role, "content": less_thinking(m.text)} for m in reading.messages]
        is_only_reply = all(step.get("from") == "assistant" for step in steps)
        return answer if is_only_reply else {"steps": steps, "final_answer": answer}
    if isinstance(data, dict):
        return {name: work_of(item) for name, item in data.items() if name not in _THINKING_FIELDS}
    return list(map(work_of, data)) if isinstance(data, list) else less_thinking(data)


def steps_json(reading: Reading) -> list[dict[str, Any]]:
    """A run's steps as JSON, so that text inside one step cannot pose as another step."""
    return [
        {"call": step.name, "arguments": step.unparsed or step.args}
        if isinstance(step, ToolCall)
        else {"from": step.role, "content": step.content}
        for step in reading.steps()
    ]
