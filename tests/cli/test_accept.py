"""`potato-eval accept`, the verdicts that offer it, and the viewer's button, with real runs and real git."""

import dataclasses
import html
import shutil

import pytest
import yaml

from pytest_potato_eval import Store, run_suite
from pytest_potato_eval.gate.verdicts import NEW_EXAMPLES, Violation
from pytest_potato_eval.reports.terminal import render
from tests.quiz import Quiz, examples
from tests.viewer.fixtures import *  # noqa: F403
from tests.workspace import Workspace

OUR_PLUGIN = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTEST_PLUGINS": "pytest_potato_eval.plugin"}
MARKED = """
import pytest
import app

@pytest.mark.potato_suite(dataset="quiz@prod", evaluators=["exact_match"], repeats="auto", max_repeats=3)
@pytest.mark.parametrize("model", ["small", "large"])
def test_doubles(example, model):
    return app.answer(example.inputs)

@pytest.mark.potato_suite(name="plain cases", repeats="auto", max_repeats=3)
@pytest.mark.parametrize("n", range(12))
def test_cases(n):
    assert app.answer({"n": n}) == str(2 * n)
"""


def git(quiz, *args):
    identity = ("-c", "user.name=t", "-c", "user.email=t@example.org")
    return quiz.workspace.run("git", *identity, *args).stdout


def commit_all(quiz, ignored=""):
    quiz.workspace.write(".gitignore", f"calls.log\nreport.*\n__pycache__\n.pytest_cache\n{ignored}")
    if not git_top(quiz):
        git(quiz, "init", "--quiet")
    git(quiz, "add", "--all")
    git(quiz, "commit", "--quiet", "--allow-empty", "--message", "Work")


def git_top(quiz):
    return quiz.workspace.run("git", "rev-parse", "--show-toplevel", code=None).stdout.strip()


def staged(quiz):
    return set(git(quiz, "diff", "--cached", "--no-renames", "--name-status").splitlines())


def files_of(run, status, store="eval_store"):
    return {f"{status}\t{store}/experiments/{run}/{name}" for name in ("summary.json", "results.jsonl")}


def tags_file(quiz, status, store="eval_store"):
    (file,) = (quiz.store.path / "tags").iterdir()
    return {f"{status}\t{store}/tags/{file.name}"}


def accept(quiz, *args, code=0):
    return quiz.workspace.cli("accept", *args, code=code).text


def printed(text, purpose):
    (line,) = [line for line in text.splitlines() if line.startswith(purpose)]
    return line.partition(": ")[2]


def follow(workspace, text, purpose, **env):
    """Paste a printed command into a shell, which goes on after a failed gate."""
    return workspace.shell(f"set +e; {printed(text, purpose)}", {**OUR_PLUGIN, **env}).stdout


def configure_suites(quiz, suites):
    quiz.workspace.write("models.py", "import app\ndef answer(inputs, model=''): return app.answer(inputs)")
    shared = {"dataset": "quiz", "target": "models:answer", "evaluators": ["exact_match"]}
    suites = {name: {**shared, **settings} for name, settings in suites.items()}
    quiz.workspace.write("potato.yaml", yaml.safe_dump({"suites": suites}))


def tagged_suites(quiz):
    return {quiz.store.experiments.get(run).suite for run in quiz.store.experiments.tags()}


def test_it_stages_the_new_baseline_in_place_of_the_old_and_touches_nothing_else(quiz):
    old = quiz.baseline()
    commit_all(quiz)
    quiz.workspace.write("notes.txt", "staged")
    git(quiz, "add", "notes.txt")
    quiz.workspace.write("notes.txt", "edited since")
    quiz.add_dataset("other", examples(2))
    ran = quiz.pytest(WRONG="0-19", code=1)
    assert printed(ran.stdout, "To accept this change on purpose") == "potato-eval accept quiz"
    said, new = accept(quiz, "quiz"), quiz.suite["experiment_id"]
    assert (quiz.tagged(), "is staged in git" in said, "Warning" in said) == (new, True, False)
    assert staged(quiz) == {"A\tnotes.txt", *files_of(new, "A"), *files_of(old, "D"), *tags_file(quiz, "M")}
    assert git(quiz, "show", ":notes.txt") == "staged"
    assert len(list(quiz.store.experiments.results(old))) == 40
    git(quiz, "commit", "--quiet", "--message", "Accept")
    assert git(quiz, "status", "--porcelain") == " M notes.txt\n?? eval_store/datasets/other/\n"
    again = accept(quiz)
    assert ("already names" in again, "committed already" in again, staged(quiz)) == (True, True, set())
    git(quiz, "clone", "--quiet", ".", "clone")
    Workspace(quiz.path / "clone").cli("run", "--baseline", "baseline", env={"WRONG": "0-19"})


