"""`potato-eval run` and `potato-eval experiment`."""

import shutil

import pytest

from pytest_potato_eval import run_suite
from tests.junit import check_junit


def test_every_door_gives_the_same_verdict(quiz):
    baseline = quiz.baseline()
    quiz.pytest(WRONG="0-11", code=1)
    from_pytest = quiz.suite
    ran = quiz.run("--concurrency", "4", WRONG="0-11", code=1)
    assert "REGRESSED" in ran.stdout
    assert quiz.suite["metrics"] == from_pytest["metrics"]
    compared = quiz.workspace.cli(
        "experiment", "compare", baseline, from_pytest["experiment_id"], "--json", code=1
    )
    assert compared.json()["suites"][0]["metrics"] == from_pytest["metrics"]


def test_reports_are_whole_and_in_place_whatever_the_target_does(quiz):
    quiz.workspace.write(
        "noisy.py",
        """
        import os
        print("loading")
        def run(inputs):
            os.makedirs("deeper")
            os.chdir("deeper")
            print("thinking")
            return "0"
        """,
    )
    quiz.configure(target="noisy:run", evaluators=["exact_match"])
    assert quiz.run("--json").json() == quiz.report


@pytest.mark.parametrize(
    "args", [["run", "absent"], ["run", "quiz", "--repeats", "0"], ["experiment", "show", "x"]]
)
def test_bad_usage_exits_4(quiz, args):
    ran = quiz.workspace.cli(*args, code=4)
    assert "Error" in ran.stderr
    assert "Traceback" not in ran.stderr


def test_list_show_and_tag(quiz):
    cli = quiz.workspace.cli
    first = quiz.baseline()
    quiz.run(WRONG="0-19", code=1)
    second = quiz.suite["experiment_id"]
    listed = cli("experiment", "list", "--json").json()
    assert [(row["id"], row["tags"], row["passed"]) for row in listed] == [
        (second, [], False),
        (first, ["baseline"], True),
    ]
    assert "FAILED" in cli("experiment", "list").stdout
    assert "no idea" in cli("experiment", "show", "latest", "--results").stdout
    shown = cli("experiment", "show", "quiz@baseline", "--json", "--results").json()
    assert (shown["id"], shown["aggregates"]["exact_match"]["mean"], len(shown["results"])) == (first, 1, 40)
    cli("experiment", "tag", second, "baseline")
    assert quiz.tagged() == second
    assert "nothing would be checked" in cli("experiment", "compare", "baseline", "latest", code=4).stderr
    cli("experiment", "untag", "quiz", "baseline")
    assert not quiz.tagged()
    run_suite("other", root=quiz.path, dataset="quiz", target=str, evaluators=["exact_match"])
    assert "Other suites keep their tags: quiz" in cli("experiment", "tag", "latest", "baseline").stderr


def test_a_refusal_to_resume_comes_before_any_suite_runs(quiz):
    def interrupted(inputs):
        if inputs["n"]:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_suite("second", root=quiz.path, dataset="quiz", target=interrupted, evaluators=["exact_match"])
    suite = "{dataset: quiz, target: 'app:answer', evaluators: [exact_match]}"
    quiz.workspace.write("potato.yaml", f"suites: {{first: {suite}, second: {suite}}}")
    assert "cannot resume 'second'" in quiz.run("--resume", code=4).stderr
    assert not quiz.calls()


def test_an_incomplete_run_cannot_be_tagged(quiz):
    quiz.run(INTERRUPT="5", code=2)
    assert (quiz.report["passed"], quiz.suite["example_count"]) == (False, 5)
    assert "incomplete" in quiz.workspace.cli("experiment", "tag", "latest", "baseline", code=4).stderr


def shard(quiz, which, **settings):
    settings = {"target": lambda inputs: "0", "evaluators": ["exact_match"], **settings}
    return run_suite("quiz", root=quiz.path, shard=which, **settings).experiment.id


def test_shards_from_other_machines_merge_and_write_junit(quiz, junit_schema):
    quiz.baseline()
    for index in (1, 2):
        store = quiz.path / "artifacts" / f"shard-{index}" / "eval_store"
        shutil.copytree(quiz.store.path, store)
        quiz.run("--shard", f"{index}/2", WRONG="0-19", POTATO_EVAL_STORE=str(store))
    quiz.workspace.cli(
        "experiment", "merge", "artifacts", "--junitxml", "out/junit.xml", "--tag", "new", code=1
    )
    junit = check_junit(quiz.path / "out/junit.xml", junit_schema)
    assert [case.get("name") for case in junit.iter("testcase")] == ["gate[exact_match]", "gate[is_short]"]
    assert "delta -0.500" in junit.find(".//failure").text
    assert not quiz.tagged("new")


def test_a_merge_can_make_the_baseline_that_the_suite_names(quiz):
    for which in ("1/2", "2/2"):
        last = shard(quiz, which, gate={"baseline": "main"}, tag="main")
    assert "no verdict" in quiz.workspace.cli("experiment", "compare", last, last, code=4).stderr
    assert "no baseline 'main'" in quiz.workspace.cli("experiment", "merge", code=4).stderr
    quiz.workspace.cli("experiment", "merge", "--tag", "main")
    assert quiz.store.experiments.tagged("quiz", "main").example_count == 40
    assert "no unmerged shard" in quiz.workspace.cli("experiment", "merge", code=4).stderr


@pytest.mark.parametrize(
    ("shards", "message"),
    [
        ([("1/3", {}), ("3/3", {})], "shard 2/3 is missing"),
        ([("1/2", {}), ("1/2", {}), ("2/2", {})], "shard 1/2 is there twice"),
        ([("1/2", {}), ("2/3", {})], "number of shards differs"),
        ([("1/2", {}), ("2/2", {"repeats": 2})], "settings or dataset version differs"),
        ([(None, {})], "is not a shard"),
    ],
)
def test_a_merge_needs_each_shard_once(quiz, shards, message):
    ids = [shard(quiz, which, **settings) for which, settings in shards]
    assert message in quiz.workspace.cli("experiment", "merge", *ids, code=4).stderr
    assert len(quiz.store.experiments.list()) == len(ids)


def test_prune_keeps_tagged_runs_the_newest_and_their_baselines(quiz):
    def run(**options):
        return run_suite(
            "quiz", root=quiz.path, target=str, evaluators=["exact_match"], **options
        ).experiment.id

    def left():
        return {experiment.id for experiment in quiz.store.experiments.list()}

    _, former, _, newest, tagged = ids = [run(), run(tag="baseline"), run(), run(), run(tag="baseline")]
    assert "Would remove 2" in quiz.workspace.cli("experiment", "prune", "--keep", "1", "--dry-run").stdout
    quiz.workspace.cli("experiment", "prune", "--keep", "0", "--older-than", "1")
    assert left() == set(ids)
    quiz.workspace.cli("experiment", "prune", "--keep", "1")
    assert left() == {former, newest, tagged}
