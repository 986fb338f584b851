"""The bare marker on a parametrized test that has no dataset and no evaluators."""

import pytest

HEAD = """
import os, random, pytest
from app import answer

NUMBERS = list(range(int(os.environ.get("COUNT", 40))))
random.Random(os.environ.get("ORDER", 0)).shuffle(NUMBERS)
CASES = [({"n": n}, str(2 * n)) for n in NUMBERS]
"""
BODY = """
def test_answer(case, expected):
    assert answer(case) == expected
"""
DOORS = [(), ("-n2",)]


def write(quiz, marker="", body=BODY, cases="CASES", before=""):
    (quiz.path / "potato.yaml").unlink(missing_ok=True)
    marks = f'@pytest.mark.potato_suite{marker}\n@pytest.mark.parametrize("case, expected", {cases})'
    quiz.workspace.write("test_it.py", f"{HEAD}\n{before}\n{marks}{body}")


def tag(quiz, *args, **options):
    return quiz.plain_pytest("--potato-tag", "baseline", *args, **options)


@pytest.mark.parametrize("door", DOORS)
def test_noise_passes_and_a_drop_fails(quiz, door):
    write(quiz)
    tag(quiz, *door, WRONG="0-3")
    assert quiz.metric("passed")["mean"] == 0.9
    assert quiz.calls() == dict.fromkeys(range(40), 1)

    quiz.plain_pytest(*door, WRONG="2-6", ORDER="1", COUNT="43")
    assert {name: quiz.suite["baselines"][0][name] for name in ("paired", "added")} == {
        "paired": 40,
        "added": 3,
    }
    assert (quiz.metric("passed")["worse"], quiz.metric("passed")["better"]) == (3, 2)

    # With no option of ours, an xdist controller has only the workers' plans to tell it of the suite.
    ran = quiz.workspace.pytest(*door, "--junitxml=junit.xml", code=1, env={"WRONG": "0-15"})
    assert "assert 'no idea' ==" in ran.stdout
    assert 'name="gate[passed]"' in (quiz.path / "junit.xml").read_text()


def test_node_ids_stay_and_one_case_is_a_partial_run(quiz):
    write(quiz)
    marked = quiz.workspace.pytest("--collect-only", "-q").stdout
    tag(quiz)
    first = marked.splitlines()[0]
    tag(quiz, first)
    assert (quiz.suite["complete"], quiz.suite["tagged"], quiz.suite["example_count"]) == (False, None, 1)
    file = quiz.path / "test_it.py"
    file.write_text(file.read_text().replace("@pytest.mark.potato_suite\n", ""))
    assert quiz.workspace.pytest("--collect-only", "-q").stdout.splitlines()[:40] == marked.splitlines()[:40]


@pytest.mark.parametrize(
    ("statement", "code", "mean"),
    [
        ("pytest.fail('no')", 0, 0.975),
        ("with pytest.raises(KeyError): pass", 0, 0.975),
        ("pytest.skip()", 0, 1),
        ("raise KeyError(1)", 1, 1),
        ("return False", 1, 1),
    ],
)
def test_what_is_a_miss_and_what_an_error(quiz, statement, code, mean):
    write(quiz, "(retries=1)", f"\ndef test_it(case, expected):\n if answer(case) == '0':\n  {statement}")
    quiz.plain_pytest(code=code)
    assert (quiz.metric("passed")["mean"], quiz.metric("passed")["errors"]) == (mean, code)
    assert quiz.calls()[0] == 1 + code, "Only an error is tried again."


def test_cases_marked_to_skip_or_to_fail_are_left_to_pytest(quiz):
    extra = "pytest.param({}, 1, marks=pytest.mark.xfail(strict=True)), "
    extra += "pytest.param({}, 2, marks=pytest.mark.skip)"
    write(quiz, cases=f"[*CASES, {extra}]")
    assert "1 xfailed" in tag(quiz).stdout
    assert (quiz.suite["example_count"], quiz.suite["tagged"]) == (40, "baseline")


FRESH = """
@pytest.fixture
def history(tmp_path):
    yield []
"""


