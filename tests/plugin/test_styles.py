"""Suites of tests as teams write them: one function for each scenario, in classes, and with unittest."""

import json
import shutil
import textwrap

import pytest

HEAD = "import os, unittest, pytest\nfrom app import answer\n\n"
ASYNC = ["pytest_asyncio.plugin", "anyio.pytest_plugin"]
TAG = ("--potato-tag", "baseline")


def check(n):
    return f"assert answer({{'n': {n}}}) == '{2 * n}'"


def functions(numbers, start="def", arguments="", marks="", indent=""):
    tests = (f"{marks}{start} test_{n}({arguments}):\n    {check(n)}\n" for n in numbers)
    return textwrap.indent("\n".join(tests), indent)


def write(quiz, name, *parts, marker='name="agent"'):
    (quiz.path / "potato.yaml").unlink(missing_ok=True)
    quiz.workspace.write("pytest.ini", "[pytest]\npythonpath = .\nmarkers = safety\n")
    # pytest would use its cached copy of a file that is rewritten within a second at the same size.
    shutil.rmtree(quiz.path / "__pycache__", ignore_errors=True)
    mark = "" if marker is None else f"pytestmark = pytest.mark.potato_suite({marker})\n"
    quiz.workspace.write(name, "\n".join([HEAD, mark, *parts]))


def pairing(quiz):
    (baseline,) = quiz.suite["baselines"]
    return baseline["paired"], baseline["added"], baseline["removed"]


FIXTURES = """
@pytest.fixture(scope="module", autouse=True)
def session():
    assert "OPEN" not in os.environ, "another module's fixture is still alive"
    os.environ["OPEN"] = __name__
    yield
    del os.environ["OPEN"]

@pytest.fixture
def history():
    return []
"""
PARAMETRIZED = """
@pytest.mark.parametrize("n", range(30, 36))
def test_sum(n, history):
    history.append(answer({"n": n}))
    assert history == [str(2 * n)]
"""
TEST_CASE = """
class TestOld(unittest.{base}):
    {start} {set_up}(self):
        self.history = []
"""


def methods(numbers, start="def"):
    body = "self.history.append(answer({{'n': {n}}})); self.assertEqual(self.history, ['{double}'])"
    return "".join(f"    {start} test_{n}(self): {body.format(n=n, double=2 * n)}\n" for n in numbers)


def every_style(quiz, marker='name="agent", repeats="auto", max_repeats=4'):
    awaited = functions(range(10, 15), "async def", marks="@pytest.mark.asyncio\n")
    write(quiz, "evals/test_a.py", FIXTURES, functions(range(10)), awaited, marker=marker)
    plain = "class TestPlain:\n" + functions(range(15, 20), arguments="self, history", indent="    ")
    write(quiz, "evals/test_b.py", FIXTURES, plain, PARAMETRIZED, marker=marker)
    old = TEST_CASE.format(base="TestCase", start="def", set_up="setUp") + methods(range(20, 30))
    isolated = TEST_CASE.format(base="IsolatedAsyncioTestCase", start="async def", set_up="asyncSetUp")
    isolated = isolated.replace("TestOld", "TestAsync") + methods(range(36, 40), "async def")
    write(quiz, "evals/test_c.py", FIXTURES, old, isolated, marker=marker)


def test_every_style_is_one_suite(quiz, workers):
    every_style(quiz)
    quiz.plain_pytest(*TAG, *workers, plugins=ASYNC, WRONG="0,20")
    assert (quiz.suite["name"], quiz.metric("passed")["mean"]) == ("agent", 0.95)
    assert quiz.calls() == dict.fromkeys(range(40), 4)

    quiz.plain_pytest(*workers, plugins=ASYNC, WRONG="1,37")
    assert pairing(quiz) == (40, 0, 0)

    wrong = "0,20,3,11,16,21,31,38"
    ran = quiz.plain_pytest(*workers, "--junitxml=junit.xml", plugins=ASYNC, WRONG=wrong, code=1)
    assert (quiz.metric("passed")["worse"], quiz.suite["problems"]) == (6, [])
    assert "FAILED evals/test_a.py::agent::gate[passed]" in ran.stdout
    assert (quiz.path / "junit.xml").read_text().count("<testcase ") == 41

    quiz.plain_pytest(*workers, plugins=ASYNC, WRONG="0,20,38", code=1)
    assert (quiz.suite["rounds"] > 1, quiz.suite["problems"]) == (True, [])
    quiz.plain_pytest(*workers, "--lf", plugins=ASYNC, WRONG="0,20,38", code=1)
    assert quiz.suite["example_count"] == 40


