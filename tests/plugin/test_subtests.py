"""pytest's `subtests` and unittest's `subTest`: cases of their own, or parts of a parametrized case."""

import pytest

from tests.plugin.test_styles import ASYNC, TAG, pairing, write

NUMBERS = 'NUMBERS = list(range(int(os.environ.get("COUNT", 40))))'
LOOP = """
def test_sums(subtests, potato_case):
    for n in NUMBERS:
        with subtests.test(f"twice {n}", tier="smoke" if n < 4 else "full"):
            reply = potato_case.output(answer({"n": n}))
            potato_case.score("length", len(reply), gate=False)
            assert reply == str(2 * n)
"""
ASYNC_LOOP = """
@pytest.mark.asyncio
async def test_sums(subtests):
    async def check(n):
        with subtests.test(n=n):
            await __import__("asyncio").sleep(0)
            assert answer({"n": n}) == str(2 * n)

    await __import__("asyncio").gather(*map(check, NUMBERS))
"""
UNITTEST = """
class TestSums(unittest.TestCase):
    def test_sums(self):
        for tens in range(4):
            with self.subTest(tens=tens):
                for n in NUMBERS[10 * tens : 10 * tens + 10]:
                    with self.subTest(n=n):
                        self.assertEqual(answer({"n": n}), str(2 * n))
"""


def loop(quiz, source=LOOP, marker=""):
    write(quiz, "test_it.py", NUMBERS, source, marker=marker)


def results(quiz):
    return list(quiz.store.experiments.results(quiz.suite["experiment_id"]))


@pytest.mark.parametrize(("source", "door"), [(LOOP, ()), (LOOP, ("-n2",)), (ASYNC_LOOP, ()), (UNITTEST, ())])
def test_each_subtest_is_a_case(quiz, source, door):
    loop(quiz, source, 'repeats="auto", max_repeats=4')
    ran = quiz.plain_pytest(*TAG, *door, "-rx", plugins=ASYNC, WRONG="0-3")
    assert (quiz.suite["tagged"], quiz.suite["example_count"], quiz.metric("passed")["mean"]) == (
        "baseline",
        40,
        0.9,
    )
    assert "4 of 40 cases, first " in ran.stdout
    quiz.plain_pytest(*door, plugins=ASYNC, WRONG="1-4")
    assert pairing(quiz) == (40, 0, 0)
    quiz.plain_pytest(*door, plugins=ASYNC, WRONG="0-4", code=1)
    assert (quiz.metric("passed")["worse"], quiz.suite["rounds"] > 1) == (1, True)


def test_a_subtest_has_its_own_output_scores_and_metadata(quiz):
    evaluators = "['passed', 'latency', {'name': 'contains', 'params': {'substring': 'idea'}, 'gate': False}]"
    loop(quiz, marker=f"evaluators={evaluators}, gate={{'must_pass': 'tier=smoke'}}")
    quiz.plain_pytest(WRONG="7")
    one = results(quiz)[7]
    assert (one.example.inputs, one.trials[0].outputs) == ({"subtest": "twice 7", "tier": "full"}, "no idea")
    assert [one.mean(key) for key in ("passed", "length", "contains")] == [0, 7, 1]
    assert quiz.metric("latency")["n"] == 40
    assert "FAILED test_it.py::test_sums - " in quiz.plain_pytest(WRONG="2", code=1).stdout
    loop(quiz, marker="gate={'must_pass': 'tier=smoky'}")
    assert "no example matches must_pass 'tier=smoky'" in quiz.plain_pytest(code=1).stdout


def test_in_a_parametrized_test_a_failed_subtest_is_the_cases_miss(quiz):
    source = """
@pytest.mark.parametrize("n", NUMBERS)
def test_sum(n, request):
    subtests, reply = request.getfixturevalue("subtests"), answer({"n": n})
    with subtests.test("is right"):
        assert reply == str(2 * n)
    with subtests.test("is text"):
        assert isinstance(reply, str)
"""
    loop(quiz, source)
    quiz.plain_pytest(*TAG, WRONG="0-3")
    assert (quiz.suite["tagged"], quiz.metric("passed")["mean"]) == ("baseline", 0.9)
    assert "subtest [is right]: assert 'no idea' ==" in quiz.plain_pytest(WRONG="0-12", code=1).stdout


