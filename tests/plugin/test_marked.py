"""Suites written as tests."""

import textwrap

import pytest

HEADER = """
import asyncio, os, threading
import pytest
import app
from pytest_potato_eval.evaluators import ExactMatch

def suite(**settings):
    defaults = {"dataset": "quiz@prod", "evaluators": [ExactMatch(), app.is_short]}
    return pytest.mark.potato_suite(**{**defaults, **settings})

def log(name):
    with open(name, "a") as file:
        file.write("x")
"""


@pytest.fixture
def marked(quiz):
    def write(body, name="test_bot.py"):
        quiz.workspace.write(name, HEADER + textwrap.dedent(body))

    return write


def test_a_marked_test_is_gated_and_gets_its_fixtures_once_an_example(quiz, marked, workers):
    marked("""
        @pytest.fixture(autouse=True)
        def key(monkeypatch):
            monkeypatch.setenv("KEY", "set")

        @pytest.fixture
        def client(example):
            log("clients")
            return lambda: app.answer(example.inputs)

        @suite()
        def test_bot(example, client):
            assert os.environ["KEY"] == "set"
            return client()
    """)
    quiz.plain_pytest("--potato-tag", "baseline", *workers)
    assert quiz.calls() == dict.fromkeys(range(40), 1)
    assert len((quiz.path / "clients").read_text()) == 40
    (quiz.path / "test_bot.py").rename(quiz.path / "test_moved.py")
    ran = quiz.workspace.pytest(*workers, env={"WRONG": "0-19"}, code=1)
    assert "FAILED test_moved.py::test_bot::gate[exact_match]" in ran.stdout


def test_autouse_fixtures_apply_to_suites_in_potato_yaml(quiz):
    quiz.workspace.write(
        "conftest.py",
        """
        import os, pytest
        @pytest.fixture(autouse=True)
        def wrong(monkeypatch): monkeypatch.setenv("WRONG", "0-9")
        @pytest.fixture(autouse=True, scope="module")
        def abstain(): os.environ["ABSTAIN"] = "0-3"
        """,
    )
    quiz.pytest()
    assert (quiz.metric()["mean"], quiz.metric("is_short")["n"]) == (0.75, 36)


def test_each_parameter_and_method_is_a_suite_of_its_own(quiz, marked, workers):
    marked("""
        @suite(repeats=2)
        class TestBot:
            @pytest.mark.parametrize("model", ["big", "big-x"])
            def test_reply(self, model, example, repeat):
                return app.answer(example.inputs) if model == "big" or repeat else "?"
    """)
    quiz.plain_pytest(*workers)
    means = {suite["name"]: suite["metrics"][0]["mean"] for suite in quiz.report["suites"]}
    assert means == {"TestBot.test_reply[big]": 1, "TestBot.test_reply[big-x]": 0.5}


@pytest.mark.parametrize(
    ("plugins", "fixture", "mark"),
    [
        (["pytest_asyncio.plugin"], "__import__('pytest_asyncio').fixture", "@pytest.mark.asyncio"),
        (["anyio.pytest_plugin"], "pytest.fixture", "@pytest.mark.anyio"),
    ],
    ids=["asyncio", "anyio"],
)
def test_an_async_test_runs_on_the_loop_of_its_fixtures(quiz, marked, plugins, fixture, mark):
    marked(f"""
        @pytest.fixture
        def anyio_backend():
            return "asyncio"

        @{fixture}
        async def loop():
            return asyncio.get_running_loop()

        {mark}
        @suite(repeats=2, timeout=1, filter="category=safety", gate={{"max_error_rate": 0.1}})
        async def test_bot(example, loop, repeat):
            assert loop is asyncio.get_running_loop()
            await asyncio.sleep(60 if (example.id, repeat) == ("q003", 1) else 0)
            return app.answer(example.inputs)
    """)
    assert "no answer within the timeout" in quiz.plain_pytest("-rx", plugins=plugins).stdout
    assert (quiz.metric()["mean"], quiz.metric()["errors"]) == (0.95, 1)


@pytest.mark.parametrize(
    ("plugins", "args"),
    [([], []), (["pytest_asyncio.plugin"], ["--asyncio-mode=auto"])],
    ids=["alone", "asyncio"],
)
def test_async_tests_overlap_on_one_loop(quiz, marked, plugins, args):
    marked("""
        @pytest.fixture(scope="module")
        def room():
            return set(), asyncio.Event()

        @suite(concurrency=5)
        async def test_bot(example, room):
            room[0].add(example.id)
            if len(room[0]) == 5:
                room[1].set()
            await asyncio.wait_for(room[1].wait(), 5)
            return app.answer(example.inputs)
    """)
    quiz.plain_pytest("-x", "-k", "not q01", *args, plugins=plugins)
    assert quiz.calls() == {n: 1 for n in range(40) if not 10 <= n < 20}


def test_function_scoped_fixtures_rule_out_concurrency_and_it_says_so(quiz, marked):
    marked("""
        @suite(concurrency=4)
        def test_bot(example, tmp_path):
            assert threading.current_thread() is threading.main_thread()
            return app.answer(example.inputs)
    """)
    assert "concurrency 4 was not applied: function-scoped fixtures (tmp_path)" in quiz.plain_pytest().stdout