def test_node_ids_do_not_change(quiz):
    every_style(quiz)
    marked = quiz.workspace.pytest("--collect-only", "-q", plugins=ASYNC).stdout.splitlines()[:40]
    for file in quiz.path.glob("evals/*.py"):
        file.write_text(file.read_text().replace("pytestmark =", "#"))
    assert quiz.workspace.pytest("--collect-only", "-q", plugins=ASYNC).stdout.splitlines()[:40] == marked


def test_the_bare_marker_names_a_suite_after_the_module_or_class(quiz):
    own = "@pytest.mark.potato_suite\nclass TestOwn:\n" + functions([5, 6], arguments="self", indent="    ")
    inner = "class TestInner:\n" + functions([7], arguments="self", indent="    ")
    on_anyio = functions([8, 9], "async def", marks="@pytest.mark.anyio\n")
    backend = "@pytest.fixture(params=['asyncio'])\ndef anyio_backend(request): return request.param"
    write(
        quiz,
        "test_bot.py",
        FIXTURES,
        backend,
        functions(range(3)),
        own,
        inner,
        on_anyio,
        PARAMETRIZED,
        marker="",
    )
    quiz.plain_pytest(plugins=ASYNC)
    counts = {suite["name"]: suite["example_count"] for suite in quiz.report["suites"]}
    assert counts == {"test_bot": 6, "TestOwn": 2, "test_sum": 6}


def test_one_test_alone_can_still_fail(quiz):
    write(quiz, "test_bot.py", functions([1]), marker="")
    quiz.plain_pytest(WRONG="1", code=1)
    quiz.plain_pytest(*TAG)
    quiz.plain_pytest(WRONG="1", code=1)


def test_a_case_keeps_its_identity_when_its_file_moves_or_gains_a_namesake(quiz):
    write(quiz, "test_a.py", functions(range(10)))
    write(quiz, "test_b.py", functions(range(10, 20)))
    quiz.plain_pytest(*TAG)
    (quiz.path / "evals").mkdir()
    (quiz.path / "test_b.py").rename(quiz.path / "evals/test_renamed.py")
    assert "edited" not in quiz.plain_pytest().stdout
    assert pairing(quiz) == (20, 0, 0)

    write(quiz, "test_c.py", functions(range(10)).replace("'n': ", "'n': 0 + "))
    assert "edited" not in quiz.plain_pytest(*TAG).stdout
    assert pairing(quiz) == (20, 10, 0)
    quiz.plain_pytest("test_c.py", WRONG="0-5", code=1)
    assert (pairing(quiz), quiz.metric("passed")["worse"]) == ((10, 0, None), 6)


def test_a_parametrized_test_keeps_its_baseline_when_others_join_its_suite(quiz):
    write(quiz, "test_a.py", FIXTURES, PARAMETRIZED)
    quiz.plain_pytest(*TAG)
    assert next(iter(quiz.store.experiments.results(quiz.suite["experiment_id"]))).example.id.startswith(
        "30-"
    )
    write(quiz, "test_a.py", FIXTURES, PARAMETRIZED, functions(range(3)))
    ran = quiz.plain_pytest(WRONG="30-34", code=1)
    assert pairing(quiz) == (6, 3, 0)
    assert "edited" not in ran.stdout
    write(quiz, "test_a.py", FIXTURES, PARAMETRIZED.replace("==", ">="), functions(range(3)))
    assert "a test was edited" in quiz.plain_pytest().stdout


