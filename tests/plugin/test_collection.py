"""Which items there are, and what happens when there are none."""

import json
import sys

import pytest


def ids_in(ran):
    return [line for line in ran.stdout.splitlines() if "::" in line]


def files_in(folder):
    return {path for path in folder.rglob("*") if not {"__pycache__", ".pytest_cache"} & set(path.parts)}


def test_collect_only_lists_an_item_an_example_and_evaluator_and_does_nothing_else(quiz, workers):
    before = files_in(quiz.path)
    ids = ids_in(quiz.pytest("--collect-only", "-q", "--potato-tag", "baseline", *workers))
    assert ids[:2] == ["potato.yaml::quiz[q000][exact_match]", "potato.yaml::quiz[q000][is_short]"]
    assert len(ids) == 80
    assert files_in(quiz.path) == before


def test_every_id_can_be_selected(quiz):
    odd = ["a::b", "a[0]", "a%5B0%5D", "é ü", "x\ny", ":", "a\\b", "a][b"]
    quiz.add_dataset(
        "odd", [{"id": name, "inputs": {"n": n}, "reference_outputs": "0"} for n, name in enumerate(odd)]
    )
    quiz.configure(dataset="odd")
    ids = ids_in(quiz.plain_pytest("potato.yaml", "--collect-only", "-q"))
    quiz.plain_pytest(*ids[:-2:2])
    assert quiz.calls() == dict.fromkeys(range(len(odd) - 1), 1)


@pytest.mark.parametrize("args", [[], ["."], ["tests"], ["potato.yaml", "tests"]], ids=str)
def test_suites_run_beside_ordinary_tests_whatever_testpaths_says(quiz, args):
    quiz.workspace.write("pytest.ini", "[pytest]\ntestpaths = tests")
    quiz.workspace.write("tests/test_plain.py", "def test_plain(): assert True")
    ids = ids_in(quiz.pytest("--collect-only", "-q", *args))
    assert (len(ids), "tests/test_plain.py::test_plain" in ids) == (81, True)


def test_the_project_is_found_from_a_subfolder(quiz):
    quiz.workspace.write("tests/test_plain.py", "def test_plain(): assert True")
    quiz.workspace.path = quiz.path / "tests"
    assert "81 passed" in quiz.workspace.pytest("--potato-dataset", "quiz").stdout


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["--potato-dataset", "quizz"], "Did you mean 'quiz'?\nTo run it, add these lines"),
        (["--potato-dataset", "quiz@prdo"], "'prod'"),
        (["--potato-dataset", "quiz", "-k", "plain"], "no example of 'quiz' is selected"),
        (["--potato-dataset", "quiz", "-k", "plain", "-n2"], "no example of 'quiz' is selected"),
        (["--potato-dataset", "quiz", "--potato-filter", "category=none"], "no example matches"),
        (["--potato-dataset", "quiz", "--ignore", "potato.yaml"], "no example of 'quiz' is selected"),
        (["--potato-dataset", "quiz", "--potato-report=out.txt"], "out.txt"),
        (["--potato-dataset", "quiz", "-n2", "--dist", "each"], "--dist each"),
        (["--potato-baseline", "main"], "no example is selected"),
        (["potato.yaml", "test_plain.py", "-k", "plain"], "no example is selected"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_a_run_that_would_check_nothing_is_a_usage_error(quiz, args, message):
    quiz.workspace.write("test_plain.py", "def test_plain(): assert True")
    ran = quiz.workspace.pytest(*args, code=4)
    assert message in ran.text
    assert "Traceback" not in ran.text
    assert not quiz.calls()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"gate": {"baselin": "main"}},
            "potato.yaml: suites.quiz.gate.baselin: unknown key 'baselin'. Did you mean 'baseline'?",
        ),
        ({"evaluators": ["exact_mach"]}, "potato.yaml: suites.quiz.evaluators[0]: "),
        (
            {"target": "app:anser"},
            "potato.yaml: suites.quiz.target: 'app' has no 'anser'. Did you mean 'answer'?",
        ),
        ({"target": "quits:run"}, "cannot import 'quits': SystemExit: 0"),
    ],
)
def test_a_mistake_in_potato_yaml_is_a_usage_error(quiz, settings, message):
    quiz.workspace.write("quits.py", "raise SystemExit(0)")
    quiz.configure(**settings)
    assert message in quiz.pytest(code=4).text


