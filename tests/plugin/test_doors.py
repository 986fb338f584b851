"""pytest, the command and `run_suite` agree on the project and its settings, and say what is wrong."""

import sys
from xml.etree import ElementTree

import pytest

from tests.quiz import Quiz
from tests.workspace import Workspace

RUN_SUITE = "import sys; from pytest_potato_eval import run_suite; sys.exit(not run_suite('quiz', {}))"
# Permissions do not bind root, so this refuses the writes as a read-only mount would.
READ_ONLY = """
import errno, os, sys

def refuse(event, args):
    writes = event == "open" and args[2] & (os.O_WRONLY | os.O_RDWR)
    makes = event == "os.mkdir" and not os.path.exists(args[0])
    if (writes or makes) and "eval_store" in str(args[0]):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS), str(args[0]))

sys.addaudithook(refuse)
"""


def test_run_suite_keeps_the_gate_settings_that_it_does_not_give(quiz):
    quiz.baseline("main")
    quiz.configure(gate={"baseline": "main", "must_pass": "category=safety"})
    for gate, wrong, code in [
        ("'min_effect': 0.02", "10-39", 1),
        ("'seed': 1", "3", 1),
        ("'must_pass': []", "3", 0),
    ]:
        script = RUN_SUITE.format(f"gate={{{gate}}}")
        assert (
            "Traceback"
            not in quiz.workspace.run(sys.executable, "-c", script, env={"WRONG": wrong}, code=code).text
        )


def test_stacked_markers_merge_their_gates(quiz):
    quiz.workspace.write(
        "test_it.py",
        """
        import pytest

        suite = pytest.mark.potato_suite
        gate = {"must_pass": "id=q001", "seed": 1}
        pytestmark = suite(dataset="quiz", evaluators=["exact_match"], gate=gate)

        @suite(gate={"seed": 2})
        class TestBot:
            @suite(gate={"min_effect": 0.02})
            def test_it(self, example):
                return "wrong"
        """,
    )
    quiz.plain_pytest(code=1)
    policy = quiz.store.experiments.list()[0].policy
    assert (policy.must_pass, policy.seed, policy.min_effect) == (("id=q001",), 2, 0.02)


def test_every_door_picks_the_same_project_of_a_monorepo(quiz, workers):
    inner = Quiz(Workspace(quiz.path / "b"))
    (inner.path / "pytest.ini").unlink()
    inner.configure(evaluators=[{"name": "exact_match", "min_mean": 0.9}])
    inner.run(WRONG="0-39", code=1)
    inner.pytest(*workers, WRONG="0-39", code=1)
    quiz.pytest("b", *workers, WRONG="0-39", code=1)
    assert (len(inner.store.experiments.list()), quiz.store.experiments.list()) == (3, [])
    quiz.pytest(*workers, WRONG="0-39")
    assert (
        "run pytest once for each" in quiz.plain_pytest("potato.yaml", "b/potato.yaml", *workers, code=4).text
    )


@pytest.mark.parametrize("has_run_before", [False, True])
def test_a_read_only_store_gets_a_remedy(quiz, has_run_before):
    if has_run_before:
        quiz.baseline()
    quiz.workspace.write("app.py", (quiz.path / "app.py").read_text() + READ_ONLY)
    quiz.workspace.write("conftest.py", "import app")
    for ran in (
        quiz.pytest(code=4),
        quiz.pytest("-n2", code=4),
        quiz.run(code=4),
        quiz.workspace.run(sys.executable, "-c", RUN_SUITE.format(""), code=1),
    ):
        assert "set POTATO_EVAL_STORE to the copy" in ran.text


def test_each_distinct_error_is_shown_once(quiz, workers):
    quiz.workspace.write(
        "app.py",
        """
        import os

        def answer(inputs, example):
            if inputs["n"] < 30:
                return os.environ["BOT_KEY" if inputs["n"] else "BOT_URL"]
            raise ValueError(f"no answer to {inputs} ({example.id})")

        def is_short(outputs):
            return True
        """,
    )
    text = quiz.pytest("--junitxml=junit.xml", *workers, code=1).stdout
    assert text.count("Traceback") == 3
    summary = text.partition("short test summary info")[2]
    assert "58 items of 29 examples: the target raised KeyError: 'BOT_KEY'" in summary
    assert "2 items of 1 example: the target raised KeyError: 'BOT_URL'" in summary
    assert "20 items of 10 examples: the target raised ValueError" in summary
    assert len(summary.splitlines()) < 10
    failures = [failure.text for failure in ElementTree.parse(quiz.path / "junit.xml").iter("failure")]
    assert sum("Traceback" in failure for failure in failures) == 80
    assert f"{len(failures)} failed" in summary


def test_a_fixtures_error_is_shown_once(quiz, workers):
    quiz.workspace.write(
        "conftest.py", "import os, pytest\n@pytest.fixture(autouse=True)\ndef key(): os.environ['BOT_KEY']"
    )
    text = quiz.pytest(*workers, code=1).stdout
    assert text.count("ERROR at setup") == 1
    assert "80 errors" in text


def test_a_suite_that_still_exists_is_not_taken_for_a_former_name(quiz):
    def write(*names):
        marker = "@pytest.mark.potato_suite(dataset='quiz', evaluators=['exact_match'])"
        tests = "".join(f"{marker}\ndef {name}(example): return '2'\n" for name in names)
        quiz.workspace.write("test_it.py", f"import pytest\n{tests}")

    quiz.baseline()
    write("test_old")
    assert "renamed?" not in quiz.plain_pytest("--potato-tag=baseline").text
    write("test_old", "test_new")
    assert "renamed?" not in quiz.plain_pytest().text
    write("test_new")
    assert "'test_old' has a baseline on this dataset" in quiz.plain_pytest().text