@pytest.mark.parametrize(("repeats", "door"), [("3", ()), ("3", ("-n2",)), ("'auto', max_repeats=3", ())])
def test_each_repeat_gets_fresh_fixtures_and_parameters(quiz, repeats, door):
    body = """
def test_answer(case, expected, history, tmp_path):
    history.append(answer(case))
    (tmp_path / "once").mkdir()
    del case["n"]
    assert history == [expected]
"""
    write(quiz, f"(repeats={repeats})", body, before=FRESH)
    assert "40 passed" in tag(quiz, *door).stdout
    assert (quiz.metric("passed")["mean"], quiz.calls()) == (1, dict.fromkeys(range(40), 3))
    quiz.plain_pytest(*door, WRONG="0-2", code=1)
    assert quiz.calls().total() == quiz.suite["calls"] > 40
    assert quiz.metric("passed")["mean"] == 0.925


@pytest.mark.parametrize(
    ("plugins", "mark"),
    [((), ""), (("pytest_asyncio.plugin",), "asyncio"), (("anyio.pytest_plugin",), "anyio")],
)
def test_async_tests_with_the_fixture(quiz, plugins, mark):
    body = """
async def test_answer(case, expected, potato_case):
    reply = potato_case.output(answer(case))
    potato_case.score("length", len(reply), higher_is_better=False)
    assert reply == expected
"""
    before = f"pytestmark = pytest.mark.{mark}" if mark else ""
    before += "\n@pytest.fixture(scope='session')\ndef anyio_backend(): return 'asyncio'"
    write(quiz, "(concurrency=4)", body, before=before)
    tag(quiz, plugins=plugins)
    quiz.plain_pytest(plugins=plugins, code=1, WRONG="0-9")
    assert [(m["key"], m["verdict"]) for m in quiz.suite["metrics"]] == [
        ("passed", "regressed"),
        ("length", "regressed"),
    ]
    assert quiz.metric("passed")["fell_most"][0]["new_outputs"] == "no idea"
    assert quiz.calls() == dict.fromkeys(range(40), 1)


def test_a_score_after_a_failed_assert_is_not_a_lost_score(quiz):
    write(quiz, body=BODY.replace("expected):", "expected, potato_case):") + "    potato_case.score('x', 1)")
    tag(quiz)
    quiz.plain_pytest(WRONG="1")
    assert (quiz.metric("x")["n"], quiz.metric("x")["errors"]) == (39, 0)


@pytest.mark.parametrize(
    "marker", ["(gate={'must_pass': 'case.n=7'})", "(evaluators=[{'name': 'passed', 'min_mean': 0.99}])"]
)
def test_settings_in_the_marker(quiz, marker):
    write(quiz, marker)
    quiz.plain_pytest()
    quiz.plain_pytest(code=1, WRONG="7")


def test_must_pass_checks_a_bool_score_and_says_which_scores_it_cannot_check(quiz):
    body = """
def test_it(case, expected, potato_case):
    if os.environ.get("SKIP") == expected:
        pytest.skip()
    is_right = answer(case) == expected
    potato_case.score("right", is_right if case["n"] < 2 else None)
    potato_case.score("rude", not is_right, higher_is_better=False)
    potato_case.score("stars", 5 if is_right else 1)
    potato_case.score("waived", False, pass_at=None)
    potato_case.score("shown", False, gate=False)
"""
    write(quiz, "(gate={'must_pass': 'case.n=1'})", body, cases="sorted(CASES, key=str)")
    ran = quiz.plain_pytest("--potato-strict", COUNT="4")
    assert ran.stdout.count("does not check") == ran.stdout.count("must_pass does not check stars") == 1
    quiz.plain_pytest(code=1, COUNT="4", WRONG="1")
    assert [m["key"] for m in quiz.suite["metrics"] if m["failures"]] == ["right", "rude"]
    assert "1 must_pass example got no score" in quiz.plain_pytest(code=1, COUNT="4", SKIP="2").stdout


def test_a_changed_helper_shows_in_the_outputs_that_did_not_change(quiz):
    body = """
def test_it(case, expected, potato_case):
    reply = answer(case)
    potato_case.output(None if os.environ.get("UNSEEN") else reply)
    is_right = reply == expected and (case["n"] >= 10 or "LENIENT" in os.environ)
    potato_case.score("right", is_right)
    assert is_right
"""
    write(quiz, body=body)
    tag(quiz, COUNT="30", WRONG="20-29")
    ran = quiz.plain_pytest(code=1, COUNT="30", LENIENT="1", WRONG="10-29")
    assert [(m["delta"], m["verdict"]) for m in quiz.suite["metrics"]] == [(0, "not_comparable")] * 2
    assert "the test leaves the result unclear: 10 outputs that did not change" in ran.stdout

    tag(quiz, COUNT="30", UNSEEN="1")
    assert "did not change" not in quiz.plain_pytest(COUNT="30", UNSEEN="1", LENIENT="1").stdout