def test_module_class_function_and_marks_are_metadata(quiz):
    marker = 'name="agent", gate={"must_pass": "marks=safety", "slice_by": "module"}'
    safety = "@pytest.mark.safety\nclass TestSafety:\n" + functions([0, 1], arguments="self", indent="    ")
    write(quiz, "test_a.py", safety, functions(range(2, 20)), marker=marker)
    write(quiz, "test_b.py", functions(range(20, 40)), marker=marker)
    quiz.plain_pytest(*TAG)
    first = next(iter(quiz.store.experiments.results(quiz.suite["experiment_id"]))).example
    assert first.metadata == {
        "module": "test_a",
        "class": "TestSafety",
        "function": "test_0",
        "marks": ["safety"],
    }
    assert "FAILED test_a.py::TestSafety::test_1" in quiz.plain_pytest(WRONG="1", code=1).stdout
    assert "have module=test_b" in quiz.plain_pytest(WRONG="20-35", code=1).stdout
    quiz.plain_pytest("test_b.py")  # No case here is marked safety, which is no mistake.
    quiz.plain_pytest("--potato-filter", "class=TestSafety")
    assert quiz.suite["example_count"] == 2


@pytest.mark.parametrize(
    "selection",
    [["test_a.py"], ["--ignore=test_b.py"], ["-k", "test_a"], ["test_b.py::test_10", "test_b.py::test_11"]],
)
def test_part_of_a_suite_is_never_its_baseline(quiz, selection):
    write(quiz, "test_a.py", functions(range(10)))
    write(quiz, "test_b.py", functions(range(10, 20)))
    write(quiz, "test_other.py", functions(range(10)), marker='name="agent-2"')
    quiz.plain_pytest(*TAG, "--ignore=test_other.py", *selection)
    assert (quiz.suite["complete"], quiz.suite["tagged"]) == (False, None)
    quiz.plain_pytest(*TAG, "test_a.py", "test_b.py")
    assert quiz.suite["tagged"] == "baseline"
    assert " of 20 cases ran" in quiz.plain_pytest(*TAG, "--ignore=test_other.py", *selection).stdout
    assert (quiz.suite["tagged"], pairing(quiz)[2]) == (None, None)


def test_other_ways_to_leave_part_of_a_suite_out(quiz):
    quiz.workspace.write("suites.py", "import pytest\nagent = pytest.mark.potato_suite(name='agent')")
    shared = "from suites import agent\npytestmark = agent"
    classes = [f"class Test{c}:\n" + functions(range(5), arguments="self", indent="    ") for c in "AB"]
    write(quiz, "test_a.py", shared, *classes, marker=None)
    quiz.plain_pytest(*TAG, "test_a.py::TestA")
    assert quiz.suite["tagged"] is None

    skip = "if os.environ.get('SKIP'): pytest.skip('no key', allow_module_level=True)"
    write(quiz, "test_b.py", shared, skip, functions(range(10, 20)), marker=None)
    assert "more of the suite is in test_b.py" in quiz.plain_pytest(*TAG, "test_a.py").stdout
    quiz.plain_pytest(*TAG)
    quiz.plain_pytest(*TAG, SKIP="1")
    assert (quiz.suite["complete"], quiz.suite["tagged"]) == (False, None)
    (quiz.path / "test_b.py").unlink()
    quiz.plain_pytest(*TAG, "test_a.py")
    assert (quiz.suite["tagged"], pairing(quiz)) == ("baseline", (10, 0, 10))


def test_a_skipped_suite_of_several_tests_is_named(quiz):
    skip = "pytestmark = [pytestmark, pytest.mark.skipif('SKIP' in os.environ, reason='no key')]"
    write(quiz, "test_a.py", skip, functions(range(5)), functions([5], marks="@pytest.mark.skip\n"))
    quiz.plain_pytest(*TAG)
    quiz.plain_pytest(SKIP="1", code=4)
    assert [one["name"] for one in quiz.report["not_run"]] == ["agent"]
    assert "not run" not in quiz.workspace.pytest("-k", "test_5").stdout


def test_the_tests_of_a_suite_must_agree_on_its_settings(quiz):
    write(quiz, "test_a.py", functions([1]), marker='name="agent", repeats=2')
    write(quiz, "test_b.py", functions([2]))
    assert (
        "test_b.py::test_2 are in the suite 'agent', but their markers differ in repeats"
        in quiz.plain_pytest(code=4).text
    )


