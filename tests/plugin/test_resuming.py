"""What a resume or a retry may reuse, and whose journal a run may delete."""

import resource
import signal
import subprocess
import time

import pytest

from tests.plugin.test_long_runs import commit, wait_for_call
from tests.quiz import APP

MODELS = """
import os, app

def answer(inputs, model):
    if os.environ.get("STOP") == f"{model}/{inputs['n']}":
        raise KeyboardInterrupt
    return app.answer(inputs)
"""
HELPED = f"""{APP}
plain = answer

def answer(inputs):
    import helper

    with open("seen.txt", "a") as file:
        file.write(".")
    return helper.prefix() + plain(inputs)
"""
HELPER = "def prefix():\n    return open('prompts/report.md').read()"


@pytest.fixture(params=[("run", "--"), ("pytest", "--potato-")], ids=["run", "pytest"])
def start(quiz, request):
    door, prefix = request.param
    return lambda *flags, **env: getattr(quiz, door)(*(prefix + flag for flag in flags), **env)


def journals(quiz):
    return list(quiz.store.scratch("journals").glob("*.jsonl"))


@pytest.mark.parametrize("flag", ["baseline=none", "tag=baseline", "shard=1/1"])
def test_the_finished_suites_of_an_interrupted_command_do_not_run_again(quiz, start, flag):
    quiz.workspace.write("models.py", MODELS)
    quiz.configure(target="models:answer", matrix={"model": ["a", "b", "c"]})
    start("tag=baseline")
    before = [[{"experiment_id": suite["experiment_id"]}] for suite in quiz.report["suites"]]
    start(flag, STOP="c/34", code=2)
    finished = [suite["experiment_id"] for suite in quiz.report["suites"][:2]]
    start(flag, "resume")
    assert quiz.calls() == dict.fromkeys(range(34, 40), 1)
    assert [suite["experiment_id"] for suite in quiz.report["suites"][:2]] == finished
    assert journals(quiz) == []
    if flag == "tag=baseline":
        compared = [
            [{"experiment_id": b["experiment_id"]} for b in s["baselines"]] for s in quiz.report["suites"]
        ]
        assert compared == before
    if flag == "shard=1/1":
        assert len(quiz.workspace.cli("experiment", "merge", "--json").json()["suites"]) == 3
    start(flag, "resume")
    assert quiz.calls().total() == 120


def test_fixed_repeats_resume_trial_by_trial(quiz, start):
    quiz.workspace.write(
        "app.py", f"{APP}\ndef once(inputs, repeat): return answer(inputs) if repeat else '0'"
    )
    quiz.configure(target="app:once", repeats=3)
    start(DIE="39", code=9)
    start("resume")
    assert (quiz.calls(), quiz.suite["calls"]) == ({39: 2}, 120)


@pytest.mark.parametrize(
    "other", [["--potato-filter=tags.tier=smoke"], ["--potato-repeats=2"], ["-k", "q001"], ["-k", "is_short"]]
)
def test_a_run_of_another_selection_leaves_the_journal(quiz, other):
    quiz.run(DIE="38", code=9)
    quiz.pytest(*other)
    quiz.run("--resume")
    assert sorted(quiz.calls()) == [38, 39]


def test_a_whole_run_supersedes_a_dead_runs_journal_but_not_a_live_ones(quiz):
    quiz.run(DIE="10", code=9)
    with quiz.workspace.start("potato-eval", "run", env={"HANG": "30"}) as live:
        wait_for_call(quiz, 30)
        quiz.run()
        live.kill()
    assert len(journals(quiz)) == 1
    quiz.run("--resume")
    assert sorted(quiz.calls()) == list(range(30, 40))


@pytest.mark.parametrize("in_git", [False, True], ids=["no-git", "untracked"])
@pytest.mark.parametrize(
    ("name", "text"),
    [("helper.py", "def prefix(): return 'no'"), ("prompts/report.md", "no")],
    ids=["code", "text"],
)
def test_nothing_is_reused_after_an_edit_that_git_cannot_see(quiz, in_git, name, text):
    for file, content in {"app.py": HELPED, "helper.py": HELPER, "prompts/report.md": ""}.items():
        quiz.workspace.write(file, content)
    if in_git:
        commit(quiz)
    quiz.baseline()
    quiz.run(RAISE="3", code=1)
    quiz.run("--retry-errors")
    assert quiz.calls() == {3: 1}  # The file that the app writes is no edit.
    quiz.run(DIE="39", code=9)
    quiz.workspace.write(name, text)
    for option in ("--retry-errors", "--resume"):
        assert f"{name} has changed" in quiz.run(option, "--max-calls=39", code=1).stdout
        assert (len(quiz.calls()), quiz.metric()["mean"]) == (39, 0)
        max(journals(quiz)).unlink()