def test_an_app_that_improved_behind_the_same_outputs_passes(quiz):
    body = """
def test_it(case, expected, potato_case):
    is_fixed = "FIXED" in os.environ
    potato_case.output("done" if case["n"] < 10 else f"sorry {is_fixed}")
    assert is_fixed and case["n"] < 10
"""
    write(quiz, body=body)
    quiz.plain_pytest("--potato-tag=baseline", COUNT="20", code=1)  # Nothing passes yet.
    quiz.plain_pytest(COUNT="20", FIXED="1")
    assert quiz.metric("passed")["verdict"] == "improved"


def test_shards_and_filters(quiz):
    write(quiz)
    tag(quiz)
    for shard in ("1/2", "2/2"):
        quiz.plain_pytest("--potato-shard", shard, WRONG="0-9")
        assert 0 < quiz.calls().total() < 40
    assert "40 paired" in quiz.workspace.cli("experiment", "merge", code=1).stdout
    assert "39 deselected" in quiz.plain_pytest("--potato-filter", "expected=14").stdout


def test_objects_pair_by_their_values_in_another_process_and_order(quiz):
    before = """
import dataclasses, pathlib
class Plain:
    def __init__(self, n): self.n, self.check = n, len
Record = dataclasses.make_dataclass("Record", ["n"])
KINDS = [Plain, Record, lambda n: {str(n), "a", "b"}, lambda n: pathlib.Path(__file__).with_name(str(n))]
"""
    body = "\ndef test_it(case, expected):\n    assert int(expected) % 3"
    write(quiz, body=body, cases="[(KINDS[n % 4](n), str(n // 2)) for n in NUMBERS]", before=before)
    tag(quiz)
    quiz.plain_pytest(ORDER="5", PYTHONHASHSEED="7")
    assert (quiz.metric("passed")["n"], quiz.metric("passed")["worse"]) == (40, 0)


@pytest.mark.parametrize(("evaluators", "code"), [("['exact_match']", 1), ("['exact_match', 'passed']", 0)])
def test_with_a_dataset_an_assert_is_an_error_unless_the_suite_lists_passed(quiz, evaluators, code):
    source = f"""
        import pytest
        from app import answer
        from pytest_potato_eval import Example

        ROWS = [{{"inputs": {{"n": n}}, "reference_outputs": str(2 * n)}} for n in range(9)]

        @pytest.mark.potato_suite(dataset=[*ROWS, Example(id="x", inputs={{"n": 9}}, reference_outputs="18")],
                                  evaluators={evaluators})
        def test_it(example):
            assert (reply := answer(example.inputs)).isdigit()
            return reply
    """
    quiz.workspace.write("test_it.py", source)
    tag(quiz)
    quiz.plain_pytest(code=code, WRONG="3")
    assert (quiz.metric()["n"], quiz.metric()["errors"]) == (9, code)


@pytest.mark.parametrize("silent", ["1", "40"])
def test_a_score_that_a_passing_case_stops_giving_is_lost(quiz, silent):
    body = """
def test_it(case, expected, potato_case):
    if case["n"] >= int(os.environ.get("SILENT", 0)):
        potato_case.score("x", 1)
"""
    write(quiz, body=body)
    tag(quiz)
    quiz.plain_pytest(code=1, SILENT=silent)
    assert quiz.metric("x")["errors"] == int(silent)


@pytest.mark.parametrize(
    "case", ["((lambda n: lambda: n)(n), 0)", "pytest.param(iter([n]).__next__, 0, id=f'case{n}')"]
)
def test_cases_that_look_alike_do_not_pair_by_position(quiz, case):
    write(
        quiz, body="\ndef test_it(case, expected):\n    assert case() % 2", cases=f"[{case} for n in NUMBERS]"
    )
    tag(quiz)
    quiz.plain_pytest(ORDER="5")
    assert (quiz.metric("passed")["n"], quiz.metric("passed")["worse"]) == (40, 0)


def test_a_case_that_a_condition_newly_skips_makes_the_run_incomplete(quiz):
    skipped = "pytest.mark.skipif(case['n'] < int(os.environ['DOWN']), reason='down')"
    write(quiz, cases=f"[pytest.param(case, expected, marks={skipped}) for case, expected in CASES]")
    tag(quiz, DOWN="1")
    assert quiz.suite["tagged"]
    tag(quiz, DOWN="39")
    assert (quiz.suite["complete"], quiz.suite["tagged"]) == (False, None)