def test_functions_run_side_by_side_where_they_share_their_fixtures(quiz):
    barrier = "import threading\nbarrier = threading.Barrier(4, timeout=60)\n"
    tests = functions(range(8)).replace("    assert", "    barrier.wait()\n    assert")
    write(quiz, "test_a.py", barrier, tests, marker='name="agent", concurrency=4')
    quiz.plain_pytest(WRONG="2,5")
    assert (quiz.metric("passed")["mean"], quiz.calls()) == (0.75, dict.fromkeys(range(8), 1))
    for name in "ab":
        write(quiz, f"test_{name}.py", FIXTURES, functions(range(4)), marker='name="agent", concurrency=4')
    assert "do not share all their fixtures" in quiz.plain_pytest().stdout


@pytest.mark.parametrize(
    ("body", "code", "mean"),
    [
        ("def test_x(self): self.fail('no')", 0, 0.8),
        ("def test_x(self): pytest.fail('no')", 0, 0.8),
        ("def test_x(self):\n  with self.assertRaises(KeyError): pass", 0, 0.8),
        ("def test_x(self):\n  with unittest.TestCase.subTest(self): self.fail()", 0, 0.8),
        ("def test_x(self): self.skipTest('no key')", 0, 1),
        ("@unittest.skip('later')\n def test_x(self): 1 / 0", 0, 1),
        ("@unittest.expectedFailure\n def test_x(self): self.fail()", 0, 1),
        ("def test_x(self): 1 / 0", 1, 1),
        ("def test_x(self): self.addCleanup(lambda: 1 / 0); self.fail()", 1, 1),
        ("async def test_x(self): self.fail()", 1, 1),
    ],
)
def test_what_unittest_counts_as_a_miss_and_as_an_error(quiz, body, code, mean):
    tests = functions(range(4), arguments="self", indent=" ")
    write(
        quiz,
        "test_a.py",
        f"@pytest.mark.potato_suite\nclass TestBot(unittest.TestCase):\n{tests}\n {body}",
        marker=None,
    )
    quiz.plain_pytest(code=code)
    assert (quiz.suite["name"], quiz.metric("passed")["mean"], quiz.metric("passed")["errors"]) == (
        "TestBot",
        mean,
        code,
    )


@pytest.mark.parametrize(
    ("source", "conftest", "why"),
    [
        (
            "@pytest.mark.parametrize('n', [pytest.param(1, marks=pytest.mark.potato_suite)])\n"
            "def test_it(n): ...",
            "",
            "it is in pytest.param",
        ),
        (
            "def test_it(): ...",
            "def pytest_collection_modifyitems(items): items[0].add_marker('potato_suite')",
            "add_marker came too late",
        ),
        (
            "@pytest.mark.potato_suite(dataset='quiz', evaluators=['exact_match'])\n"
            "class TestIt(unittest.TestCase):\n def test_it(self): ...",
            "",
            "a unittest.TestCase cannot take examples",
        ),
    ],
)
def test_a_test_that_cannot_be_gated_says_why(quiz, source, conftest, why):
    write(quiz, "test_a.py", source, marker=None)
    quiz.workspace.write("conftest.py", conftest)
    assert why in quiz.plain_pytest(*TAG, code=4).text
    ran = quiz.plain_pytest(code=None)
    assert ran.code in (1, 4)
    assert why in ran.text


def test_reports_keep_the_lines_of_an_explanation_and_show_no_missing_output(quiz):
    write(quiz, "test_a.py", functions(range(10)))
    quiz.plain_pytest(*TAG)
    reports = ("--potato-report=r.html", "--potato-report=r.md", "--junitxml=junit.xml")
    ran = quiz.plain_pytest(*reports, "--potato-strict", WRONG="0-5", code=1)
    for text in (ran.stdout, *((quiz.path / name).read_text() for name in ("r.html", "r.md", "junit.xml"))):
        assert any(line.strip() == "- 0" for line in text.splitlines())
        assert "null" not in text.rpartition("</style>")[2]
    assert json.dumps(quiz.metric("passed")["fell_most"][0]["comment"]).count("\\n") > 1


ANSWERED = """
QUESTIONS = sorted(range(40), reverse="REVERSE" in os.environ)

@pytest.mark.parametrize({parameters})
def test_answer(n, reply):
    assert reply == str(2 * n)
"""