EARLY = """
def test_sums(subtests):
    for n in NUMBERS:
        reply = answer({{"n": n}})
        if reply == "no idea":
            {way_out}
        with subtests.test(n=n):
            assert reply == str(2 * n)
"""


@pytest.mark.parametrize("way_out", ["return", "break", "continue", "assert False", "pytest.skip()", "1 / 0"])
def test_a_subtest_that_is_not_reached_is_no_pass(quiz, way_out):
    loop(quiz, EARLY.format(way_out=way_out))
    quiz.plain_pytest(*TAG)
    for wrong in ("30-39", "0-39"):
        quiz.plain_pytest(WRONG=wrong, code=1)
        assert sum(one.mean("passed") == 1 for one in results(quiz) if "#" in one.example.id) == int(
            wrong[:-3]
        )


def test_a_loop_over_what_the_app_returned_cannot_shrink_unseen(quiz):
    source = """
def test_sums(subtests):
    known = [n for n in NUMBERS if answer({"n": n}) != "no idea"]
    for n in known:
        with subtests.test(n=n):
            assert n >= 0
"""
    loop(quiz, source)
    quiz.plain_pytest(*TAG)
    assert "If you removed or renamed it, accept this run" in quiz.plain_pytest(WRONG="0-9", code=1).stdout
    quiz.workspace.cli("accept")
    quiz.plain_pytest(WRONG="0-9")
    assert (pairing(quiz), quiz.metric("passed")["mean"]) == ((30, 0, 10), 1)


KNOWN = '[n for n in range(40) if answer({"n": n}) != "no idea"]'
OVER = """
class TestSums(unittest.TestCase):
    {in_class}

    def test_sums(self):
        {in_test}
        for n in {over}:
            with self.subTest(n=n):
                assert n >= 0
"""


def over(data, before="", in_class="", in_test=""):
    return before + OVER.format(over=data, in_class=in_class, in_test=in_test)


@pytest.mark.parametrize(
    "source",
    [
        over("KNOWN", before=f"KNOWN = {KNOWN}"),
        over("KNOWN", before=f"KNOWN = []\nKNOWN.extend({KNOWN})"),
        over("self.known", in_class=f"known = property(lambda self: {KNOWN})"),
        over("self.known", in_class=f"known = []\n    def setUp(self): self.known = {KNOWN}"),
        over("known", in_test=f"known = []; known += {KNOWN}"),
        over("known", in_test=f"known = {KNOWN}"),
        over(
            "[1]",
            in_class=f"def more(self):\n        for m in {KNOWN}:\n            with self.subTest(m=m): ...",
            in_test="self.more()",
        ),
        over("CALLS", before="CALLS = [99]", in_test=f"with self.subTest('first'): CALLS.extend({KNOWN})"),
    ],
)
def test_data_that_the_app_may_have_shaped_is_never_taken_for_a_fixed_list(quiz, source):
    loop(quiz, source)
    quiz.plain_pytest(*TAG)
    quiz.plain_pytest(WRONG="0-9", code=1)


@pytest.mark.parametrize(
    "source",
    [
        over("CASES", before=f"CASES = {list(range(39))}[:-9] + [*range(30, 40)]"),
        over("CASES", before="SIZE = 40\nCASES = [2 * k for k in range(SIZE)]"),
        over("self.CASES", in_class="CASES = list(range(40))"),
        over("cases", in_test="cases = list(range(40))"),
    ],
)
def test_a_subtest_that_left_a_list_in_its_file_is_removed(quiz, source):
    loop(quiz, source)
    quiz.plain_pytest(*TAG)
    loop(quiz, source.replace("40", "30"))
    quiz.plain_pytest()
    assert pairing(quiz) == (30, 0, 10)


PARTS = """
tries = []

@pytest.mark.parametrize("model", ["small"])
def test_sums(model, subtests):
    tries.append(1)
    for n in NUMBERS:
        with subtests.test(n=n):
            if n == 39:
                pytest.xfail("known")
            assert answer({"n": n}) == str(2 * n) or len(tries) > 1
    if "DROPS" in os.environ and len(tries) == 1:
        raise ConnectionError
"""


