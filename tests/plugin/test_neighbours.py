"""Beside other plugins: the same scores and verdict, and no example counted twice."""

import textwrap

import pytest

from tests.quiz import Quiz
from tests.workspace import Workspace

# Every installed plugin loads: asyncio, anyio, cov, randomly, rerunfailures, timeout and xdist.
# Setting the hash seed makes these runs and their workers start cold, each with a seed of its own.
INSTALLED = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "", "PYTEST_PLUGINS": "", "PYTHONHASHSEED": "random"}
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
    assert quiz.calls() == {**dict.fromkeys(range(40), 1), 30: 3 if "--reruns=2" in args else 1}
    assert (quiz.suite["metrics"], quiz.suite["problems"]) == (metrics, [])


@pytest.mark.parametrize("args", [(), ("-n2",), ("--potato-concurrency=2",)], ids=["plain", "n2", "threads"])
def test_pytest_timeouts_limit_ends_the_example_and_fails_the_run(quiz, args):
    quiz.configure(repeats=3, retries=2, gate={"max_error_rate": 0.5})
    plugins = ["pytest_timeout", "pytest_rerunfailures"]
    quiz.pytest("--timeout=2", "--reruns=1", "--potato-tag=main", *args, plugins=plugins, HANG="5", code=1)
    assert quiz.calls()[5] == 1
    assert "1 example reached pytest-timeout's limit" in quiz.suite["problems"][0]
    assert quiz.tagged("main") is None


@pytest.mark.parametrize(
    "test",
    [
        "def test_it(example): return time.sleep(600 if example.id == 'q001' else 0) or 'x'",
        "async def test_it(example): return await asyncio.sleep(600 if example.id == 'q001' else 0, 'x')",
    ],
    ids=["sync", "async"],
)
def test_pytest_timeouts_limit_ends_a_marked_test(quiz, test):
    settings = "dataset='quiz', evaluators=['exact_match'], repeats=2, gate={'max_error_rate': 0.5}"
    quiz.workspace.write(
        "test_it.py", f"import asyncio, time, pytest\n@pytest.mark.potato_suite({settings})\n{test}"
    )
    plugins = ["pytest_timeout", "pytest_asyncio.plugin"]
    quiz.plain_pytest("--timeout=2", "--asyncio-mode=auto", plugins=plugins, code=1)
    assert "pytest-timeout's limit" in quiz.suite["problems"][0]
    assert quiz.metric()["n"] == 39


@pytest.mark.parametrize(
    ("args", "message"),
    [(["--potato-baseline=gone"], "has no baseline 'gone'"), (["--potato-dataset=quizz"], "'quizz'")],
)
def test_a_workers_usage_error_is_exit_4(quiz, args, message):
    assert message in quiz.pytest("-n2", *args, code=4).text


SCHEDULERS = {
    "scopes": """
        class Own(xdist.scheduler.LoadScopeScheduling):
            def _split_scope(self, nodeid):
                return "database" if "test_db" in nodeid else nodeid
        """,
    "batches": """
        class Own(xdist.scheduler.LoadScheduling):
            def _send_tests(self, node, num):
                count = sum("test_db" in self.collection[index] for index in self.pending)
                is_next = self.pending and "test_db" in self.collection[self.pending[0]]
                super()._send_tests(node, count if is_next else min(num, len(self.pending) - count))
        """,
}


@pytest.mark.parametrize("kind", SCHEDULERS)
def test_a_projects_own_scheduler_stays_in_force(quiz, kind):
    hook = "def pytest_xdist_make_scheduler(config, log): return Own(config, log)"
    quiz.workspace.write(
        "conftest.py", f"import xdist.scheduler\n{textwrap.dedent(SCHEDULERS[kind])}\n{hook}"
    )
    quiz.workspace.write(
        "test_db.py",
        """
        import pytest

        rows = []

        @pytest.mark.parametrize("n", range(60))
        def test_db(n):
            rows.append(n)
            assert len(rows) == n + 1
        """,
    )
    quiz.pytest("-n2")
    assert quiz.calls() == dict.fromkeys(range(40), 1)


def test_forking_is_refused_by_name(quiz, workers):
    # All that we see of pytest-forked is its option, so the tests need not depend on it.
    plugin = quiz.workspace.write(
        "conftest.py", "def pytest_addoption(parser): parser.addoption('--forked', action='store_true')"
    )
    assert "cannot run with --forked" in quiz.pytest("--forked", *workers, code=4).text
    quiz.workspace.write(
        "test_it.py",
        """
        import pytest

        @pytest.mark.forked
        @pytest.mark.potato_suite(dataset="quiz", evaluators=["exact_match"])
        def test_it(example):
            return example.reference_outputs
        """,
    )
    assert "the forked marker" in quiz.plain_pytest(*workers, code=4).text
    plugin.unlink()
    quiz.plain_pytest(*workers)  # Without the plugin, the marker does nothing.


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