def test_the_first_baseline_of_a_project_in_a_subfolder_is_staged_from_any_folder(workspace):
    workspace.run("git", "init", "--quiet")
    (workspace.path / "my [app]" / "src").mkdir(parents=True)
    quiz, store = Quiz(Workspace(workspace.path / "my [app]")), "my [app]/eval_store"
    inner = Workspace(quiz.path / "src")
    said = follow(inner, quiz.run().stdout, "To make a baseline")
    assert staged(quiz) == {*files_of(quiz.tagged(), "A", store), *tags_file(quiz, "A", store)}
    follow(inner, said, "The dataset quiz has changes that are not staged")
    assert f"A\t{store}/datasets/quiz/meta.json" in staged(quiz)


def test_a_baseline_that_was_replaced_before_it_was_staged_still_leaves_git(quiz):
    first = quiz.baseline()
    commit_all(quiz)
    quiz.baseline()
    quiz.run()
    accept(quiz)
    assert staged(quiz) == {*files_of(quiz.tagged(), "A"), *files_of(first, "D"), *tags_file(quiz, "M")}


def test_without_git_it_only_moves_the_tag(quiz):
    quiz.run()
    assert "not in a git repository" in accept(quiz)
    assert quiz.tagged() == quiz.suite["experiment_id"]


@pytest.mark.parametrize("ignored", ["eval_store/", "*.jsonl", "experiments/"])
def test_what_git_ignores_is_never_forced_in(quiz, ignored):
    commit_all(quiz, ignored)
    quiz.run()
    said = accept(quiz)
    assert ("nothing was staged" in said, staged(quiz)) == (True, set())
    assert quiz.tagged() == quiz.suite["experiment_id"]
    if ignored != "eval_store/":
        quiz.workspace.shell(said.partition("To stage both: ")[2])
        assert staged(quiz) == {*files_of(quiz.tagged(), "A"), *tags_file(quiz, "A")}


def test_a_sqlite_store_is_staged_only_if_git_tracks_it(quiz):
    shutil.rmtree(quiz.store.path)
    settings = (quiz.path / "potato.yaml").read_text()
    quiz.workspace.write("potato.yaml", settings + "datasets: {storage: sqlite}\n")
    commit_all(quiz)
    quiz.store = Store(quiz.store.path, storage="sqlite")
    quiz.add_dataset("quiz", examples(40))
    quiz.run()
    assert ("Git does not track datasets.sqlite" in accept(quiz), staged(quiz)) == (True, set())
    commit_all(quiz)
    quiz.run(WRONG="0-19", code=1)
    accept(quiz)
    assert (quiz.tagged(), staged(quiz)) == (quiz.suite["experiment_id"], {"M\teval_store/datasets.sqlite"})


def test_a_failure_of_git_is_reported_and_a_second_try_finishes(quiz):
    old = quiz.baseline()
    commit_all(quiz)
    quiz.run()
    lock = quiz.workspace.write(".git/index.lock", "")
    assert "has moved for quiz, but staging did not finish" in accept(quiz, code=4)
    lock.unlink()
    accept(quiz)
    assert staged(quiz) == {*files_of(quiz.tagged(), "A"), *files_of(old, "D"), *tags_file(quiz, "M")}


def test_a_tag_whose_run_is_lost_can_be_moved(quiz):
    old = quiz.baseline()
    quiz.run()
    shutil.rmtree(quiz.store.path / "experiments" / old)
    accept(quiz)
    assert quiz.tagged() == quiz.suite["experiment_id"]


@pytest.mark.parametrize("names", [["main", "release"], ["release", "main"]])
def test_of_two_baselines_the_release_moves_only_when_asked(quiz, names):
    old = quiz.baseline("main")
    quiz.store.experiments.tag(old, "release")
    quiz.configure(gate={"baseline": names})
    commit_all(quiz)
    quiz.run(WRONG="0-19", code=1)
    said, new = accept(quiz), quiz.suite["experiment_id"]
    assert [quiz.tagged(tag) for tag in ("main", "release", "baseline")] == [new, old, None]
    assert staged(quiz) == {*files_of(new, "A"), *tags_file(quiz, "M")}
    assert printed(said, "The tag 'release' has not moved") == f"potato-eval accept {new} --tag release"
    ran = quiz.run(WRONG="0-19", code=1)
    assert printed(ran.stdout, "To accept this change") == "potato-eval accept quiz --tag release"
    follow(quiz.workspace, ran.stdout, "To accept this change")
    assert (quiz.tagged("release"), files_of(old, "D") < staged(quiz)) == (quiz.suite["experiment_id"], True)


