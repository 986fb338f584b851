"""Other libraries' real evaluators and documents, with no model or network."""

import threading
import time

import autoevals
import pytest
from deepeval.metrics import BaseMetric, ExactMatchMetric
from langchain_core.documents import Document
from langchain_core.language_models import FakeListChatModel
from langchain_core.runnables import RunnableLambda
from llama_index.core.base.response.schema import Response
from llama_index.core.schema import NodeRelationship, NodeWithScore, RelatedNodeInfo, TextNode
from openevals.exact import exact_match
from openevals.llm import create_llm_as_judge
from pydantic_evals import evaluators as pydantic_evals
from ragas.metrics import collections as ragas
from ragas.metrics import numeric_metric
from ragas.metrics._string import ExactMatch as OlderExactMatch
from ragas.metrics.result import MetricResult

from pytest_potato_eval import Store, run_suite
from pytest_potato_eval.evaluators import MRR
from pytest_potato_eval.evaluators.registry import as_evaluator
from pytest_potato_eval.jsonvalues import to_json_value
from pytest_potato_eval.outputs.objects import snapshot


class Toxic(BaseMetric):
    """Lower is better, and it keeps its findings on itself while other calls run."""

    def __init__(self, threshold=0.3, connection=None):
        self.threshold, self.connection, self.verdicts = threshold, connection, []

    def measure(self, test_case):
        self.verdicts[:] = [test_case.actual_output != test_case.expected_output]
        time.sleep(0.05)
        self.score, self.reason = 0.4 * self.verdicts[0], f"said {test_case.actual_output}"

    async def a_measure(self, test_case):
        raise NotImplementedError

    def is_successful(self):
        return self.score <= self.threshold


class Judge(FakeListChatModel):
    def with_structured_output(self, schema, **options):
        return RunnableLambda(lambda asked: {"score": "Bern" not in str(asked), "reasoning": "said Bern"})


def openevals_judge(prompt="Is {outputs} the same as {reference_outputs}?"):
    return create_llm_as_judge(prompt=prompt, judge=Judge(responses=[""]))


@numeric_metric(name="same", allowed_values=(0, 1))
def ragas_function(response, reference):
    return MetricResult(value=float(response == reference), reason=f"said {response}")


def autoevals_function(output, expected):
    return autoevals.Score("same", float(output == expected), {"rationale": f"said {output}"})


@pytest.fixture
def scores(workspace):
    """A function that gives the scores of a right and a wrong answer, which are scored at the same time."""

    def run(evaluator):
        rows = [{"id": city, "inputs": city, "reference_outputs": "Oslo"} for city in ("Oslo", "Bern")]
        workspace.write_jsonl("cities.jsonl", rows)
        settings = {"dataset": "cities.jsonl", "evaluators": [as_evaluator(evaluator)], "concurrency": 2}
        run_suite("cities", root=workspace.path, target=lambda inputs: inputs, **settings)
        experiments = Store(workspace.path / "eval_store").experiments
        found = {r.example.id: r.trials[0].scores[0] for r in experiments.results(experiments.list()[0].id)}
        return found["Oslo"], found["Bern"]

    return run


@pytest.mark.parametrize(
    ("evaluator", "reason"),
    [
        (exact_match, ""),
        (openevals_judge(), "said Bern"),
        (autoevals.Levenshtein, ""),
        (autoevals_function, "said Bern"),
        (ragas.ExactMatch(), ""),
        (OlderExactMatch(), ""),
        (ragas_function, "said Bern"),
        (pydantic_evals.EqualsExpected(), ""),
        (pydantic_evals.Contains("Oslo"), "does not contain"),
        (ExactMatchMetric(), "are different"),
        (Toxic(), "scored 0.4 with the threshold 0.3. said Bern"),
        (Toxic(connection=threading.Lock()), "said Bern"),
    ],
)
def test_scores_and_reasons(scores, evaluator, reason):
    right, wrong = scores(evaluator)
    assert (right.error, right.score, wrong.score) == (None, 1, 0)
    assert reason in wrong.comment


@pytest.mark.parametrize(
    ("evaluator", "message"),
    [
        (pydantic_evals.MaxDuration(5), "no duration"),
        (ExactMatchMetric(threshold=None), "Give it a threshold"),
        (lambda output: MetricResult("fail"), "returned a str"),
        (lambda output: MetricResult(None, "it crashed"), "it crashed"),
    ],
)
def test_what_has_no_score_is_an_error(scores, evaluator, message):
    assert message in scores(evaluator)[0].error.message


@pytest.mark.parametrize(
    "make",
    [
        lambda n: ExactMatchMetric(threshold=n),
        lambda n: pydantic_evals.Equals(n),
        lambda n: ragas.ExactMatch(name=str(n)),
        lambda n: autoevals.LLMClassifier("judge", f"Is {{{{output}}}} {n}?", {"Y": 1, "N": 0}),
        lambda n: openevals_judge(f"Is {{outputs}} {n}?"),
    ],
)
def test_an_edited_setting_is_noticed(make):
    first, same, edited = (as_evaluator(make(n)).settings() for n in (1, 1, 0.5))
    assert first == same != edited


def test_retrieved_documents():
    documents = [Document("text", id=name, metadata={"source": name}) for name in "ab"]
    nodes = [NodeWithScore(node=TextNode(id_=name, metadata={"source": name}), score=0.5) for name in "ab"]
    for outputs in (documents, [(d, 0.5) for d in documents], nodes, Response("answer", nodes)):
        for evaluator in (MRR(), MRR(id_key="metadata.source")):
            assert evaluator.evaluate(outputs=outputs, reference_outputs=["b"]).score == 0.5


def test_the_document_that_a_llama_index_chunk_came_from():
    sources = [{NodeRelationship.SOURCE: RelatedNodeInfo(node_id=name)} for name in "ab"]
    nodes = [NodeWithScore(node=TextNode(relationships=source), score=0.5) for source in sources]
    for live in (nodes, [node.node for node in nodes], Response("answer", nodes)):
        for outputs in (
            live,
            snapshot(live),
            to_json_value(live),
        ):  # The last is how the first release stored.
            assert MRR(id_key="ref_doc_id").evaluate(outputs=outputs, reference_outputs=["b"]).score == 0.5
