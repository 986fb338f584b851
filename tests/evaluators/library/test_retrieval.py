import random

import pytest

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.evaluators import build_evaluator

MEASURES = {
    "recall_5": ("recall_at_k", 5),
    "P_5": ("precision_at_k", 5),
    "recip_rank": ("mrr", None),
    "map": ("average_precision", None),
    "map_cut_5": ("average_precision", 5),
    "ndcg": ("ndcg", None),
    "ndcg_cut_5": ("ndcg", 5),
}


def score(name, outputs, reference, **params):
    return build_evaluator(name, params).evaluate(outputs=outputs, reference_outputs=reference).score


def test_they_agree_with_trec_eval():
    pytrec_eval = pytest.importorskip("pytrec_eval")
    rng, ids = random.Random(0), list("abcdefghijklmno")
    grades = {str(n): {d: rng.randint(0, 3) for d in rng.sample(ids, rng.randint(1, 12))} for n in range(200)}
    ranked = {query: rng.sample(ids, rng.randint(1, 12)) for query in grades}
    run = {query: {d: -float(rank) for rank, d in enumerate(ranked[query])} for query in grades}
    theirs = pytrec_eval.RelevanceEvaluator(grades, set(MEASURES)).evaluate(run)
    for query in grades:
        ours = {m: score(name, ranked[query], grades[query], k=k) for m, (name, k) in MEASURES.items()}
        assert ours == pytest.approx(theirs[query])


@pytest.mark.parametrize(
    ("outputs", "reference", "expected"),
    [
        ([1, 7], ["7"], 0.5),
        ([7, 7, 7], {"relevant": [7, 8]}, 0.5),
        ([1, 1, 1, 7], [7], 0.25),
        ({"answer": "x", "documents": [{"id": 1}, {"id": None, "metadata": {"id": 7}}]}, [7], 0.5),
        ([("a", 0.9), ("b", 0.1)], {"a": -1, "b": 1}, 0.5),
        ([], [7], 0),
        ([7], [], None),
    ],
)
def test_shapes(outputs, reference, expected):
    assert score("average_precision", outputs, reference) == expected


@pytest.mark.parametrize("source", ["1", "NodeRelationship.SOURCE"])
def test_stored_chunks_of_one_document_count_once(source):
    chunks = [{"node": {"id_": n, "relationships": {source: {"node_id": d}}}} for n, d in enumerate("abb")]
    assert score("recall_at_k", chunks, ["b", "c"], k=3, id_key="ref_doc_id") == 0.5
    assert score("precision_at_k", chunks, ["b"], k=3, id_key="ref_doc_id") == 1 / 3


@pytest.mark.parametrize(
    ("outputs", "reference", "message"),
    [
        ({"a", "b"}, ["a"], "no order"),
        ("a", ["a"], "ranked list"),
        ({"documents": ["a"], "context": ["b"]}, ["a"], "output_key"),
        ([{"id": "a", "metadata": {"id": "b"}}], ["a"], "different ids in id and metadata.id"),
        ([{"text": "a", "metadata": {"url": "b"}}], ["a"], "has no id.* fields: metadata.url, text"),
        ([0.5], ["a"], "text or a whole number"),
        (["a"], "a, b", "list of ids"),
        ([7], {"doc_id": 7}, "list of ids"),
    ],
)
def test_nothing_is_guessed(outputs, reference, message):
    with pytest.raises(PotatoEvalError, match=message):
        score("mrr", outputs, reference)


@pytest.mark.parametrize("params", [{}, {"k": 0}, {"k": None}])
def test_k_is_checked(params):
    with pytest.raises(PotatoEvalError, match=r"\bk\b"):
        build_evaluator("recall_at_k", params)