def test_it_moves_the_tag_that_an_option_named(quiz):
    quiz.baseline("nightly")
    quiz.run("--baseline", "nightly")
    accept(quiz)
    assert (quiz.tagged("nightly"), quiz.tagged()) == (quiz.suite["experiment_id"], None)


def test_a_baseline_that_the_suite_names_by_id_stays_in_git(quiz):
    old = quiz.baseline()
    quiz.configure(gate={"baseline": old})
    commit_all(quiz)
    quiz.run()
    assert f"gate.baseline names {old}" in accept(quiz)
    assert staged(quiz) == {*files_of(quiz.suite["experiment_id"], "A"), *tags_file(quiz, "M")}


@pytest.mark.parametrize(
    ("args", "env", "why"),
    [
        (["-k", "q001"], {}, "it is incomplete"),
        ([], {"INTERRUPT": "5"}, "it is incomplete"),
        (["--potato-early-stop"], {"WRONG": "0-39"}, "it stopped early"),
        (["--potato-shard", "1/2"], {}, "one shard"),
        (["--potato-filter", "tags.tier=smoke"], {}, "it ran only tags.tier=smoke"),
        ([], {"RAISE": "3"}, "the model is down"),
    ],
)
def test_a_partial_filtered_or_errored_run_is_refused(quiz, args, env, why):
    old = quiz.baseline()
    ran = quiz.pytest(*args, code=None, **env)
    assert ": potato-eval accept" not in ran.stdout
    said = accept(quiz, code=4)
    assert (why in said, "Nothing was changed." in said, quiz.tagged()) == (True, True, old)


def test_a_filter_is_refused_only_where_it_narrows_the_suite_or_its_baseline(quiz):
    ran = quiz.run("--filter", "tags.tier=smoke")
    assert "leaves out examples of the suite" in accept(quiz, code=4)
    accept(quiz, "--tag", "smoke")
    assert quiz.tagged("smoke") == quiz.suite["experiment_id"]
    follow(quiz.workspace, ran.stdout, "To make a baseline")
    assert quiz.store.experiments.get(quiz.tagged()).example_count == 40
    quiz.configure(filter=["category=maths"])
    quiz.run()
    assert "the run that has the tag 'baseline'" in accept(quiz, code=4)
    quiz.store.experiments.untag("quiz", "baseline")
    accept(quiz)
    assert quiz.store.experiments.get(quiz.tagged()).example_count == 30


def test_errors_are_accepted_only_as_far_as_the_suite_tolerates_them(quiz):
    quiz.configure(gate={"max_error_rate": 0.1})
    quiz.run(RAISE="0-9", code=1)
    assert "max_error_rate is 0.1" in accept(quiz, code=4)
    quiz.run(RAISE="3")
    assert "it has 1 error" in accept(quiz)


def test_it_says_what_a_new_baseline_cannot_clear(quiz):
    quiz.configure(
        evaluators=[{"name": "exact_match", "min_mean": 0.9}], gate={"must_pass": ["category=safety"]}
    )
    quiz.baseline()
    quiz.run(WRONG="0-39", code=1)
    said = accept(quiz)
    stay = [line for line in said.splitlines() if "cannot clear" in line]
    assert [("min_mean 0.9" in line, "must_pass" in line) for line in stay] == [(True, False), (False, True)]
    assert "later runs will be inconclusive" in said


def test_no_names_means_the_suites_of_the_last_command(quiz, workers):
    configure_suites(quiz, {"old": {}})
    quiz.workspace.cli("run")
    configure_suites(quiz, {"a": {}, "b": {}})
    quiz.plain_pytest("potato.yaml", *workers)
    accept(quiz)
    assert tagged_suites(quiz) == {"a", "b"}


def test_a_resume_goes_on_with_the_command_that_was_interrupted(quiz):
    quiz.add_dataset("more", examples(5, start=50))
    suite = {"target": "app:answer", "evaluators": ["exact_match"]}
    quiz.workspace.write(
        "potato.yaml", yaml.safe_dump({"suites": {"quiz": suite, "more": suite}}, sort_keys=False)
    )
    commit_all(quiz)
    quiz.workspace.pytest("potato.yaml", code=2, env={"INTERRUPT": "52"})
    quiz.workspace.pytest("potato.yaml", "--potato-resume")
    quiz.workspace.cli("accept")
    assert quiz.tagged(suite="quiz")
    assert quiz.tagged(suite="more")