@pytest.mark.parametrize(
    "parameters",
    [
        '"n, reply", [(n, answer({"n": n})) for n in QUESTIONS], ids=[f"q{n}" for n in QUESTIONS]',
        '"n, reply", [pytest.param(n, answer({"n": n}), id=f"n{n}") for n in QUESTIONS]',
    ],
)
def test_an_id_that_the_author_wrote_pairs_a_case_whose_values_changed(quiz, parameters):
    write(quiz, "test_a.py", ANSWERED.format(parameters=parameters), marker='repeats="auto"')
    quiz.plain_pytest(*TAG, WRONG="0-3")
    ran = quiz.plain_pytest(WRONG="1-5", REVERSE="1")
    assert "The values of 3 cases have changed since baseline" in ran.stdout
    quiz.plain_pytest(WRONG="0-14", code=1)
    assert (pairing(quiz), quiz.metric("passed")["worse"]) == ((40, 0, 0), 11)


def test_an_id_that_pytest_made_of_a_position_pairs_nothing(quiz):
    source = "@pytest.mark.parametrize('case', [{'n': n} for n in range(START, START + 10)])\n"
    source += "def test_it(case): ..."
    for start, options in ((0, TAG), (2, ())):
        write(quiz, "test_a.py", f"START = {start}", source, marker="")
        quiz.plain_pytest(*options)
    assert pairing(quiz) == (8, 2, 2)


DROPS = """
import collections
tries = collections.Counter()

def connect(n):
    tries[n] += 1
    if n == 3 and tries[n] % (int(os.environ["DROPS"]) + 1):
        raise ConnectionError("dropped")

@pytest.fixture
def history(n):
    if {in_fixture}:
        connect(n)
    return []

@pytest.mark.flaky({settings})
@pytest.mark.parametrize("n", range(10))
def test_it(n{fixture}):
    history = {history}
    history.append(answer({{"n": n}}))
    if not {in_fixture}:
        connect(n)
    assert history == [str(2 * n)]
"""


def flaky(quiz, marker="", settings="reruns=2", *, has_fixture=True, in_fixture=False):
    fixture, history = (", history", "history") if has_fixture else ("", "[]")
    source = DROPS.format(settings=settings, fixture=fixture, history=history, in_fixture=in_fixture)
    write(quiz, "test_a.py", source, marker=marker)


@pytest.mark.parametrize(
    ("marker", "where", "calls"),
    [
        ("", {}, 3),
        ("repeats=2", {}, 6),
        ("repeats=2", {"in_fixture": True}, 2),
        ("repeats=2, concurrency=3", {"has_fixture": False}, 6),
    ],
)
def test_reruns_are_for_errors_and_never_for_misses(quiz, marker, where, calls):
    flaky(quiz, marker, **where)
    quiz.plain_pytest(*TAG, plugins=["pytest_rerunfailures"], DROPS="2", WRONG="5")
    made = quiz.calls()
    assert (quiz.metric("passed")["mean"], made[3], made[5]) == (0.9, calls, made[0])
    quiz.plain_pytest(plugins=["pytest_rerunfailures"], DROPS="99", code=1)


def test_reruns_hold_in_further_rounds(quiz, workers):
    flaky(quiz, 'repeats="auto"')
    quiz.plain_pytest(*TAG, *workers, plugins=["pytest_rerunfailures"], DROPS="1")
    quiz.plain_pytest(*workers, plugins=["pytest_rerunfailures"], DROPS="1", WRONG="5", code=1)
    assert (quiz.suite["rounds"] > 1, quiz.metric("passed")["errors"], quiz.suite["problems"]) == (
        True,
        0,
        [],
    )


@pytest.mark.parametrize(
    ("settings", "code"),
    [
        ("only_rerun='Connection'", 0),
        ("only_rerun='Timeout'", 1),
        ("rerun_except='dropped'", 1),
        ("condition=False", 1),
    ],
)
def test_reruns_follow_their_conditions(quiz, settings, code):
    flaky(quiz, settings=f"reruns=2, {settings}")
    quiz.plain_pytest(plugins=["pytest_rerunfailures"], DROPS="1", code=code)