def test_without_git_or_hashes_a_retry_calls_everything(quiz):
    quiz.run()
    for file in quiz.store.scratch("journals").iterdir():
        file.unlink()
    assert "without git" in quiz.run("--retry-errors").stdout
    assert len(quiz.calls()) == 40


@pytest.mark.parametrize(
    "args", [("potato-eval", "run"), ("pytest", "potato.yaml", "-p", "no:cacheprovider")]
)
def test_a_journal_that_cannot_be_written_stops_the_run_and_is_named(quiz, args):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (6000, 6000))

    env = {**quiz.workspace.env, "PYTHONDONTWRITEBYTECODE": "1"}
    ran = subprocess.run(args, cwd=quiz.path, env=env, preexec_fn=limit, capture_output=True, text=True)
    assert ran.returncode == 4
    assert f"{journals(quiz)[0]} could not be written: File too large" in ran.stderr
    assert "--resume" in ran.stderr
    first = quiz.calls().total()
    quiz.run("--resume")
    assert (first < 30, first + quiz.calls().total()) == (True, 41)


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGHUP])
@pytest.mark.parametrize(
    "args", ["potato-eval run --concurrency=2", "pytest potato.yaml", "pytest potato.yaml -n2"]
)
def test_a_signal_that_ends_the_run_ends_its_commands(quiz, args, how):
    script = "echo 0 >> calls.log; (while sleep 0.05; do echo . >> alive.log; done) & sleep 20; kill $!"
    quiz.configure(target={"command": ["sh", "-c", script]})
    with quiz.workspace.start(*args.split()) as process:
        wait_for_call(quiz, 0)
        process.send_signal(how)
        assert process.wait() == -how
    time.sleep(1)  # Workers learn of the controller's death a moment later.
    (quiz.path / "alive.log").unlink(missing_ok=True)
    time.sleep(0.5)
    assert not (quiz.path / "alive.log").exists()
    assert len(journals(quiz)[0].read_text().splitlines()) == 1  # A command that we killed has not failed.


def test_a_module_from_outside_the_project_counts_even_if_a_worker_loads_it_late(
    quiz, workers, tmp_path_factory
):
    helper = tmp_path_factory.mktemp("library") / "helper.py"
    helper.write_text("def prefix(): return ''")
    quiz.workspace.write("app.py", f"import sys\nsys.path.append({str(helper.parent)!r})\n{HELPED}")
    quiz.baseline()
    quiz.pytest(*workers)
    helper.write_text("def prefix(): return 'no'")
    assert f"{helper} has changed" in quiz.run("--retry-errors", code=1).stdout


@pytest.mark.parametrize("in_git", [False, True])
def test_a_report_is_no_edit_and_in_git_nor_is_any_output(quiz, in_git):
    if in_git:
        commit(quiz)
    quiz.workspace.write("trace.json" if in_git else "run.log", "1")
    for _ in range(2):
        quiz.pytest("--junitxml=gate.xml", code=1, RAISE="3")
    quiz.workspace.write("trace.json" if in_git else "run.log", "2")
    quiz.pytest("--junitxml=gate.xml", "--potato-retry-errors")
    assert quiz.calls() == {3: 1}


@pytest.mark.parametrize("option", ["--potato-resume", "--potato-retry-errors"])
def test_reuse_does_not_erase_a_failure_in_a_teardown(quiz, option):
    fixture = (
        "import pytest\n@pytest.fixture(scope='module', autouse=True)\ndef leak():\n    yield\n    assert 0"
    )
    quiz.workspace.write("conftest.py", fixture)
    for _ in range(2):
        assert "failed outside the target" in quiz.pytest(option, code=1).stdout


def test_automatic_repeats_use_no_trials_of_fixed_ones(quiz):
    quiz.run("--repeats=6")
    assert "automatic repeats" in quiz.run("--repeats=auto", "--retry-errors", code=4).stderr
    quiz.run("--repeats=6", DIE="39", code=9)
    quiz.run("--repeats=auto", "--resume")
    assert quiz.calls().total() == 240


def test_git_vouches_for_nothing_before_the_first_commit(quiz):
    for file, content in {"app.py": HELPED, "helper.py": HELPER, "prompts/report.md": ""}.items():
        quiz.workspace.write(file, content)
    quiz.workspace.run("sh", "-c", "git init -q && git add -A")
    quiz.baseline()
    quiz.run()
    quiz.workspace.write("prompts/report.md", "no")
    quiz.run("--retry-errors", code=1)


def test_an_older_complete_shard_does_not_stand_in_for_an_interrupted_one(quiz):
    quiz.baseline()
    quiz.run("--shard=1/1")
    quiz.run("--shard=1/1", WRONG="0-29", INTERRUPT="30", code=2)
    assert "is incomplete" in quiz.workspace.cli("experiment", "merge", code=4).stderr
