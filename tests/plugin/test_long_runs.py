"""Concurrency, resuming, shards and early stopping, through pytest."""

import signal
import time

import pytest

from tests.quiz import Quiz


def wait_for_call(quiz, n):
    log, deadline = quiz.path / "calls.log", time.monotonic() + 60
    while not (log.exists() and str(n) in log.read_text().split()):
        assert time.monotonic() < deadline
        time.sleep(0.02)


def commit(quiz):
    quiz.workspace.run("git", "init", "-q")
    quiz.workspace.run("git", "add", "app.py")
    quiz.workspace.run(
        "git", "-c", "user.name=t", "-c", "user.email=t@example.org", "commit", "--allow-empty", "-qm."
    )


def test_look_ahead_is_bounded(quiz):
    quiz.pytest("-x", "--potato-concurrency", "2", RAISE="0", code=1)
    assert set(quiz.calls()) <= set(range(6))


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "kill"])
@pytest.mark.parametrize(
    "command", [("pytest", "--potato-dataset"), ("potato-eval", "run")], ids=["pytest", "run"]
)
def test_resume_calls_only_what_is_missing(quiz, how, command):
    env = {
        "HANG": "25",
        "WRONG": "0-3",
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        "PYTEST_PLUGINS": "pytest_potato_eval.plugin",
    }
    with quiz.workspace.start(*command, "quiz@prod", env=env) as process:
        wait_for_call(quiz, 25)
        process.send_signal(how)
        process.communicate()
    assert process.returncode == (2 if how == signal.SIGINT else -how)
    quiz.pytest("--potato-resume", "--potato-tag", "baseline")
    assert sorted(quiz.calls()) == list(range(25, 40))
    assert (quiz.suite["complete"], quiz.metric()["mean"], quiz.suite["tagged"]) == (True, 0.9, "baseline")
    assert not list((quiz.store.scratch("journals")).glob("*.jsonl"))


def test_resume_after_a_crashed_worker(quiz):
    quiz.pytest("-n2", "--potato-tag", "baseline", DIE="7", code=1)
    assert (quiz.report["passed"], quiz.tagged()) == (False, None)
    quiz.pytest("-n2", "--potato-resume")
    assert (quiz.calls(), quiz.suite["complete"]) == ({7: 1}, True)


def test_resume_uses_every_try_even_one_before_a_fresh_start(quiz):
    quiz.run(DIE="30", code=9)
    quiz.run(DIE="10", code=9)
    quiz.run("--resume", DIE="35", code=9)
    assert sorted(quiz.calls()) == list(range(30, 36))
    with max(quiz.store.scratch("journals").glob("*.jsonl")).open("a") as journal:
        journal.write('{"example": {"id": "q035", "inp')
    quiz.run("--resume")
    assert sorted(quiz.calls()) == list(range(35, 40))


def test_a_run_that_an_earlier_release_left_is_done_afresh(quiz):
    quiz.run(DIE="20", code=9)
    (journal,) = quiz.store.scratch("journals").glob("*.jsonl")
    journal.write_text(journal.read_text().replace('"journal format": 3', '"journal format": 2'))
    assert "an earlier release" in quiz.run("--resume").stdout
    assert len(quiz.calls()) == 40


@pytest.mark.parametrize("what", ["suite", "commit", "uncommitted work"])
def test_resume_refuses_after_a_change(quiz, what):
    commit(quiz)
    quiz.run(DIE="20", code=9)
    if what == "suite":
        quiz.configure(evaluators=["exact_match"])
    elif what == "commit":
        commit(quiz)
    else:
        with (quiz.path / "app.py").open("a") as app:
            app.write("PROMPT = 'new'\n")
    assert f"the {what} has changed" in quiz.pytest("--potato-resume", code=4).text
    assert not quiz.calls()


def test_shards_merge_into_the_verdict_of_a_whole_run(quiz):
    quiz.baseline()
    quiz.pytest(WRONG="0-11", code=1)
    whole, called = quiz.suite["metrics"], []
    for index, workers in ((1, []), (2, ["-n2"]), (3, [])):
        ran = quiz.pytest("--potato-shard", f"{index}/3", "--potato-tag", "new", *workers, WRONG="0-11")
        assert "no verdict" in ran.stdout
        assert (quiz.report["passed"], quiz.suite["metrics"], quiz.tagged("new")) == (None, [], None)
        called += quiz.calls().elements()
    assert sorted(called) == list(range(40))
    quiz.workspace.cli("experiment", "merge", "--report", "report.json", code=1)
    assert quiz.suite["metrics"] == whole


def test_an_empty_shard_is_saved_so_that_the_merge_is_whole(workspace):
    quiz = Quiz(workspace, count=1)
    for index in (1, 2):
        quiz.pytest("--potato-shard", f"{index}/2")
    assert workspace.cli("experiment", "merge", "--json").json()["suites"][0]["example_count"] == 1


def test_early_stop_spares_the_rest_of_the_suite_but_not_other_tests(workspace, workers):
    quiz = Quiz(workspace, count=300)
    workspace.write("test_plain.py", "def test_plain(): open('ran', 'w').close()")
    quiz.baseline()
    quiz.pytest("--potato-early-stop", *workers, WRONG="0-199", code=1)
    assert (quiz.metric()["verdict"], quiz.suite["stopped_early"]) == ("regressed", True)
    assert len(quiz.calls()) < 150
    assert (quiz.path / "ran").exists()
