import dataclasses
import uuid

from pytest_potato_eval.evaluators import EvaluationResult, Evaluator


@dataclasses.dataclass
class Reply:
    text: str
    id: str


def answer(inputs):
    return Reply(inputs, uuid.uuid4().hex)


def tidy(text):
    return text.strip()


def is_right(outputs, reference_outputs):
    return tidy(outputs.text) == reference_outputs


def is_within(outputs, length):
    return len(outputs.text) <= length


class StartsRight(Evaluator):
    def evaluate(self, *, outputs, reference_outputs=None, inputs=None):
        return EvaluationResult(score=float(outputs.text[0] == reference_outputs[0]))
