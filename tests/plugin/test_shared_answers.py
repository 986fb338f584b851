"""Cases that check one answer from a fixture fall together, and the verdict then names `cluster_by`."""

import pytest

HEAD = """
import os, pytest
from app import answer

QUESTIONS = list(range(12))
LONG = ["Why? " * 30 + str(n) for n in QUESTIONS]
checks = pytest.mark.parametrize("check", range(5))

def ask(n):
    return answer({"n": int(str(n).split()[-1])})

def passes(reply, check):
    return reply != "no idea" and str(check) != os.environ.get("CHECK")
"""
PARAMETRIZED = """
@pytest.fixture(scope="{scope}", params=QUESTIONS)
def reply(request):
    return ask(request.param)

MARKER
class TestBot:
    @checks
    def test_it(self, reply, check):
        assert passes(reply, check)
"""
ALL_ANSWERS = """
@pytest.fixture(scope="module")
def answers():
    return {{question: ask(question) for question in {questions}}}

@pytest.fixture
def reply(answers, question):
    return answers.get(question)

MARKER
{parametrize}
def test_it({arguments}):
    assert {check}
"""


def all_answers(parametrize=None, questions="QUESTIONS", arguments="answers, question, check", check=None):
    return ALL_ANSWERS.format(
        questions=questions,
        parametrize=parametrize or f"@checks\n@pytest.mark.parametrize('question', {questions})",
        arguments=arguments,
        check=check or "passes(answers[question], check)",
    )


def each(names, value):
    return f"@pytest.mark.parametrize({names!r}, [{value} for q in LONG for c in range(5)])"


SHAPES = {
    **{scope: (PARAMETRIZED.format(scope=scope), "reply") for scope in ("class", "module", "session")},
    "stacked": (all_answers(), "question"),
    "long tuples": (all_answers(each("question, check", "(q, c)"), "LONG"), "question"),
    "through a fixture": (
        all_answers(arguments="reply, question, check", check="passes(reply, check)"),
        "question",
    ),
    "mappings": (
        all_answers(
            each("case", "dict(q=q, c=c)"), "LONG", "answers, case", "passes(answers[case['q']], case['c'])"
        ),
        "case.q",
    ),
    "checks that look up": (
        all_answers(
            each("question, check", "(q, lambda found, key, c=c: passes(found[key], c))"),
            "LONG",
            check="check(answers, question)",
        ),
        "question",
    ),
    "two parameters": (
        """
@pytest.fixture(scope="module")
def reply(model, question):
    return ask(4 * model + question)

MARKER
@checks
@pytest.mark.parametrize("model", range(3), scope="module")
@pytest.mark.parametrize("question", range(4), scope="module")
def test_it(reply, check):
    assert passes(reply, check)
""",
        "model, question",
    ),
}


def write(quiz, test, settings=""):
    quiz.workspace.write(
        "test_it.py", HEAD + test.replace("MARKER", f"@pytest.mark.potato_suite({settings})")
    )


def record(quiz, test, settings="", **env):
    write(quiz, test, settings)
    quiz.plain_pytest("--potato-tag", "baseline", **env)


def advice(quiz):
    return [hint for hint in quiz.metric("passed")["hints"] if "cluster_by" in hint]


@pytest.mark.parametrize(("test", "key"), SHAPES.values(), ids=SHAPES)
def test_the_advice_works_when_it_is_pasted(quiz, test, key):
    record(quiz, test)
    ran = quiz.plain_pytest(code=1, WRONG="3,7")
    (hint,) = advice(quiz)
    assert hint.startswith("in 2 whole groups of the 12 that the fixture ")
    assert f"Where it fell: {hint}." in ran.stdout
    setting = hint.partition("Give the marker ")[2]
    assert setting == f'gate={{"cluster_by": "{key}"}}'

    write(quiz, test, setting)
    assert "only 12 clusters" in quiz.plain_pytest(WRONG="3,7").stdout
    quiz.plain_pytest(code=1, WRONG="0-8")
    assert (quiz.metric("passed")["verdict"], advice(quiz)) == ("regressed", [])


@pytest.mark.parametrize("repeats", ["2", "'auto', max_repeats=2"])
def test_repeats_of_a_shared_answer_are_no_new_draws(quiz, repeats):
    record(quiz, all_answers(), f"repeats={repeats}")
    ran = quiz.plain_pytest("-n2", "--potato-report=report.md", code=1, WRONG="3-6")
    setting = 'repeats=1, gate={"cluster_by": "question"}'
    assert f"are no new draws. Give the marker {setting}." in ran.stdout
    assert f"`{setting}`" in (quiz.path / "report.md").read_text()
    write(quiz, all_answers(), setting)
    quiz.plain_pytest(WRONG="3")
    assert quiz.suite["rounds"] == 1


def test_a_check_that_already_missed_does_not_split_its_group(quiz):
    record(quiz, all_answers(), CHECK="0")
    quiz.plain_pytest(code=1, WRONG="3-5", CHECK="0")
    assert advice(quiz)[0].startswith("in 3 whole groups")


def test_falls_that_are_not_some_whole_groups_get_no_advice(quiz):
    record(quiz, all_answers())
    for env in ({"CHECK": "2"}, {"CHECK": "2", "WRONG": "3,7"}, {"WRONG": "0-11"}):
        quiz.plain_pytest(code=1, **env)
        assert (quiz.metric("passed")["verdict"], advice(quiz)) == ("regressed", [])


@pytest.mark.parametrize(
    "test",
    [PARAMETRIZED.format(scope="function"), all_answers(check="answers and passes(ask(question), check)")],
    ids=["function scope", "unrelated fixture"],
)
def test_cases_that_draw_their_own_answers_get_no_advice(quiz, test):
    record(quiz, test)
    quiz.plain_pytest(code=1, WRONG="3,7")
    assert (quiz.metric("passed")["verdict"], advice(quiz)) == ("regressed", [])


def test_an_inconclusive_metric_gets_falls_and_the_advice(quiz):
    record(quiz, all_answers(), "gate={'rule_out': 0.05}", WRONG="0")
    quiz.plain_pytest(code=1, WRONG="1")
    metric = quiz.metric("passed")
    assert (metric["verdict"], len(metric["fell_most"])) == ("inconclusive", 5)
    assert advice(quiz)[0].startswith("in 1 whole group of the 12")
