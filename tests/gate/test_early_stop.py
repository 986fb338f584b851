import pytest

from pytest_potato_eval.pipeline.baselines import compare


@pytest.mark.parametrize("concurrency", [1, 4])
def test_a_clear_drop_stops_the_run_and_fails_it(lab, concurrency):
    lab.baseline([1] * 400)
    verdict = lab.run([0] * 200 + [1] * 200, early_stop=True, concurrency=concurrency, tag="new")
    experiment = verdict.experiment
    assert (verdict.passed, verdict.tagged, experiment.complete, experiment.stopped_early) == (
        False,
        None,
        False,
        True,
    )
    assert experiment.example_count < 100
    assert (verdict.metrics[0].verdict, verdict.metrics[0].badge) == (
        "regressed",
        "regressed (stopped early)",
    )
    assert compare(lab.store, experiment).metrics == verdict.metrics


@pytest.mark.parametrize(("old", "new"), [(0, 1), (1, 0)], ids=["higher is better", "lower is better"])
def test_it_never_stops_to_pass(lab, old, new):
    metric = {"higher_is_better": new > old}
    lab.baseline([old] * 400, metric)
    verdict = lab.run([new] * 400, metric, early_stop=True)
    assert (verdict.passed, verdict.experiment.example_count) == (True, 400)


def test_the_order_is_random_so_a_bad_stretch_at_the_start_does_not_stop_it(lab):
    lab.baseline([1] * 40 + [0] * 40 + [1] * 320)
    assert lab.run([0] * 40 + [1] * 360, early_stop=True)


def test_unbounded_scores_run_to_the_end(lab):
    lab.baseline([50] * 100)
    verdict = lab.run([10] * 100, early_stop=True)
    assert (verdict.passed, verdict.experiment.complete) == (False, True)


def test_a_stopped_run_does_not_pass_against_another_baseline(lab):
    lab.baseline([1] * 400)
    stopped = lab.run([0] * 400, early_stop=True).experiment
    assert not compare(lab.store, stopped, [])
