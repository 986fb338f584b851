import json
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from tests.modelcalls.conftest import KEY


def recordings(path):
    return sorted((path / "eval_store/.local/recordings").rglob("*.json"))


@pytest.mark.parametrize("door", ["run", "pytest", "-n2"])
def test_only_what_changed_is_paid_for(paid, provider, door):
    def gate(*args, **options):
        if door == "run":
            return paid.run(*args, **options)
        args = [arg.replace("--", "--potato-") for arg in args]
        return paid.pytest(*args, *[door] * (door == "-n2"), **options)

    provider.accuracy = 0.8
    paid.configure(evaluators=["exact_match", "cost"], replay=True, repeats=2, concurrency=4)
    gate("--tag", "baseline")
    assert provider.taken() == 80
    assert paid.metric()["flaky"], "The repeats are separate draws."

    ran = gate()
    assert provider.taken() == 0
    assert [(m["delta"], m["worse"], m["better"]) for m in paid.suite["metrics"]] == [(0, 0, 0)] * 2
    assert "Replayed 80 of 80 model calls" in ran.stdout
    assert "--potato-live" in ran.stdout
    assert [spent["cost"] for spent in paid.suite["spending"]] == [0]

    gate(code=1, EDITED="10")
    assert provider.taken() == 20

    provider.accuracy, provider.version = 0, "gpt-4o-mini-2030-01-01"
    ran = gate("--live", code=1)
    assert provider.taken() == 80
    assert "answered by gpt-4o-mini-2030-01-01, but in baseline by gpt-4o-mini-2024-07-18" in ran.stdout
    stored = "".join(file.read_text() for file in recordings(paid.path))
    assert not any(text in stored for text in (KEY, "a-cookie-value", "Twice"))


def test_an_unchanged_app_shows_no_noise_against_a_baseline_with_more_repeats(run, ask, provider):
    provider.accuracy = 0.6
    settings = {"replay": True, "repeats": "auto", "max_repeats": 3, "size": 20}
    run(lambda inputs: ask(inputs["n"]), tag="baseline", **settings)
    assert provider.taken() == 60
    verdict = run(lambda inputs: ask(inputs["n"]), **settings)
    assert (provider.taken(), verdict.experiment.repeats) == (0, 1)
    assert (verdict.metrics[0].worse, verdict.metrics[0].better) == (0, 0)


def test_the_apps_own_code_still_runs(run, ask, provider):
    run(lambda inputs: ask(inputs["n"]), replay=True, tag="baseline")
    assert not run(lambda inputs: ask(inputs["n"]) + "!", replay=True)
    assert provider.taken() == 10


def test_equal_requests_in_one_trial_are_separate_draws_even_from_threads(run, ask, provider):
    def vote(inputs):
        with ThreadPoolExecutor(4) as pool:
            return sorted(pool.map(ask, [inputs["n"]] * 4))

    provider.accuracy = 0.5
    run(vote, "tokens", replay=True, concurrency=4)
    first = [trial.outputs for (trial,) in run.trials]
    assert any(len(set(votes)) > 1 for votes in first)
    run(vote, "tokens", replay=True, concurrency=4)
    assert [trial.outputs for (trial,) in run.trials] == first
    assert [trial.tokens for (trial,) in run.trials] == [4 * (110 + n) for n in range(10)]
    assert provider.taken() == 40


@pytest.mark.parametrize(
    "fault", [(500, {}), (400, {"error": {}}), (200, {"error": {"message": "upstream"}})]
)
def test_an_error_is_not_recorded(run, ask, provider, fault):
    provider.faults[3].append(fault)
    assert not run(lambda inputs: ask(inputs["n"]), replay=True)
    provider.taken()
    assert run(lambda inputs: ask(inputs["n"]), replay=True)
    assert provider.taken() == 1


def test_a_retry_after_an_outage_pays_only_for_what_failed(run, ask, provider):
    def two_steps(inputs):
        return ask(int(ask(inputs["n"])))

    provider.faults[14].append((503, {}))
    run(two_steps, replay=True, retries=1)
    assert provider.taken() == 21
    run(two_steps, replay=True, retries=1)
    assert provider.taken() == 0


def test_a_retry_after_a_bad_reply_gets_a_new_one(run, ask, provider):
    provider.accuracy = 0.5
    assert run(lambda inputs: str(int(ask(inputs["n"]))), replay=True, retries=9, size=4).metrics[0].mean == 1
    assert provider.taken() > 4