def test_one_refusal_changes_nothing_and_gives_the_command_for_the_rest(quiz):
    configure_suites(quiz, {"a": {}, "b": {}})
    quiz.plain_pytest("potato.yaml", "--deselect", "potato.yaml::b[q001][exact_match]")
    said = accept(quiz, code=4)
    assert tagged_suites(quiz) == set()
    follow(quiz.workspace, said, "Nothing was changed")
    assert tagged_suites(quiz) == {"a"}


def test_an_old_run_of_another_commit_must_be_named(quiz):
    commit_all(quiz)
    quiz.run()
    commit_all(quiz)
    run = quiz.store.experiments.get(quiz.suite["experiment_id"])
    results = list(quiz.store.experiments.results(run.id))
    quiz.store.experiments.delete(run.id)
    quiz.store.experiments.save(dataclasses.replace(run, created_at="2020-01-02T03:04:05+00:00"), results)
    assert "Run it again, or name the suite" in accept(quiz, code=4)
    assert "Warning: quiz ran on 2020-01-02 at commit" in accept(quiz, "quiz")
    assert quiz.tagged() == run.id


def test_a_matrix_name_takes_the_combinations_that_it_still_has(quiz):
    configure_suites(quiz, {"m": {"matrix": {"model": ["a", "gone"]}}, "other": {}})
    quiz.workspace.cli("run")
    configure_suites(quiz, {"m": {"matrix": {"model": ["a", "b", "unrun"]}}, "other": {}})
    quiz.workspace.cli("run", "m[b]")
    assert "left out: m[unrun]" in accept(quiz, "m")
    assert tagged_suites(quiz) == {"m[a]", "m[b]"}


@pytest.mark.parametrize("name", ["it's $HOME; a@b/é *", "-x", "two  spaces"])
def test_the_printed_command_holds_for_any_name(quiz, name):
    configure_suites(quiz, {name: {}})
    commit_all(quiz)
    follow(quiz.workspace, quiz.workspace.cli("run").stdout, "To make a baseline")
    assert staged(quiz) == {*files_of(quiz.tagged(suite=name), "A"), *tags_file(quiz, "A")}


def test_bad_input_gets_a_clear_error(quiz):
    assert "there is no run to accept" in accept(quiz, code=4)
    assert "has no run" in accept(quiz, "quiz", code=4)
    first = quiz.baseline()
    quiz.run()
    assert "Did you mean 'quiz'?" in accept(quiz, "quiz", "quizz", code=4)
    assert "no suite called ''" in accept(quiz, "", code=4)
    assert "cannot be a tag" in accept(quiz, "--tag", "latest", code=4)
    assert "are both runs of 'quiz'" in accept(quiz, "quiz", first, code=4)
    assert quiz.tagged() == first


def test_a_stored_run_and_a_rescore_are_named_by_id(quiz):
    quiz.baseline()
    quiz.run(WRONG="0-19", code=1)
    worse = quiz.suite["experiment_id"]
    quiz.run()
    compared = quiz.workspace.cli("experiment", "compare", "baseline", worse, code=1)
    rescored = quiz.workspace.cli("experiment", "rescore", worse, code=1)
    assert "is a rescore" in accept(quiz, code=4)
    follow(quiz.workspace, compared.stdout, "To accept this change")
    assert quiz.tagged() == worse
    follow(quiz.workspace, rescored.stdout, "To accept this change")
    assert quiz.store.experiments.get(quiz.tagged()).is_rescored


@pytest.mark.parametrize(
    ("settings", "args"),
    [({"repeats": "auto", "max_repeats": 3}, []), ({"repeats": 3}, ["--potato-repeats", "1"])],
)
def test_too_few_repeats_are_accepted_with_a_command_that_records_them_all(quiz, settings, args):
    suite = {"matrix": {"model": ["a:b"]}, "gate": {"baseline": "main"}, **settings}
    configure_suites(quiz, {"m": suite, "other": {}})
    quiz.plain_pytest("potato.yaml", "--potato-tag", "main")
    other = quiz.tagged("main", "other")
    bounded = [{"name": "exact_match", "min_mean": 0.9}]
    configure_suites(quiz, {"m": {**suite, "evaluators": bounded}, "other": {}})
    quiz.plain_pytest("potato.yaml", *args, WRONG="0-29", code=1)
    quiz.store.add_examples("quiz", examples(5, start=40))
    inner = Workspace(quiz.workspace.write("src/empty.txt", "").parent)
    said = inner.cli("accept", "m").stdout
    assert "has 1 of 3 repeats" in said
    assert "To record a full" not in follow(inner, said, "To record a full baseline", WRONG="0-29")
    (run,) = [quiz.store.experiments.get(one) for one in quiz.store.experiments.tags() if one != other]
    assert (run.repeats, run.example_count, run.passed) == (3, 40, False)
    assert len(quiz.store.experiments.list("other")) == 2


