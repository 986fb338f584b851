"""Beside other plugins: the same scores and verdict, and no example counted twice."""

import pytest

from tests.quiz import Quiz
from tests.workspace import Workspace

# Every installed plugin loads: asyncio, anyio, cov, randomly, rerunfailures, timeout and xdist.
INSTALLED = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "", "PYTEST_PLUGINS": ""}
TOGETHER = [
    *("--cov=app", "--reruns=2", "--timeout=120", "--randomly-seed=1", "-W", "error"),
    *(
        "-o",
        "asyncio_default_fixture_loop_scope=function",
        "-p",
        "no:langsmith_plugin",
        "-p",
        "no:hypothesispytest",
    ),
]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    quiz = Quiz(Workspace(tmp_path_factory.mktemp("neighbours")))
    quiz.baseline()
    quiz.pytest(WRONG="0-11", RAISE="30", code=1)
    return quiz, quiz.suite["metrics"]


@pytest.mark.parametrize(
    ("env", "args"),
    [
        (INSTALLED, [*TOGETHER, "--potato-concurrency=4"]),
        (INSTALLED, [*TOGETHER, "-n2"]),
        *(({}, ["-n2", f"--dist={mode}"]) for mode in ("loadgroup", "loadscope", "worksteal")),
        ({}, ["-n3", "--maxschedchunk=1"]),
    ],
    ids=["all", "all-n2", "loadgroup", "loadscope", "worksteal", "n3"],
)
def test_the_verdict_is_the_same(alone, env, args):
    quiz, metrics = alone
    quiz.pytest(*args, WRONG="0-11", RAISE="30", code=1, **env)
    assert quiz.calls() == dict.fromkeys(range(40), 1)
    assert (quiz.suite["metrics"], quiz.suite["problems"]) == (metrics, [])


def test_pytest_timeout_turns_a_hang_into_an_error(quiz):
    quiz.pytest("--timeout=3", plugins=["pytest_timeout"], HANG="5", code=1)
    assert (quiz.metric()["errors"], quiz.metric()["n"]) == (1, 39)


def test_the_names_that_potato_owns_are_free(quiz):
    quiz.workspace.write(
        "conftest.py",
        """
        def pytest_addoption(parser):
            for name in ("threshold", "experiment", "no-sync"):
                parser.addoption(f"--potato-{name}")
        """,
    )
    listed = quiz.workspace.pytest("--markers").stdout + quiz.pytest("--fixtures").stdout
    assert "mark.potato_suite" in listed
    assert not [
        line
        for line in listed.splitlines()
        if line.startswith(("potato_eval", "@pytest.mark.potato_eval", "@pytest.mark.eval"))
    ]
