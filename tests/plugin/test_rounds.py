"""`repeats: auto` through pytest and the command."""

from collections import Counter

import pytest

APP = """
import os, random

def answer(inputs, repeat):
    n = inputs["n"]
    with open("calls.log", "a") as log:
        log.write(f"{n}\\n")
    if os.environ.get("DIE") == f"{n}/{repeat}":
        os._exit(9)
    if os.environ.get("INTERRUPT") == f"{n}/{repeat}":
        raise KeyboardInterrupt
    chance = float(os.environ.get("CHANCE", 0.85))
    return str(2 * n) if random.Random(f"{chance}/{n}/{repeat}").random() < chance else "no idea"

def is_short(outputs):
    return True
"""
DROPPED = {"CHANCE": "0.72"}

MARKED = """
import os, pytest, app

def log(line):
    with open("fixtures.log", "a") as file:
        file.write(line + "\\n")

@pytest.fixture(scope="module")
def server():
    log("module up")
    yield
    log("module down")

@pytest.fixture
{kind}def client(server, example, tmp_path):
    if os.environ.get("BREAK") and open("calls.log").read().count("\\n") == 45:
        raise OSError("no more connections")
    log("up")
    yield tmp_path
    log("down")

{mark}
@pytest.mark.potato_suite(dataset="quiz", evaluators=["exact_match"], repeats="auto", name="quiz")
{kind}def test_it(example, repeat, client):
    return app.answer(example.inputs, repeat)

def test_after():
    log("after")
"""

STATEFUL = """
import pytest, app

@pytest.fixture(scope="{scope}")
def history():
    return []

@pytest.mark.potato_suite(dataset="quiz", evaluators=["exact_match"], repeats={repeats}, gate={gate})
def test_it(example, {takes}):
    seen = request.getfixturevalue("history") if "request" in locals() else history
    seen.append(example.id)
    is_stale = seen.count(example.id) > 1 and example.inputs["n"] < {stateful}
    return "as I said" if is_stale else app.answer(example.inputs)
"""


@pytest.fixture
def auto(quiz):
    quiz.workspace.write("app.py", APP)
    quiz.configure(repeats="auto")
    quiz.baseline()
    assert set(quiz.calls().values()) == {6}
    return quiz


def test_the_verdict_says_how_many_rounds_it_took(auto):
    ran = auto.pytest("--potato-early-stop", code=1, **DROPPED)
    rounds = auto.suite["rounds"]
    assert (1 < rounds < 6, auto.suite["calls"]) == (True, 40 * rounds)
    assert f"{rounds} of up to 6 rounds" in ran.text
    auto.pytest("--potato-repeats", "2")
    assert auto.suite["calls"] == 80


def write_stateful(quiz, repeats, **given):
    settings = {"gate": {}, "scope": "function", "takes": "history", "stateful": 40, **given}
    quiz.workspace.write("test_it.py", STATEFUL.format(repeats=repeats, **settings))


def test_where_state_outlives_a_trial_a_round_is_compared_with_the_same_round_of_the_baseline(quiz):
    write_stateful(quiz, "'auto'", scope="module")
    quiz.plain_pytest("--potato-tag=baseline")
    assert "as if a fixture or the app kept state" in quiz.plain_pytest().stdout
    assert (quiz.metric()["delta"], quiz.calls().total()) == (0, 40)
    quiz.plain_pytest(code=1, WRONG="0-19")


@pytest.mark.parametrize("metric", ["exact_match", "f1"])
def test_state_in_the_app_is_not_blamed_on_a_fixture_that_a_baseline_shared(quiz, metric):
    def write(repeats):
        write_stateful(quiz, repeats, scope="module", takes="history, tmp_path")
        source = (quiz.path / "test_it.py").read_text().replace("exact_match", metric)
        quiz.workspace.write("test_it.py", source)

    write(6)
    quiz.plain_pytest("--potato-tag=baseline")
    write("'auto'")
    quiz.plain_pytest("--potato-tag=baseline", code=1, WRONG="0-19")
    quiz.plain_pytest("--potato-tag=baseline")
    assert quiz.metric(metric)["delta"] == 0