def test_marked_tests_are_accepted_and_recorded_in_full(quiz):
    (quiz.path / "potato.yaml").write_text("")
    quiz.workspace.write("evals.py", MARKED)
    quiz.plain_pytest("evals.py", "--potato-tag", "baseline")
    quiz.plain_pytest("evals.py", WRONG="0-29", code=1)
    for name in ("test_doubles", "plain cases"):
        said = accept(quiz, name)
        follow(quiz.workspace, said, "To record a full baseline", WRONG="0-9")
    runs = [quiz.store.experiments.get(one) for one in quiz.store.experiments.tags()]
    assert {run.suite: (run.repeats, len(quiz.store.experiments.list(run.suite))) for run in runs} == {
        "test_doubles[small]": (3, 3),
        "test_doubles[large]": (3, 3),
        "plain cases": (3, 3),
    }
    assert all(run.aggregates[run.metrics[0].key].mean < 1 for run in runs)


def test_a_gain_is_offered_and_then_cannot_be_lost_unnoticed(quiz):
    quiz.baseline(WRONG="0-14")
    assert "potato-eval accept" not in quiz.run(WRONG="0-13").stdout
    assert "potato-eval accept" not in quiz.run("--filter", "category=safety").stdout
    follow(quiz.workspace, quiz.run().stdout, "To keep this gain")
    quiz.run(WRONG="0-14", code=1)
    assert quiz.metric()["verdict"] == "regressed"


def test_a_run_that_is_tagged_is_not_offered(quiz):
    quiz.baseline(WRONG="0-14")
    assert "potato-eval accept" not in quiz.run("--tag", "baseline").stdout


def test_a_report_from_ci_says_to_run_the_suite_first(quiz):
    quiz.baseline()
    quiz.run("--report", "report.md", WRONG="0-19", CI="true", code=1)
    line = "run the suite on your machine and commit what this stages: `potato-eval accept quiz`"
    assert line in (quiz.path / "report.md").read_text()


@pytest.mark.parametrize(
    ("row", "rule", "purposes"),
    [
        ({"slice": NEW_EXAMPLES}, "new_examples", ["To accept new examples that are meant to be hard"]),
        ({}, "could_fall", ["To replace the baseline with one that later runs could fall from"]),
        ({"run_mean": 0.0}, "could_fall", []),
    ],
)
def test_hard_new_examples_and_a_baseline_at_zero_have_their_own_words(quiz, row, rule, purposes):
    settings = {"root": quiz.path, "target": lambda inputs: str(2 * inputs["n"]), "evaluators": ["contains"]}
    run_suite("quiz", tag="baseline", **settings)
    verdict = run_suite("quiz", **settings)
    failures = (Violation("it fails", rule=rule, about_baseline=True),)
    metric = dataclasses.replace(verdict.metrics[0], verdict="inconclusive", failures=failures, **row)
    lines = [line.text for line in render(dataclasses.replace(verdict, metrics=(metric,)))]
    offers = [line.partition(":")[0].partition(",")[0] for line in lines if line.endswith("accept quiz")]
    assert offers == purposes


def test_the_viewers_button_checks_and_stages_as_the_command_does(quiz, client):
    def press(run):
        return client.post(f"/experiment/{run}/tag", data={"tag": "baseline"}, follow_redirects=True)

    quiz.configure(evaluators=[{"name": "exact_match", "min_mean": 0.9}])
    old = quiz.baseline()
    commit_all(quiz)
    quiz.run(WRONG="0-19", code=1)
    worse = quiz.suite["experiment_id"]
    quiz.run("--filter", "tags.tier=smoke")
    narrow = quiz.suite["experiment_id"]
    refused = press(narrow)
    assert (refused.status_code, "it ran only" in refused.text, quiz.tagged()) == (409, True, old)
    assert f"potato-eval accept {worse}" in client.get(f"/experiment/{worse}").text
    assert "cannot clear this failure" in html.unescape(press(worse).text)
    assert staged(quiz) == {*files_of(worse, "A"), *files_of(old, "D"), *tags_file(quiz, "M")}
    client.post(f"/datasets/api/experiments/{narrow}/tag", json={"tag": "baseline"})
    assert quiz.tagged() == narrow