@pytest.mark.parametrize("place", ["fixture", "test"])
def test_skipping_examples_that_the_baseline_scored_fails(quiz, marked, place):
    marked(f"""
        def maybe_skip(example, place):
            if place == {place!r} and example.inputs["n"] < int(os.environ["SKIP"]):
                pytest.skip("no key")

        @pytest.fixture
        def client(example):
            maybe_skip(example, "fixture")

        @suite()
        def test_bot(example, client):
            maybe_skip(example, "test")
            return app.answer(example.inputs)
    """)
    assert "no example was scored" in quiz.plain_pytest(SKIP="40", code=1).stdout
    quiz.plain_pytest("--potato-tag", "baseline", SKIP="2")
    quiz.plain_pytest(SKIP="3", code=1)
    assert quiz.metric()["errors"] == 1


@pytest.mark.parametrize(
    "body", ["raise OSError\n            yield", "yield\n            raise OSError"], ids=["up", "down"]
)
def test_a_broken_fixture_fails_the_gate(quiz, marked, body):
    marked(f"""
        @pytest.fixture(scope="module")
        def client():
            {body}

        @suite(filter="category=safety")
        def test_bot(example, client):
            return app.answer(example.inputs)
    """)
    quiz.plain_pytest("--potato-tag", "baseline", "--tb=no", code=1)
    assert (quiz.report["passed"], quiz.tagged(suite="test_bot")) == (False, None)


def test_a_suite_that_will_not_run_may_be_unusable(quiz, marked):
    marked("""
        @pytest.mark.skipif(True, reason="no key")
        @suite(dataset="absent")
        def test_skipped(example): ...

        @suite(dataset="absent")
        def test_deselected(example): ...

        def test_plain(): assert True
    """)
    assert "1 passed, 1 skipped, 1 deselected" in quiz.workspace.pytest("-k", "not deselected").stdout
    assert (
        "no example of 'absent' is selected"
        in quiz.workspace.pytest("--potato-dataset", "absent", "-k", "skipped", code=4).text
    )


def test_a_mistake_in_the_marker_is_a_usage_error(quiz, marked, workers):
    marked("@suite(repeat=3)\ndef test_bot(example): ...")
    ran = quiz.workspace.pytest(*workers, code=4)
    assert (
        "test_bot.py::test_bot: potato_suite: repeat: unknown key 'repeat'. Did you mean 'repeats'?"
        in ran.text
    )


def test_each_item_has_the_location_that_pytest_would_give_it(quiz, marked):
    marked("""
        class TestBot:
            @suite()
            def test_bot(self, example, request):
                _, line, title = request.node.reportinfo()
                assert request.node.location == ("test_bot.py", line, title)
                return example.reference_outputs
    """)
    quiz.workspace.pytest()
    (run,) = quiz.store.experiments.list()
    assert (run.example_count, run.passed) == (40, True)


def test_two_suites_cannot_share_a_name(quiz, marked):
    for name in ("test_a.py", "test_b.py"):
        marked("@suite()\ndef test_bot(example): ...", name)
    quiz.workspace.write("test_broken.py", "import absent")
    assert (
        "are both the suite 'test_bot'"
        in quiz.workspace.pytest("--continue-on-collection-errors", code=4).text
    )


@pytest.mark.parametrize("options", [(), ("--potato-tag", "main", "--potato-report=report.json")])
def test_no_gate_passes_beside_a_module_that_failed_to_import(quiz, marked, workers, options):
    marked("@suite()\ndef test_bot(example): return example.reference_outputs")
    quiz.workspace.write("test_broken.py", "import absent")
    ran = quiz.workspace.pytest("--continue-on-collection-errors", *workers, *options, code=1)
    assert "1 collection error" in ran.stdout
    assert [run.passed for run in quiz.store.experiments.list()] == [False]
    assert not quiz.store.experiments.tags()
    assert not options or quiz.report["passed"] is False


def test_a_marker_that_would_have_no_effect_fails_its_test(quiz, marked):
    marked("""
        @pytest.mark.parametrize("model", [pytest.param("big", marks=suite())])
        def test_parameter(model): ...

        @suite(filter="category=safety", evaluators=[ExactMatch()])
        @pytest.mark.parametrize("model", [pytest.param("big", marks=suite(repeats=2))])
        def test_settings(example, model): ...
    """)
    ran = quiz.workspace.pytest(code=1)
    assert "11 errors" in ran.stdout
    assert "potato_suite has no effect here" in ran.stdout


def test_a_malformed_skipif_is_a_usage_error(quiz, marked):
    marked("@pytest.mark.skipif(False)\n@suite()\ndef test_bot(example): ...")
    assert "you need to specify reason=STRING" in quiz.workspace.pytest(code=4).text


def test_the_option_chooses_a_marked_tests_version(quiz, marked):
    (quiz.path / "potato.yaml").unlink()
    quiz.store.delete_examples("quiz", ["q000"])
    marked("@suite()\ndef test_bot(example): return app.answer(example.inputs)")
    quiz.plain_pytest("--potato-dataset", "quiz@v0002")
    assert (quiz.suite["dataset_version"], quiz.metric()["n"]) == ("v0002", 39)
