"""A suite that has a baseline and is skipped is named as not run, and fails under --potato-strict."""

import dataclasses

import pytest

from tests.junit import check_junit

HEAD = """
import os, pytest
from app import answer

OFF = bool(os.environ.get("OFF"))
off = pytest.mark.skipif(OFF, reason="no key")
cases = pytest.mark.parametrize("n", range(4))
rows = [{"id": str(n), "inputs": {"n": n}, "reference_outputs": str(2 * n)} for n in range(4)]
on_rows = pytest.mark.potato_suite(dataset=rows, evaluators=["exact_match"])
"""
TEST = """
@pytest.mark.potato_suite
@cases
def test_bot(n):
    assert answer({"n": n})
"""
OTHER = HEAD + TEST.replace("test_bot", "test_other")
SKIPS_ITSELF = "if OFF: pytest.skip('no key', allow_module_level=True)\n"
KINDS = {
    "test_function": "@off" + TEST.replace("test_bot", "test_function"),
    "test_skip": "@(pytest.mark.skip('no key') if OFF else off)" + TEST.replace("test_bot", "test_skip"),
    "TestBot.test_it": "@off\n@on_rows\nclass TestBot:\n    def test_it(self, example): return '0'",
    "test_module": "pytestmark = off" + TEST.replace("test_bot", "test_module"),
    "test_hooked": TEST.replace("test_bot", "test_hooked"),
    "test_models[big]": """
@on_rows
@pytest.mark.parametrize("model", ["small", pytest.param("big", marks=off)])
def test_models(example, model): return answer(example.inputs)
""",
    "test_cases": """
@pytest.mark.potato_suite
@pytest.mark.parametrize("n", [pytest.param(n, marks=off) for n in range(4)])
def test_cases(n): assert n >= 0
""",
    "unusable": """
@off
@pytest.mark.potato_suite(name="unusable", dataset="absent" if OFF else rows, evaluators=["exact_match"])
def test_unusable(example): return answer(example.inputs)
""",
    "test_imported": SKIPS_ITSELF + TEST.replace("test_bot", "test_imported"),
    "named[a]": """
if OFF: pytest.importorskip("absent_sdk", reason="no key")
@on_rows
@pytest.mark.potato_suite(name="named")
@pytest.mark.parametrize("model", ["a"])
def test_named(example, model): return answer(example.inputs)
""",
}
HOOK = """
import os, pytest

def pytest_collection_modifyitems(items):
    for item in items:
        if os.environ.get("OFF") and ("test_hooked" in item.name or "potato.yaml" in item.nodeid):
            item.add_marker(pytest.mark.skip(reason="no key"))
"""
doors = pytest.mark.parametrize("door", [(), ("-n2",)], ids=["plain", "xdist"])
ways = pytest.mark.parametrize("way", ["@off", SKIPS_ITSELF], ids=["mark", "import"])


def record(quiz, *args, **files):
    for name, text in files.items():
        quiz.workspace.write(f"{name}.py", text)
    quiz.plain_pytest("--potato-tag", "baseline", *args)


def turned_off(quiz, *args, code=0, **env):
    """Run with no option of ours that asks for a suite."""
    return quiz.workspace.pytest(*args, code=code, env={"OFF": "1", **env}).stdout


def not_run(quiz):
    return {one["name"]: one for one in quiz.report["not_run"]}


@doors
def test_every_kind_of_skip_is_named_in_every_report(quiz, door):
    files = {f"test_{n}": HEAD + text for n, text in enumerate(KINDS.values())}
    files["sub/conftest"] = HEAD + SKIPS_ITSELF
    files["sub/test_sub"] = HEAD + TEST.replace("test_bot", "test_in_folder")
    dataset = ("--potato-dataset", "quiz@prod")
    record(quiz, *dataset, conftest=HOOK, **files)
    assert quiz.report["not_run"] == []
    names = {*KINDS, "test_in_folder"}

    summary = quiz.path / "summary.md"
    reports = ("--potato-report=report.md", "--potato-report=report.html", "--junitxml=junit.xml")
    github = {"GITHUB_ACTIONS": "true", "GITHUB_STEP_SUMMARY": str(summary)}
    for strict, status, tag in (
        ((), "not run", "skipped"),
        (("--potato-strict",), "FAILED (not run)", "failure"),
    ):
        ran = quiz.plain_pytest(*door, *reports, *strict, code=len(strict), OFF="1", **github)
        assert (quiz.report["passed"], quiz.suite["name"]) == (not strict, "test_models[small]")
        assert not_run(quiz).keys() == names
        junit = check_junit(quiz.path / "junit.xml").xpath(f"//testcase[@name='gate']/{tag}/@message")
        assert f"::{'error' if strict else 'warning'} title=" in ran.stdout
        for name, one in not_run(quiz).items():
            assert (one["reason"], one["failed"]) == ("Skipped: no key", bool(strict))
            assert one["baseline_id"] == quiz.tagged(suite=name)
            assert f"{name}: {status}\nNothing was compared with baseline. Skipped: no key." in ran.stdout
            assert f"`{name}`: {status}" in (quiz.path / "report.md").read_text()
            assert f"`{name}`: {status}" in summary.read_text()
            assert f"{name}: {status}" in (quiz.path / "report.html").read_text()
            assert any(text.startswith(f"{name} was not run") and "no key" in text for text in junit)

    assert "quiz: not run" in quiz.plain_pytest(*door, ".", "potato.yaml", OFF="1").stdout


