"""Our hooks, from a conftest.py and from an entry point, through every door."""

import sys

import pytest

LOG = """
import os

def log(text):
    with open("hook.log", "a") as file:
        print(text, os.environ.get("PYTEST_XDIST_WORKER", "main"), file=file)
"""
HOOKS = (
    LOG
    + """
from pytest_potato_eval import hookimpl

def brief(outputs):
    return len(outputs) < 5

{mark}
def potato_evaluators():
    return {{"brief": brief}}

{mark}
def potato_verdict(verdict):
    print("noise")
    log(f"{{verdict.experiment.suite}}={{verdict.passed}}")

{mark}
def potato_report_formats():
    return {{".txt": lambda verdicts: " ".join(metric.key for metric in verdicts[0].metrics)}}

{mark}
def potato_read_results(path):
    if path.suffix == ".marks":
        for number, mark in enumerate(path.read_text().strip()):
            yield {{"example": f"e{{number}}", "score": mark == "+"}}
"""
)
MARKED = """
import pytest, app

@pytest.mark.potato_suite(name="marked", dataset="quiz", evaluators=["brief"])
def test_it(example):
    return app.answer(example.inputs)
"""
ORDINARY = """
import pytest

@pytest.mark.potato_suite(name="ordinary")
@pytest.mark.parametrize("n", range(6))
def test_it(n):
    pass
"""


def heard(quiz):
    """What the hooks logged since the last look."""
    log = quiz.path / "hook.log"
    lines = log.read_text().splitlines() if log.exists() else []
    log.unlink(missing_ok=True)
    return lines


def install(quiz, source):
    quiz.workspace.write("site/extra.py", source)
    quiz.workspace.write("site/extra-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: extra\nVersion: 1")
    quiz.workspace.write("site/extra-1.dist-info/entry_points.txt", "[pytest_potato_eval]\nextra = extra\n")
    quiz.workspace.env["PYTHONPATH"] = str(quiz.path / "site")


@pytest.fixture(params=["conftest.py", "tests/conftest.py", "entry point"])
def hooked(request, quiz):
    source = HOOKS.format(mark="" if request.param == "conftest.py" else "@hookimpl")
    if request.param == "entry point":
        install(quiz, source)
    else:
        quiz.workspace.write(request.param, source)
    quiz.configure(evaluators=["exact_match", "brief"])
    return quiz


def test_the_hooks_work_in_pytest(hooked, workers):
    hooked.baseline()
    heard(hooked)
    ran = hooked.pytest("--potato-report=out.txt", *workers, code=1, WRONG="0-19")
    assert heard(hooked) == ["quiz=False main"]
    assert (hooked.path / "out.txt").read_text() == "exact_match brief"
    assert not [note for note in hooked.suite["notes"] if "brief" in note]
    assert "not a hook" not in ran.text


def test_the_hooks_work_in_the_command_and_in_run_suite(hooked):
    cli, out = hooked.workspace.cli, hooked.path / "out.txt"
    assert cli("run", "--json", "--report", "out.txt").json()["passed"]
    assert (heard(hooked), out.read_text()) == (["quiz=True main"], "exact_match brief")
    for shard in ("1/2", "2/2"):
        cli("run", "--shard", shard)
    assert not heard(hooked)
    program = "from pytest_potato_eval import run_suite; run_suite('quiz', report='out.txt')"
    for door in (
        lambda: cli("experiment", "merge", "--report", "out.txt"),
        lambda: cli("experiment", "rescore", "latest", "--report", "out.txt"),
        lambda: hooked.workspace.run(sys.executable, "-c", program),
    ):
        out.unlink()
        door()
        assert (heard(hooked), out.read_text()) == (["quiz=True main"], "exact_match brief")


def test_a_plugin_reads_its_own_kind_of_results_and_leaves_us_ours(hooked):
    def load(name, text, *args, code=0):
        hooked.workspace.write(name, text)
        return hooked.workspace.cli("experiment", "import", name, "--suite", "other", *args, code=code)

    load("a.csv", "example,score\n" + "".join(f"e{n},1\n" for n in range(20)), "--tag", "baseline")
    failed = load("b.marks", "+" * 10 + "-" * 10, "--json", code=1).json()
    assert failed["suites"][0]["metrics"][0]["mean"] == 0.5
    assert heard(hooked) == ["other=True main", "other=False main"]


@pytest.mark.parametrize(
    ("test", "suite"), [(MARKED, "marked"), (ORDINARY, "ordinary")], ids=["data", "cases"]
)
def test_a_conftest_in_a_subfolder_counts_in_pytest_and_the_command_says_so(quiz, workers, test, suite):
    quiz.workspace.write("pytest.ini", "[pytest]\npythonpath = .\n")
    quiz.workspace.write("checks/llm/conftest.py", HOOKS.format(mark=""))
    quiz.workspace.write("checks/llm/test_it.py", test)
    quiz.workspace.pytest(*workers)
    assert heard(quiz) == [f"{suite}=True main"]
    quiz.workspace.pytest("--potato-report=out.txt", *workers)
    assert (heard(quiz), (quiz.path / "out.txt").exists()) == ([f"{suite}=True main"], True)
    assert "the hooks in checks/llm/conftest.py are called only" in quiz.run().stderr
    assert not heard(quiz)