def test_an_id_that_pytest_numbered_to_make_it_unique_pairs_nothing(quiz):
    cases = "[('billing', n) for n in range(START, START + 10)], ids=lambda case: case[0]"
    for start, options in ((0, TAG), (2, ())):
        write(
            quiz,
            "test_a.py",
            f"START = {start}\n@pytest.mark.parametrize('case', {cases})",
            "def test_it(case): ...",
            marker="",
        )
        quiz.plain_pytest(*options)
    assert pairing(quiz) == (8, 2, 2)


@pytest.mark.parametrize(
    ("names", "values"),
    [
        ("input, actual_output", "[('q', str(n)) for n in range(10)]"),
        (
            "turns",
            "[[{'role': 'assistant', 'content': n}, {'role': 'user', 'content': 1}] for n in range(10)]",
        ),
    ],
)
def test_parameters_that_only_look_like_answers_stay_in_a_cases_identity(quiz, names, values):
    test = f"def test_it({names}): assert '3' not in str([{names}])"
    for order, options in (("", TAG), ("[::-1]", ())):
        write(quiz, "test_a.py", f"@pytest.mark.parametrize({names!r}, {values}{order})", test, marker="")
        quiz.plain_pytest(*options)
    assert (pairing(quiz), quiz.metric("passed")["worse"]) == ((10, 0, 0), 0)


@pytest.mark.parametrize("constant", ["from names import NAME", "NAME = 'agent'"])
def test_a_name_in_a_constant_shows_that_a_file_was_left_out(quiz, constant):
    quiz.workspace.write("names.py", "NAME = 'agent'")
    for file, source, numbers in (
        ("a", constant, range(5)),
        ("b", constant, range(5, 9)),
        ("c", "NAME = 'other'", [1]),
    ):
        mark = "pytestmark = pytest.mark.potato_suite(name=NAME)"
        write(quiz, f"test_{file}.py", source, mark, functions(numbers), marker=None)
    assert "pytest test_b.py test_a.py" in quiz.plain_pytest("test_a.py").stdout
    quiz.plain_pytest(*TAG, "test_a.py", "test_b.py")
    assert quiz.suite["tagged"] == "baseline"


def test_one_of_two_classes_that_inherit_marked_tests_is_a_partial_run(quiz):
    marked = functions(
        range(3), arguments="self", marks="@pytest.mark.potato_suite(name='agent')\n", indent="    "
    )
    write(
        quiz,
        "test_a.py",
        f"class Base:\n{marked}\nclass TestA(Base): ...\nclass TestB(Base): ...",
        marker=None,
    )
    quiz.plain_pytest(*TAG, "test_a.py::TestA")
    assert quiz.suite["tagged"] is None


@pytest.mark.parametrize(
    "marking",
    [
        "from {0}.marks import suite\npytestmark = [\n    suite,\n]",
        "from {0} import marks\npytestmark = marks.suite",
        "import {0}.marks\npytestmark = {0}.marks.suite",
        "from .marks import NAME\npytestmark = pytest.mark.potato_suite(name=NAME)",
    ],
)
def test_an_imported_marker_joins_only_the_files_that_import_the_same_one(quiz, marking):
    for team in ("billing", "search"):
        quiz.workspace.write(f"{team}/__init__.py", "")
        quiz.workspace.write(
            f"{team}/marks.py", f"import pytest\nNAME = '{team}'\nsuite = pytest.mark.potato_suite(name=NAME)"
        )
        for file, numbers in (("a", range(5)), ("b", range(5, 9))):
            write(quiz, f"{team}/test_{file}.py", marking.format(team), functions(numbers), marker=None)
    assert "more of the suite is in billing/test_b.py." in quiz.plain_pytest("billing/test_a.py").stdout
    quiz.plain_pytest(*TAG, "billing")
    assert quiz.suite["tagged"] == "baseline"


def test_an_ids_function_is_given_what_pytest_gives_it(quiz):
    mark = "@pytest.mark.parametrize(('case',), [({'n': n, 'v': V},) for n in range(9)], "
    mark += "ids=lambda c: 'q%d' % c['n'])"
    for version, options in ((1, TAG), (2, ())):
        write(quiz, "test_a.py", f"V = {version}", mark, "def test_it(case): ...", marker="")
        quiz.plain_pytest(*options)
    assert pairing(quiz) == (9, 0, 0)
