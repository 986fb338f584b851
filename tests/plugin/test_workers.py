"""Automatic repeats and early stopping under xdist cost what they cost in one process."""

import pytest

from tests.plugin.test_rounds import APP, DROPPED

SUITE = """
import os, pytest, app

@pytest.fixture(scope="module")
def server():
    with open("fixtures.log", "a") as log:
        log.write(f"{{__name__}} {{os.getpid()}}\\n")

@pytest.fixture
def turn(request, server):
    '''Which repeat this is, going by a file, since any worker may take it.'''
    with open(f"{{request.node.name}}.log", "a+") as log:
        log.seek(0)
        return len(log.read()) + log.write(".") - 1

def test_before_{name}(): pass

@pytest.mark.potato_suite(repeats="auto")
@pytest.mark.parametrize("n", {cases})
def test_{name}(n, turn):
    assert app.answer({{"n": n}}, turn) == str(2 * n)

@pytest.mark.parametrize("n", range(5))
def test_after_{name}(n): pass
"""
OWN_SCHEDULER = """
import xdist.scheduler

class Own(xdist.scheduler.WorkStealingScheduling): ...

def pytest_xdist_make_scheduler(config, log):
    return Own(config, log)
"""


def run(quiz, *args, **options):
    for log in quiz.path.glob("*.log"):
        log.unlink()
    ran = quiz.plain_pytest(*args, **options)
    return ran, quiz.calls(), {suite["name"]: suite["metrics"] for suite in quiz.report["suites"]}


def write_suites(quiz, cases="range(40)"):
    quiz.workspace.write("app.py", APP)
    (quiz.path / "potato.yaml").unlink()
    for name in "ab":
        quiz.workspace.write(f"test_{name}.py", SUITE.format(name=name, cases=cases))
    run(quiz, "--potato-tag=baseline", "-n2")


@pytest.mark.parametrize("dist", ["load", "worksteal", "loadfile", "loadgroup", "own"])
def test_ordinary_tests_take_the_same_rounds_under_any_scheduler(quiz, dist):
    write_suites(quiz)
    _, calls, metrics = run(quiz, code=1, **DROPPED)
    assert 2 < calls[0] < 12
    if dist == "own":
        quiz.workspace.write("conftest.py", OWN_SCHEDULER)
    assert run(quiz, "-n3", f"--dist={dist.replace('own', 'load')}", code=1, **DROPPED)[1:] == (
        calls,
        metrics,
    )
    if dist in ("load", "loadfile"):  # Further rounds find the module's fixtures still alive.
        set_ups = (quiz.path / "fixtures.log").read_text().splitlines()
        assert len(set_ups) == len(set(set_ups))
    assert run(quiz, "-n2", CHANCE="1")[1] == dict.fromkeys(range(40), 2)


def test_cases_in_several_groups_take_every_repeat_and_say_so(quiz):
    write_suites(quiz, "[pytest.param(n, marks=pytest.mark.xdist_group(str(n % 2))) for n in range(4)]")
    ran, calls, _ = run(quiz, "-n2", "--dist=loadgroup")
    assert (calls.total(), "because its cases are in several xdist groups" in ran.stdout) == (48, True)


def test_a_worker_that_dies_in_a_later_round_leaves_no_other_waiting(quiz):
    write_suites(quiz)
    run(quiz, "-n2", "test_a.py", code=1, DIE="7/1", **DROPPED)
    assert (quiz.suite["complete"], quiz.suite["rounds"]) == (False, 2)


@pytest.mark.parametrize("dist", ["load", "worksteal", "loadscope"])
def test_ordinary_tests_stop_early(quiz, dist):
    source = "import pytest, app\n@pytest.mark.potato_suite\n@pytest.mark.parametrize('n', range(200))\n"
    quiz.workspace.write("test_it.py", f"{source}def test_it(n): assert app.answer({{'n': n}}) == str(2 * n)")
    quiz.plain_pytest("--potato-tag=baseline")
    quiz.plain_pytest("--potato-early-stop", "-n2", f"--dist={dist}", code=1, WRONG="0-150")
    assert (quiz.suite["stopped_early"], quiz.metric("passed")["verdict"]) == (True, "regressed")
    assert quiz.calls().total() < 120


def test_a_worker_stops_waiting_for_one_that_its_own_fixture_holds_up(quiz):
    write_suites(quiz, "range(12)")
    source = (quiz.path / "test_a.py").read_text()
    locked = "def server():\n    import filelock\n    with filelock.FileLock('gpu.lock'):\n        yield\n"
    quiz.workspace.write("test_a.py", source.replace("def server():\n", locked))
    _, calls, metrics = run(quiz, "-k", "test_a and not (before or after)", CHANCE="0.8")
    assert run(quiz, "-k", "test_a and not (before or after)", "-n2", CHANCE="0.8")[1:] == (calls, metrics)