@doors
@ways
def test_the_only_suite(quiz, door, way):
    record(quiz, test_it=HEAD + way + TEST)
    assert "test_bot: not run" in turned_off(quiz, *door, code=0 if way == "@off" else 5)
    assert "test_bot: FAILED (not run)" in turned_off(quiz, *door, "--potato-strict", code=1)

    ran = quiz.plain_pytest(*door, "--potato-baseline", "baseline", code=4, OFF="1")
    assert "every selected suite is skipped" in ran.stderr
    assert "test_bot was not run" in ran.stderr
    assert (quiz.report["passed"], quiz.report["suites"], list(not_run(quiz))) == (False, [], ["test_bot"])


@ways
def test_a_suite_that_is_deselected_or_has_no_baseline_is_not_mentioned(quiz, way):
    quiz.workspace.write("pytest.ini", "[pytest]\nmarkers = slow")
    record(quiz, test_it=HEAD + way + "\n@pytest.mark.slow" + TEST, test_rest=OTHER)
    quiz.workspace.write("test_new.py", HEAD + way + TEST.replace("test_bot", "test_new"))
    for args in (
        ("-k", "other"),
        ("-m", "not slow"),
        ("--deselect", "test_it.py"),
        ("test_rest.py", "test_new.py"),
        ("--potato-baseline", "none"),
    ):
        quiz.plain_pytest("--potato-strict", *args, OFF="1")
        assert not_run(quiz) == {}, args
    for args in (("-k", "bot or other"), ("-m", "slow or potato_suite")):
        quiz.plain_pytest("--potato-strict", *args, code=1, OFF="1")
        assert list(not_run(quiz)) == ["test_bot"]


def test_a_suite_with_some_cases_left_is_not_mentioned(quiz):
    cases = "cases = pytest.mark.parametrize('n', [0, 1, pytest.param(2, marks=off)])"
    record(quiz, test_it=HEAD + cases + TEST)
    assert "not run" not in turned_off(quiz, "--potato-strict")
    assert "not run" not in turned_off(quiz, "--potato-strict", "test_it.py::test_bot[2]")


def test_a_suite_whose_cases_are_all_marked_xfail(quiz):
    record(quiz, test_it=HEAD + "@pytest.mark.xfail(OFF, reason='broken')" + TEST)
    assert "with baseline. Marked xfail." in turned_off(quiz, "--potato-strict", code=1)


@ways
def test_the_marker_may_name_the_baseline(quiz, way):
    test = TEST.replace("potato_suite", "potato_suite(gate={'baseline': 'prod'})")
    quiz.workspace.write("test_it.py", HEAD + way + test)
    quiz.plain_pytest("--potato-tag", "prod")
    assert "Nothing was compared with prod." in turned_off(quiz, "--potato-strict", code=1)


@ways
def test_an_earlier_release_s_baseline_only_warns(quiz, way):
    record(quiz, test_it=HEAD + way + TEST, test_rest=OTHER)
    runs = quiz.store.experiments
    run = runs.tagged("test_bot", "baseline")
    runs.save(dataclasses.replace(run, id="20240101-000000-old", provenance={}), runs.results(run.id))
    runs.tag("20240101-000000-old", "baseline")
    ran = quiz.plain_pytest("--potato-strict", OFF="1")
    assert "Record the baseline again" in ran.stdout
    assert (quiz.report["passed"], not_run(quiz)["test_bot"]["failed"]) == (True, False)


def test_a_skipped_module_is_known_after_a_move_but_not_for_a_test_that_has_left_it(quiz):
    record(quiz, test_it=HEAD + SKIPS_ITSELF + TEST, test_rest=OTHER)
    (quiz.path / "test_it.py").rename(quiz.path / "test_moved.py")
    assert "test_bot: not run" in turned_off(quiz)
    quiz.workspace.write("test_it.py", HEAD + SKIPS_ITSELF + TEST.replace("test_bot", "test_unrelated"))
    assert "not run" not in turned_off(quiz, "--potato-strict", "test_it.py", "test_rest.py")


@pytest.mark.parametrize(
    "skip",
    [
        "@pytest.fixture(autouse=True)\ndef key(): SKIP",
        "@pytest.fixture(autouse=True, scope='session')\ndef key(): SKIP",
        "import app\nreal = app.answer\napp.answer = lambda inputs: SKIP or real(inputs)",
        "def pytest_runtest_setup(): SKIP",
    ],
    ids=["fixture", "session fixture", "body", "hook"],
)
def test_a_suite_that_is_skipped_as_it_runs_has_a_verdict_that_fails(quiz, skip):
    record(quiz, test_it=HEAD + TEST, conftest=HEAD + skip.replace("SKIP", "(OFF and pytest.skip('no key'))"))
    quiz.plain_pytest(code=1, OFF="1")
    assert (quiz.suite["passed"], not_run(quiz)) == (False, {})