def test_an_item_that_a_plugin_adds_too_late_does_not_pass(quiz):
    quiz.workspace.write(
        "conftest.py",
        """
        held = []
        def pytest_collection_modifyitems(items): held.append(items.pop())
        def pytest_collection_finish(session): session.items += held
        """,
    )
    assert "joined the run after its suite was planned" in quiz.pytest(code=1).stdout


def test_other_plugins_see_every_phase_of_every_item_and_the_reports_are_the_same(quiz):
    def outcomes():
        ran = quiz.pytest("-rA", WRONG="3", ABSTAIN="5")
        return [line for line in ran.stdout.splitlines() if line.startswith(("PASSED", "XFAIL", "SKIPPED"))]

    quiz.configure(evaluators=["json_valid", "exact_match", "app:is_short"])
    unobserved = outcomes()
    quiz.workspace.write(
        "conftest.py", "def pytest_runtest_call(): open('phases', 'a', buffering=1).write('\\n')"
    )
    assert outcomes() == unobserved
    assert len((quiz.path / "phases").read_text()) == 120


def test_idle_it_loads_nothing_heavy_and_leaves_no_trace(workspace):
    workspace.write("potato.yaml", "not: [valid")
    workspace.write("test_skipped.py", "import pytest\npytest.skip(allow_module_level=True)")
    workspace.write(
        "test_plain.py",
        "import json, sys\ndef test_plain(): json.dump(list(sys.modules), open('modules.json', 'w'))",
    )

    def modules(*args):
        env = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
        workspace.run(sys.executable, "-m", "pytest", *args, env=env)
        return set(json.loads((workspace.path / "modules.json").read_text()))

    added = modules("-p", "pytest_potato_eval.plugin", "--potato-strict") - modules("-p", "keyword")
    assert {name.removeprefix("pytest_potato_eval") for name in added} == {
        *("", ".plugin", ".plugin.arguments", ".plugin.internals", ".pipeline", ".pipeline.options")
    }
    assert {path.name for path in files_in(workspace.path)} == {
        "potato.yaml",
        "test_plain.py",
        "test_skipped.py",
        "modules.json",
    }


def test_a_plain_run_says_that_it_left_out_the_suites(quiz):
    quiz.workspace.write("test_plain.py", "def test_plain(): pass")
    hint = "no suite ran. To run any that potato.yaml has, give its path: pytest potato.yaml"
    assert hint in quiz.workspace.pytest().stdout
    assert hint in quiz.workspace.pytest(".").stdout
    (quiz.path / "sub").mkdir()
    command = "cd sub && PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 pytest -p pytest_potato_eval.plugin --rootdir=.."
    below = quiz.workspace.run("sh", "-c", command, code=5)
    assert f"pytest {quiz.path / 'potato.yaml'}" in below.stdout
    for selection in ("test_plain.py", "-kplain", "-otestpaths=test_plain.py potato.yaml"):
        assert "no suite ran" not in quiz.workspace.pytest(selection).stdout


def test_the_installed_entry_point_loads_the_plugin(quiz):
    assert "80 passed" in quiz.workspace.run("pytest", "--potato-dataset", "quiz@prod").stdout


def test_only_a_version_tells_a_stored_dataset_from_a_file_of_its_name(quiz):
    quiz.workspace.write_jsonl("quiz.jsonl", [{"input": {"n": 1}, "expected": "2"}])
    suite = "{target: 'app:answer', evaluators: [exact_match], dataset: %s}"
    quiz.workspace.write("potato.yaml", f"suites: {{a: {suite % 'quiz'}, b: {suite % 'quiz.jsonl'}}}")
    quiz.pytest()
    assert quiz.suite["name"] == "a"
    quiz.plain_pytest("--potato-dataset=quiz.jsonl")
    assert quiz.suite["name"] == "b"
    quiz.plain_pytest("--potato-dataset=quiz")
    assert [suite["name"] for suite in quiz.report["suites"]] == ["a", "b"]