@pytest.mark.parametrize("given", [{}, {"gate": {"must_pass": "id=q039"}}, {"takes": "request"}])
def test_a_fixture_that_keeps_state_cannot_make_a_baseline_look_worse(quiz, workers, given):
    write_stateful(quiz, "'auto'", **given)
    quiz.plain_pytest("--potato-tag=baseline", *workers)
    assert (quiz.metric()["mean"], quiz.suite["calls"]) == (1, 240)
    quiz.plain_pytest(*workers, code=1, WRONG="0-19")
    assert quiz.metric()["verdict"] == "regressed"


@pytest.mark.parametrize("repeats", ["'auto'", 1])
def test_fixed_repeats_share_a_fixture_so_fresh_ones_are_compared_with_the_first_alone(quiz, repeats):
    write_stateful(quiz, 6, stateful=6)
    quiz.plain_pytest("--potato-tag=baseline")
    assert quiz.metric()["mean"] == pytest.approx(35 / 40)
    write_stateful(quiz, repeats, stateful=6)
    assert "only the first repeat of each example" in quiz.plain_pytest().stdout
    quiz.plain_pytest(code=1, WRONG="0-5")
    assert (quiz.metric()["baseline_mean"], quiz.metric()["verdict"]) == (1, "regressed")
    quiz.plain_pytest("--potato-baseline=none", WRONG="0-5")
    quiz.workspace.cli("experiment", "compare", "baseline", "latest", code=1)
    quiz.plain_pytest("--potato-tag=baseline")
    assert "only one gave each repeat fresh" in quiz.plain_pytest("--potato-repeats=3", code=None).stdout


@pytest.mark.parametrize("is_async", [False, True])
def test_each_round_gets_fresh_fixtures(auto, is_async):
    source = MARKED.format(kind="async " * is_async, mark="@pytest.mark.anyio" * is_async)
    auto.workspace.write("test_it.py", source + "@pytest.fixture\ndef anyio_backend(): return 'asyncio'\n")
    plugins = ["anyio.pytest_plugin", "pytest_timeout", "pytest_rerunfailures"]
    ran = auto.plain_pytest("test_it.py", "--timeout=60", code=1, plugins=plugins, **DROPPED)
    rounds, log = auto.suite["rounds"], (auto.path / "fixtures.log").read_text().splitlines()
    assert (rounds > 1, auto.metric()["verdict"], auto.suite["problems"]) == (True, "regressed", [])
    assert log == ["module up", *["up", "down"] * 40 * rounds, "after", "module down"]
    assert "1 failed" in ran.text


def test_a_fixture_that_breaks_in_a_later_round_fails_the_run(auto):
    auto.workspace.write("test_it.py", MARKED.format(kind="", mark=""))
    auto.calls()
    auto.workspace.write("conftest.py", "open('calls.log', 'a').close()")
    auto.plain_pytest("test_it.py", code=1, BREAK="1", **DROPPED)
    assert "in round 2" in auto.suite["problems"][0]
    assert "no more connections" in auto.suite["problems"][0]
    assert auto.suite["complete"] is False


@pytest.mark.parametrize(("door", "flag"), [("run", "--"), ("pytest", "--potato-")])
@pytest.mark.parametrize("tagged", [False, True])
def test_it_resumes_repeat_by_repeat(auto, door, flag, tagged):
    start, options = getattr(auto, door), [f"{flag}tag", "next"] * tagged
    start(*options, code=9, DIE="7/1", **DROPPED)
    first = auto.calls()
    start(*options, f"{flag}resume", code=1, **DROPPED)
    assert first + auto.calls() == Counter(dict.fromkeys(range(40), auto.suite["rounds"])) + Counter([7])


def test_a_run_that_is_interrupted_between_its_looks_does_not_pass(auto):
    auto.pytest(code=2, INTERRUPT="0/1", **DROPPED)
    assert (auto.suite["passed"], auto.suite["complete"]) == (False, False)
