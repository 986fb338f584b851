"""Metrics that are a figure of the whole run agree with their libraries, and gate like any other."""

import random
import statistics

import numpy as np
import pytest
import sacrebleu
from sklearn import metrics as sklearn

from pytest_potato_eval import PotatoEvalError, Store, TargetResult, run_suite
from pytest_potato_eval.pipeline.baselines import compare
from pytest_potato_eval.reports.html.report import render_html
from pytest_potato_eval.stats.draws import Draws
from pytest_potato_eval.stats.whole_run import OfSums, Percentile


class Suite:
    def __init__(self, path, references):
        self.path, self.store = path, Store(path / "eval_store")
        self.store.create_dataset("s")
        rows = [
            {"id": f"e{n:03}", "inputs": n, "reference_outputs": r, "metadata": {"pair": n // 2}}
            for n, r in enumerate(references)
        ]
        self.store.add_examples("s", rows)

    def run(self, outputs, *evaluators, **settings):
        def target(inputs, repeat):
            output = outputs[inputs][repeat] if isinstance(outputs[inputs], tuple) else outputs[inputs]
            if isinstance(output, Exception):
                raise output
            return output

        return run_suite("s", root=self.path, target=target, evaluators=list(evaluators), **settings)


@pytest.mark.parametrize("label", [None, "b"])
@pytest.mark.parametrize("classes", ["abc", "abcdefghijklmnopqrstuvwxyz"])
def test_labels_agree_with_scikit_learn(tmp_path, label, classes):
    rng = random.Random(0)
    truth = rng.choices(classes, k=120)
    before, now = (
        [t if rng.random() < p else rng.choice([*classes, "?", "??"]) for t in truth] for p in (0.9, 0.4)
    )
    names = ("f1", "precision", "recall")
    suite, evaluators = Suite(tmp_path, truth), [{"name": name, "params": {"label": label}} for name in names]
    suite.run(before, *evaluators, tag="baseline")
    verdict = suite.run(now, *evaluators)
    for name, metric in zip(names, (m for m in verdict.metrics if not m.slice), strict=True):
        score = getattr(sklearn, f"{name}_score")
        wanted = [
            score(truth, p, labels=label and [label], average="macro", zero_division=0) for p in (before, now)
        ]
        assert [metric.baseline_mean, metric.mean] == pytest.approx(wanted)
        assert metric.delta == pytest.approx(wanted[1] - wanted[0])
        assert verdict.experiment.aggregates[name].mean == pytest.approx(wanted[1])
        assert label or metric.verdict == "regressed"


@pytest.mark.parametrize("kept", [0.9, 0.3, 0.05])
def test_bleu_and_chrf_agree_with_sacrebleu(tmp_path, kept):
    rng, words = (
        random.Random(0),
        ["the", "a", "cat", "dog", "sat", "ran", "on", "under", "mat", "tree", ",", ".", "quickly", "é"],
    )
    references = [[" ".join(rng.choices(words, k=rng.randint(2, 12))) for _ in range(30)] for _ in range(2)]
    outputs = [" ".join(w for w in text.split() if rng.random() < kept) for text in references[0]]
    suite = Suite(tmp_path, [{"any_of": list(pair)} for pair in zip(*references, strict=True)])
    suite.run(references[0], "bleu", "chrf", tag="baseline")
    bleu, chrf = suite.run(outputs, "bleu", "chrf").metrics
    assert bleu.mean == pytest.approx(sacrebleu.corpus_bleu(outputs, references).score / 100)
    assert chrf.mean == pytest.approx(sacrebleu.corpus_chrf(outputs, references).score / 100)
    assert (bleu.baseline_mean, bleu.verdict, chrf.verdict) == (1, "regressed", "regressed")


@pytest.mark.parametrize(
    ("aggregate", "figure"),
    [
        ("median", np.median),
        ("p95", lambda v: np.percentile(v, 95)),
        ("statistics:geometric_mean", statistics.geometric_mean),
    ],
)
def test_an_aggregate_agrees_with_numpy(tmp_path, aggregate, figure):
    tokens = np.random.default_rng(0).uniform(10, 100, 30)
    suite, metric = Suite(tmp_path, ["a"] * 30), {"name": "tokens", "aggregate": aggregate}
    suite.run([TargetResult("a", tokens=t) for t in tokens], metric, tag="baseline")
    (found,) = suite.run([TargetResult("a", tokens=2 * t) for t in tokens], metric).metrics
    assert (found.baseline_mean, found.mean) == pytest.approx((figure(tokens), figure(2 * tokens)))
    assert found.verdict == "regressed"


@pytest.mark.parametrize(("size", "per_unit"), [(7, 1), (200, 1), (3000, 1), (3000, 10)])
def test_each_resample_has_its_own_statistic(size, per_unit):
    data = np.random.default_rng(0).normal(size=size)
    draws = Draws(np.arange(size) // per_unit, (0, 0))
    resamples = [np.repeat(data, row) for row in draws.counts(np.arange(size), 90)]
    for share in (0.5, 0.95, 1):
        assert Percentile(share).resampled(data, draws)[:90] == pytest.approx(
            [np.quantile(r, share) for r in resamples]
        )
    for width in (1, 50):
        sums = OfSums(lambda s: s[:, -1]).resampled(np.tile(data[:, None], width), draws)
        assert sums[:90] == pytest.approx([r.sum() for r in resamples])


TRUTH = ["fraud"] * 5 + ["ok"] * 95
FOUND = ["fraud"] * 8 + ["ok"] * 92
F1 = {"name": "f1", "params": {"label": "fraud"}}


@pytest.mark.parametrize(
    "settings", [{}, {"repeats": 2}, {"repeats": "auto"}, {"gate": {"slice_by": "reference"}}]
)
def test_a_classifier_that_stops_finding_fraud_fails(tmp_path, settings):
    suite = Suite(tmp_path, TRUTH)
    suite.run(FOUND, F1, "exact_match", tag="baseline", **settings)
    assert suite.run(FOUND, F1, "exact_match", **settings)
    verdict = suite.run(["ok"] * 100, F1, "exact_match", **settings)
    f1 = verdict.metrics[0]
    assert (f1.baseline_mean, f1.mean, f1.verdict) == (pytest.approx(10 / 13), 0, "regressed")
    assert compare(suite.store, verdict.experiment).metrics == verdict.metrics
    if "gate" in settings:
        assert {metric.slice for metric in verdict.metrics} == {None, "reference=fraud", "reference=ok"}


@pytest.mark.parametrize("gate", [{}, {"correction": "holm"}])
def test_stray_predictions_do_not_hide_the_loss_of_a_label(tmp_path, gate):
    suite, before = Suite(tmp_path, TRUTH), [*FOUND[:98], "unsure", "maybe"]
    suite.run(before, "f1", tag="baseline")
    assert suite.run(before, "f1", gate=gate)
    verdict = suite.run(["ok"] * 100, "f1", gate=gate)
    whole, known = verdict.metrics
    assert (whole.delta > 0, known.verdict, verdict.passed) == (True, "regressed", False)
    wanted = sklearn.f1_score(TRUTH, before, labels=["fraud", "ok"], average="macro")
    assert (known.slice, known.baseline_mean) == ("reference labels only", pytest.approx(wanted))


@pytest.mark.parametrize(
    "metric",
    [
        *({"name": name, "params": {"label": "fraud"}} for name in ("recall", "precision", "f1")),
        "f1",
        {"name": "exact_match", "aggregate": "p5"},
    ],
)
@pytest.mark.parametrize("copies", [1, 8])
def test_only_examples_that_can_move_a_figure_rule_out_a_drop(tmp_path, metric, copies):
    suite = Suite(tmp_path, TRUTH * copies)
    suite.run(TRUTH * copies, metric, tag="baseline")
    (found,) = suite.run(TRUTH * copies, metric, gate={"rule_out": 0.1}).metrics
    assert found.verdict == ("inconclusive" if copies == 1 else "no_change")


def test_a_weak_run_says_so_without_a_figure(tmp_path):
    suite, recall = Suite(tmp_path, TRUTH), {"name": "recall", "params": {"label": "fraud"}}
    metrics = [F1, recall, {"name": "exact_match", "aggregate": "median"}]
    suite.run(FOUND, *metrics, tag="baseline")
    worse = ["ok"] * 3 + FOUND[3:]
    for outputs, metric in ((FOUND, F1), (["ok", *FOUND[1:]], F1), (worse, metrics[2])):
        verdict = suite.run(outputs, metric)
        assert verdict.metrics[0].detectable_drop is None
        assert "could only have caught a large drop" in verdict.notes[-1]
    assert "looks worse by 0.6" in suite.run(worse, recall, gate={"rule_out": 0.1}).metrics[0].failures[-1]


def test_a_strong_run_has_a_figure_and_no_advice(tmp_path):
    suite = Suite(tmp_path, ["fraud", "ok"] * 100)
    suite.run(["fraud", "ok"] * 100, F1, tag="baseline")
    verdict = suite.run(["fraud", "ok"] * 100, F1)
    assert (0.04 < verdict.metrics[0].detectable_drop < 0.08, verdict.notes) == (True, ())


def test_only_recall_is_sliced_by_reference(tmp_path):
    verdict = Suite(tmp_path, TRUTH).run(FOUND, "f1", "recall", gate={"slice_by": "reference"})
    sliced = {metric.label: metric.mean for metric in verdict.metrics if metric.slice}
    assert sliced == {"recall [reference=fraud]": 1, "recall [reference=ok]": pytest.approx(92 / 95)}
    assert any("f1 is not sliced by reference" in note for note in verdict.notes)


@pytest.mark.parametrize("gate", [{}, {"max_error_rate": 0.1}])
def test_a_label_whose_examples_all_erred_fails_for_that_reason(tmp_path, gate):
    suite = Suite(tmp_path, TRUTH)
    suite.run(FOUND, F1, tag="baseline")
    verdict = suite.run([KeyError()] * 5 + FOUND[5:], F1, gate=gate)
    assert "none of the examples with the reference 'fraud' got a score" in verdict.metrics[0].failures
    assert not any("cannot drop" in note for note in verdict.notes)


@pytest.mark.parametrize("right", [0, 1], ids=["on the run", "on a resample"])
@pytest.mark.parametrize("body", ["1 / sum(v)", "sum(v) or float('nan')"])
def test_an_aggregate_that_gives_no_number_fails_only_its_metric(tmp_path, right, body):
    module = f"figure_{right}_{len(body)}"
    (tmp_path / f"{module}.py").write_text(f"def of(v):\n    return {body}\n")
    suite = Suite(tmp_path, ["a"] * 20)
    metrics = {"name": "exact_match", "key": "own", "aggregate": f"{module}:of"}, "exact_match"
    suite.run(["a"] * 20, *metrics, tag="baseline")
    verdict = suite.run(["a"] * right + ["b"] * (20 - right), *metrics)
    own, other = verdict.metrics
    assert ([failure.rule for failure in own.failures], other.verdict) == (["aggregate"], "regressed")
    assert len(list(suite.store.experiments.results(verdict.experiment.id))) == 20


def test_a_reference_that_every_example_shares_is_no_hint(tmp_path):
    suite = Suite(tmp_path, ["the same. For all"] * 20)
    suite.run(["the same. For all"] * 20, "exact_match", tag="baseline")
    (metric,) = suite.run([*["the same. For all"] * 12, *"abcdefgh"], "exact_match").metrics
    assert metric.verdict == "regressed"
    assert not any("comment" in hint for hint in metric.hints)


def test_free_text_predictions_share_one_column(tmp_path):
    suite, outputs = Suite(tmp_path, TRUTH), [*FOUND[:8], "?", "?", *(f"I think {n}" for n in range(90))]
    for repeats in (1, 2):
        verdict = suite.run(outputs, F1, repeats=repeats)
        assert verdict.metrics[0].confusion.labels == ("fraud", "ok", "?", "(other)")
        assert ("counting each repeat" in render_html([verdict], suite.store)) is (repeats > 1)


def test_the_confusion_matrix_is_shown_before_and_now(tmp_path):
    suite = Suite(tmp_path, TRUTH)
    suite.run(FOUND, F1, "recall", tag="baseline")
    verdict = suite.run(["<b>"] + ["ok"] * 99, F1, "recall")
    confusion = verdict.metrics[0].confusion
    assert confusion.labels == ("fraud", "ok", "<b>")
    assert (confusion.before[:2], confusion.now[:2]) == (((5, 0, 0), (3, 92, 0)), ((0, 4, 1), (0, 95, 0)))
    page = render_html([verdict], suite.store)
    assert (page.count("Confusion matrix"), page.count('class="confusion"'), "<b>" in page) == (1, 2, False)


def test_bounds_clusters_errors_and_missing_answers(tmp_path):
    suite = Suite(tmp_path, TRUTH)
    assert "f1 0.7692 is under min_mean" in suite.run(FOUND, {**F1, "min_mean": 0.9}).metrics[0].failures[0]
    suite.run(FOUND, F1, tag="baseline")
    (f1,) = suite.run(["ok"] * 100, F1, gate={"cluster_by": "pair"}).metrics
    assert f1.verdict == "inconclusive"  # Only three pairs hold fraud.
    for lost in (KeyError(), [{"role": "user", "content": "fraud"}]):
        (f1,) = suite.run([lost] * 5 + FOUND[5:], F1, gate={"max_error_rate": 0.1}).metrics
        assert (f1.mean, f1.verdict) == (0, "regressed")


def test_a_label_that_no_reference_has_fails(tmp_path):
    (f1,) = Suite(tmp_path, TRUTH).run(FOUND, {"name": "f1", "params": {"label": "Fraud"}}).metrics
    assert "Did you mean 'fraud'" in f1.failures[0]


@pytest.mark.parametrize(
    "metric", [{"name": "latency", "aggregate": "95"}, {"name": "f1", "aggregate": "p50"}]
)
def test_an_aggregate_that_means_nothing_is_refused(tmp_path, metric):
    with pytest.raises(PotatoEvalError, match="aggregate"):
        Suite(tmp_path, TRUTH).run(FOUND, metric)


def test_through_workers_shards_and_a_later_comparison(quiz):
    quiz.workspace.write("figures.py", "def share(scores):\n    return sum(scores) / len(scores)\n")
    quiz.configure(evaluators=[{"name": "exact_match", "aggregate": "figures:share"}, "f1"])
    quiz.baseline()
    quiz.pytest("-n2", code=1, WRONG="0-19")
    expected = [(metric["mean"], metric["verdict"]) for metric in quiz.suite["metrics"]]
    assert expected == [(0.5, "regressed"), (pytest.approx(20 / 41), "regressed"), (0.5, "regressed")]
    for shard in ("1/2", "2/2"):
        quiz.run("--shard", shard, WRONG="0-19")
    for command in (["merge"], ["compare", "baseline", "latest"]):
        (suite,) = quiz.workspace.cli("experiment", *command, "--json", code=1).json()["suites"]
        assert [(metric["mean"], metric["verdict"]) for metric in suite["metrics"]] == expected


def test_a_stored_experiment_cannot_name_code_outside_the_project(quiz):
    quiz.configure(evaluators=[{"name": "exact_match", "aggregate": "math:fsum"}])
    quiz.baseline()
    quiz.run()
    assert "not imported" in quiz.workspace.cli("experiment", "compare", "baseline", "latest", code=4).text