@pytest.mark.parametrize(
    "source",
    [
        "def potato_verdict(*, verdict): log('told')",
        "def tell(verdict): log('told')\npotato_verdict: object = tell",
    ],
    ids=["keyword only", "annotated"],
)
def test_the_command_finds_the_hooks_that_pytest_does(quiz, source):
    quiz.workspace.write("conftest.py", LOG + source)
    quiz.pytest()
    quiz.run()
    assert heard(quiz) == ["told main"] * 2


def test_a_hook_shares_the_module_that_pytest_loaded(quiz):
    source = """
        seen = []
        async def potato_verdict(verdict): seen.append(verdict.passed)
        def pytest_terminal_summary(terminalreporter): terminalreporter.line(f"seen {seen}")
    """
    quiz.workspace.write("conftest.py", source)
    assert "seen [True]" in quiz.pytest().stdout


@pytest.mark.parametrize("door", ["pytest", "run"])
@pytest.mark.parametrize("failure", ["raise ValueError('no network')", "raise SystemExit(0)"])
def test_a_hook_that_raises_loses_nothing_and_is_never_green(quiz, door, failure):
    quiz.baseline()
    formats = "def potato_report_formats(): return {'.txt': potato_verdict}"
    quiz.workspace.write("conftest.py", f"def potato_verdict(verdict): {failure}\n{formats}")
    quiz.workspace.write("tests/conftest.py", LOG + "def potato_verdict(verdict): log('told')")
    flag = "--report" if door == "run" else "--potato-report"
    ran = getattr(quiz, door)(f"{flag}=a.txt", f"{flag}=b.md", "--junitxml=j.xml", code=4, WRONG="0-19")
    assert "potato_verdict of the plugin conftest.py failed" in ran.stderr
    assert "potato_report_formats of the plugin conftest.py failed" in ran.stderr
    assert "quiz: FAILED" in ran.stdout
    assert quiz.store.experiments.get(quiz.suite["experiment_id"]).passed is False
    assert all((quiz.path / name).exists() for name in ("b.md", "j.xml"))
    assert heard(quiz) == ["told main"]


@pytest.mark.parametrize("door", ["pytest", "run"])
def test_a_hook_cannot_change_the_verdict(quiz, door):
    quiz.baseline()
    source = """
        def potato_verdict(verdict):
            for metric in verdict.metrics:
                vars(metric)["failures"] = ()
            return True

        def potato_report_formats():
            return {".txt": lambda verdicts: str(potato_verdict(verdicts.pop()))}
    """
    quiz.workspace.write("conftest.py", source)
    flag = "--report" if door == "run" else "--potato-report"
    getattr(quiz, door)(f"{flag}=a.txt", f"{flag}=b.md", code=1, WRONG="0-19")
    assert "FAILED" in (quiz.path / "b.md").read_text()


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def potato_report_formats(): return {'.json': str}", ".json is taken"),
        ("def potato_report_formats(): return {'txt': str}", "a suffix such as '.txt'"),
        ("import absent\ndef potato_verdict(verdict): pass", "loading the plugin conftest.py failed"),
        ("from pytest_potato_eval import hookimpl\n@hookimpl\ndef potato_done(): pass", "'potato_done'"),
    ],
)
def test_a_mistake_in_a_plugin_ends_the_run_before_any_call(quiz, source, message):
    quiz.run()
    quiz.workspace.write("conftest.py", source)
    assert message in quiz.run(code=4).stderr
    assert not quiz.calls()
    assert not (quiz.path / "report.json").exists()


def test_a_file_of_no_known_format_is_left_alone(quiz):
    assert "must end in one of .json" in quiz.pytest("--potato-report=app.py", code=4).stderr
    assert (quiz.path / "app.py").exists()


def test_helpers_and_fixtures_are_no_hooks_but_a_near_miss_is_pointed_out(quiz, workers):
    source = """
        import pytest
        open("imported", "w").close()
        potato_evaluators = ["exact_match"]

        @pytest.fixture
        def potato_report_formats(): raise AssertionError
        def potato_client(): raise AssertionError
        def potato_verdict(suite): raise AssertionError
        def potato_read_result(path): raise AssertionError
    """
    quiz.workspace.write("conftest.py", source)
    quiz.workspace.cli("evaluators")
    texts = [quiz.run().stderr]
    assert not (quiz.path / "imported").exists()
    for text in (*texts, quiz.pytest("-Werror", *workers).stdout):
        assert text.count("is not a hook") == 2
        assert "Did you mean potato_verdict(verdict)?" in text
        assert "Did you mean potato_read_results(path)?" in text


def test_a_helper_called_potato_evaluators_fails_only_a_run_that_needs_it(quiz):
    quiz.workspace.write("conftest.py", "def potato_evaluators(): return ['exact_match']")
    quiz.workspace.write("test_it.py", ORDINARY)
    quiz.workspace.pytest()
    quiz.configure(evaluators=["brief"])
    assert "potato_evaluators of the plugin conftest.py failed" in quiz.pytest(code=4).stderr


def test_a_broken_package_does_not_fail_a_run_that_needs_nothing_from_it(quiz):
    install(quiz, "import absent")
    assert "Warning: loading the plugin extra failed" in quiz.run().stderr


def test_with_no_plugin_the_command_imports_nothing_to_look_for_one(quiz):
    quiz.workspace.write("conftest.py", "import pytest")
    program = """
import atexit, sys
from pytest_potato_eval.cli import main
atexit.register(lambda: print({"pytest", "pluggy", "importlib.metadata"} & set(sys.modules)))
main()
"""
    assert quiz.workspace.run(sys.executable, "-c", program, "run").stdout.endswith("set()\n")