def test_a_case_that_already_misses_is_gated_on_its_share_of_subtests(quiz):
    loop(quiz, PARTS)
    quiz.plain_pytest()  # A subtest that is expected to fail is left out.
    quiz.plain_pytest(*TAG, WRONG="0-2", code=1)
    quiz.plain_pytest(WRONG="1-3")
    quiz.plain_pytest(WRONG="0-30", code=1)
    assert quiz.metric("subtests_passed")["verdict"] == "inconclusive"


def test_a_rerun_keeps_the_miss_of_a_parametrized_cases_subtest(quiz):
    loop(quiz, PARTS)
    quiz.plain_pytest("--reruns=1", plugins=["pytest_rerunfailures"], WRONG="0", DROPS="1", code=1)
    assert (quiz.metric("passed")["mean"], quiz.metric("passed")["errors"]) == (0, 0)


def test_an_assert_outside_the_subtests_makes_the_test_a_case_too(quiz):
    loop(quiz, LOOP + "    assert answer({'n': 50}) == '100'", "repeats='auto'")
    quiz.plain_pytest(*TAG)
    assert quiz.suite["example_count"] == 41
    quiz.plain_pytest(WRONG="50", code=1)


def test_a_subtest_in_a_teardown_is_left_to_pytest(quiz):
    fixture = "@pytest.fixture(autouse=True)\ndef after(subtests):\n yield\n with subtests.test(): assert 0"
    loop(quiz, fixture + LOOP)
    quiz.plain_pytest(*TAG, code=1)
    assert quiz.suite["tagged"] is None


@pytest.mark.parametrize(("marker", "options"), [("retries=1", ()), ("", ("--reruns=1",))])
def test_a_second_try_mends_a_subtests_error_and_keeps_anothers_miss(quiz, marker, options):
    source = """
tries = []

def test_sums(subtests):
    tries.append(1)
    for n in range(4):
        with subtests.test(n=n):
            assert n != 1 or len(tries) > 1
            if n == 2 and len(tries) <= int(os.environ["DROPS"]):
                raise ConnectionError
"""
    loop(quiz, source, marker)
    quiz.plain_pytest(*options, plugins=["pytest_rerunfailures"], DROPS="1")
    assert [one.mean("passed") for one in results(quiz)] == [1, 0, 1, 1]
    quiz.plain_pytest(*options, plugins=["pytest_rerunfailures"], DROPS="2", code=1)
    assert [one.mean("passed") for one in results(quiz)] == [1, 0, None, 1]


def test_subtests_in_a_resume_a_retry_and_shards(quiz):
    other = "def test_other():\n    assert answer({'n': 50}) == '100'"
    loop(quiz, LOOP + "    assert True\n" + other)
    quiz.plain_pytest(INTERRUPT="50", code=2)
    quiz.plain_pytest("--potato-resume", *TAG)
    assert (quiz.calls(), quiz.suite["example_count"], quiz.suite["tagged"]) == ({50: 1}, 42, "baseline")

    quiz.plain_pytest(RAISE="3", code=1)
    quiz.plain_pytest("--potato-retry-errors")
    assert (quiz.calls(), pairing(quiz)) == (dict.fromkeys(range(40), 1), (42, 0, 0))

    for shard in ("1/2", "2/2"):
        quiz.plain_pytest("--potato-shard", shard, WRONG="0-9")
    quiz.workspace.cli("experiment", "merge", "--report", "report.json", code=1)
    assert (pairing(quiz), quiz.metric("passed")["worse"]) == ((42, 0, 0), 10)


def test_subtests_that_a_condition_skips_make_the_run_incomplete(quiz):
    skip = "@pytest.mark.skipif('SKIP' in os.environ, reason='no key')"
    loop(quiz, f"def test_other(): ...\n{skip}{LOOP}")
    quiz.plain_pytest(*TAG)
    quiz.plain_pytest(*TAG, SKIP="1")
    assert (quiz.suite["complete"], quiz.suite["tagged"]) == (False, None)


def test_a_typo_in_a_parametrized_tests_gate_is_found_before_any_call(quiz):
    loop(quiz, PARTS, "gate={'must_pass': 'model=smal'}")
    assert "no example matches must_pass" in quiz.plain_pytest("--potato-shard=1/1", code=4).text
    assert not quiz.calls()