@pytest.mark.parametrize(
    "damage",
    [lambda text: "", lambda text: "[]", lambda text: text[:50], lambda text: text.replace("stop", "st")],
)
def test_a_damaged_recording_only_costs_a_call(run, ask, provider, workspace, damage):
    run(lambda inputs: ask(inputs["n"]), replay=True, tag="baseline")
    first, second, *_ = recordings(workspace.path)
    first.write_text(damage(first.read_text()))
    second.unlink()
    assert run(lambda inputs: ask(inputs["n"]), replay=True)
    assert provider.taken() == 12


@pytest.mark.parametrize(("path", "body"), [("/search", {"model": "m"}), ("/messages", {"channel": "sales"})])
def test_other_http_is_left_alone(run, provider, workspace, path, body):
    with httpx.Client(trust_env=False) as client:

        def tool(inputs):
            return client.post(provider.url + path, json={**body, "messages": [{"content": "Twice 1"}]}).text

        verdicts = [run(tool, replay=True, size=3) for _ in range(2)]
    assert (provider.taken(), recordings(workspace.path)) == (6, [])
    assert any("no model call was seen" in note for note in verdicts[1].notes)


def test_an_app_served_in_process_is_not_taken_for_a_model(run):
    answers = iter(["first", "second"])

    def app(environ, start_response):
        start_response("200 OK", [("Content-Type", "application/json")])
        return [json.dumps({"choices": [{"message": {"content": next(answers)}}]}).encode()]

    client = httpx.Client(transport=httpx.WSGITransport(app), base_url="http://app")
    for _ in range(2):
        run(
            lambda _: client.post("/chat/completions", json={"model": "m", "input": ""}).text,
            replay=True,
            size=1,
        )
    assert "second" in run.trials[0][0].outputs


def test_a_header_that_chooses_the_model_is_part_of_the_request(run, ask, provider):
    for headers, calls in [
        ({"X-Config": "a"}, 2),
        ({"X-Config": "b"}, 2),
        ({"X-Config": "b", "X-Trace": "1"}, 0),
    ]:
        run(lambda inputs, sent=headers: ask(inputs["n"], default_headers=sent), replay=True, size=2)
        assert provider.taken() == calls


@pytest.mark.parametrize("metrics", [("exact_match",), ("latency",)])
def test_a_replayed_call_counts_with_the_latency_that_it_had(run, ask, provider, metrics):
    provider.pause = 0.1
    for _ in range(2):
        run(lambda inputs: ask(inputs["n"]), *metrics, replay=True, size=3)
    assert provider.taken() == 3
    assert all(trial.latency >= 0.1 for (trial,) in run.trials)


def test_replay_does_not_hide_a_slower_app(run, ask, provider):
    provider.pause = 0.05
    run(lambda inputs: ask(inputs["n"]), "latency", replay=True, tag="baseline", concurrency=5)
    verdict = run(lambda inputs: time.sleep(1) or ask(inputs["n"]), "latency", replay=True, concurrency=10)
    assert verdict.metrics[0].verdict == "regressed"


def test_the_calls_of_a_tests_fixtures_are_counted_and_replayed(paid, provider):
    source = """
        import os, pytest
        from app import answer

        @pytest.fixture
        def reply(n):
            return [answer({"n": n}) for _ in range(int(os.environ.get("CALLS", 1)))][0]

        @pytest.mark.potato_suite(evaluators=["passed", "tokens"], replay=True, repeats=2)
        @pytest.mark.parametrize("n", range(8))
        def test_it(n, reply):
            assert reply == str(2 * n)
    """
    paid.workspace.write("test_it.py", source)
    paid.plain_pytest("--potato-tag", "baseline")
    assert (provider.taken(), paid.metric("tokens")["mean"]) == (16, 113.5)
    paid.plain_pytest(code=1, CALLS="2")
    assert (provider.taken(), paid.metric("tokens")["mean"]) == (16, 227)


def test_live_and_replayed_results_are_never_mixed(paid, provider):
    paid.configure(evaluators=["exact_match"], replay=True)
    paid.baseline()
    paid.run()
    provider.accuracy = 0
    assert "was not live" in paid.run("--live", "--retry-errors", code=4).text
    paid.run("--live", "--max-calls", "2", code=1)
    for option in ("resume", "retry-errors"):
        assert "Add --potato-live" in paid.pytest(f"--potato-{option}", code=4).text
    provider.taken()
    assert "includes their calls" in paid.run("--live", "--resume", code=1).stdout
    assert (provider.taken(), paid.metric()["mean"]) == (38, 0)


def test_calls_that_all_fail_are_not_said_to_be_unseen(run, ask, provider):
    provider.faults[0] = [(404, {"error": {"message": "no such model"}})]
    verdict = run(lambda inputs: ask(0), size=1, replay=True)
    assert not verdict.passed
    assert not any("no model call was seen" in note for note in verdict.notes)
