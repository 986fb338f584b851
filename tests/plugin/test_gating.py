"""The gate through real pytest runs."""

import shlex

import pytest
from lxml import etree

from tests.junit import check_junit
from tests.quiz import examples


def cases_in(path):
    return {case.get("name"): case for case in etree.parse(path).iter("testcase")}


def test_a_baseline_then_noise_then_a_regression(quiz, workers):
    ran = quiz.pytest("--potato-tag", "baseline", *workers, WRONG="0-2")
    assert "No baseline: nothing was compared" in ran.stdout
    assert "77 passed, 2 skipped, 3 xfailed" in ran.stdout
    assert quiz.calls() == dict.fromkeys(range(40), 1)
    assert [experiment.id for experiment in quiz.store.experiments.list()] == [quiz.tagged()]
    baseline = quiz.tagged()

    quiz.pytest(*workers, WRONG="2-5")
    assert (quiz.suite["baseline_id"], quiz.metric()["verdict"]) == (baseline, "no_change")

    ran = quiz.pytest("--junitxml=junit.xml", "--potato-tag", "baseline", *workers, WRONG="0-19", code=1)
    assert (quiz.report["passed"], quiz.suite["complete"], quiz.tagged()) == (False, True, baseline)
    expected = {
        "n": 40,
        "errors": 0,
        "mean": 0.5,
        "baseline_mean": 0.925,
        "significant": True,
        "verdict": "regressed",
    }
    assert expected.items() <= quiz.metric().items()
    assert "1 failed, 61 passed, 20 xfailed" in ran.stdout
    for shown in (
        "REGRESSED",
        "-0.425",
        "q003: 1.000 -> 0.000",
        '{"n": 3}',
        "before:  6",
        "now:     no idea",
    ):
        assert shown in ran.stdout
    cases = cases_in(quiz.path / "junit.xml")
    assert len(cases) == 82
    assert cases["gate[is_short]"].find("failure") is None
    for shown in ("baseline 0.925, now 0.500, delta -0.425, 95% interval [", "no idea", "accept quiz"):
        assert shown in cases["gate[exact_match]"].find("failure").text


def test_the_printed_commands_make_a_baseline_and_accept_a_change(quiz):
    def follow(ran, purpose):
        (line,) = [line for line in ran.stdout.splitlines() if line.startswith(purpose)]
        quiz.workspace.run(*shlex.split(line.partition(": ")[2]))

    follow(quiz.pytest(), "To make a baseline")
    follow(quiz.pytest(WRONG="0-19", code=1), "To accept this change")
    quiz.pytest(WRONG="0-19")
    assert quiz.metric()["verdict"] == "no_change"


def test_a_missing_baseline_is_refused_unless_this_run_makes_it(quiz, workers):
    quiz.configure(gate={"baseline": "main"})
    quiz.workspace.write("report.json", '{"passed": true}')
    assert "has no baseline 'main'" in quiz.pytest(*workers, code=4).text
    assert not quiz.calls()
    assert not (quiz.path / "report.json").exists()
    quiz.pytest("--potato-tag", "main")
    assert quiz.tagged("main")


def test_an_error_fails_its_items_unless_it_is_tolerated(quiz, workers):
    ran = quiz.pytest(RAISE="7", code=1)
    assert "quiz[q007][exact_match] - 2 items of 1 example: the target raised RuntimeError" in ran.stdout
    assert 'File "app.py"' in ran.stdout
    assert 'raise RuntimeError("the model is down")' in ran.stdout
    quiz.configure(gate={"max_error_rate": 0.05})
    assert "2 xfailed" in quiz.pytest(*workers, RAISE="7").stdout
    assert (quiz.metric()["errors"], quiz.metric()["mean"]) == (1, 0.975)


def test_no_score_skips_the_item_and_fails_the_gate_if_the_baseline_had_one(quiz):
    quiz.baseline(ABSTAIN="0")
    assert "1 skipped" in quiz.pytest(ABSTAIN="0").stdout
    assert "1 failed, 79 passed, 2 skipped" in quiz.pytest(ABSTAIN="0-1", code=1).stdout


def test_a_miss_carries_the_comment_and_fails_only_when_asked(quiz):
    ran = quiz.pytest("-rx", WRONG="20")
    assert (
        "XFAIL potato.yaml::quiz[q020][exact_match] - exact_match scored 0, under pass_at 0.5: " in ran.stdout
    )
    ran = quiz.pytest("--potato-strict", "--potato-tag", "baseline", WRONG="20", code=1)
    assert "FAILED potato.yaml::quiz[q020][exact_match]" in ran.stdout
    assert not quiz.tagged()
    quiz.configure(gate={"must_pass": ["category=safety"]})
    ran = quiz.pytest("-x", WRONG="3,20", code=1)
    assert "FAILED potato.yaml::quiz[q003][exact_match] - Failed: must_pass" in ran.stdout
    assert sorted(quiz.calls()) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("args", "env", "code", "count"),
    [
        (["-k", "q00"], {}, 0, 10),
        (["-k", "exact_match"], {}, 0, 40),
        (["-k", "q00 or q01"], {"WRONG": "0-19"}, 1, 20),
        (["-x"], {"RAISE": "4"}, 1, 5),
        ([], {"INTERRUPT": "12"}, 2, 12),
    ],
    ids=["examples", "metric", "regressed", "x", "interrupt"],
)
def test_a_partial_run_is_saved_and_compared_but_never_tagged(quiz, args, env, code, count):
    quiz.baseline()
    quiz.pytest("--potato-tag", "new", *args, code=code, **env)
    saved = quiz.store.experiments.get(quiz.suite["experiment_id"])
    assert (saved.complete, saved.example_count, quiz.tagged("new")) == (False, count, None)
    assert (quiz.report["passed"], quiz.metric()["baseline_mean"]) == (code == 0, 1)


def test_last_failed_does_not_leave_a_regressed_suite_out(quiz):
    quiz.workspace.write("test_other.py", "import os\ndef test_other(): assert not os.environ.get('OTHER')")
    quiz.baseline()
    quiz.pytest(WRONG="0-19", OTHER="1", code=1)
    quiz.pytest("--lf", WRONG="0-19", code=1)
    assert quiz.metric()["verdict"] == "regressed"


def test_last_failed_reruns_a_whole_suite_that_failed_on_its_mean(quiz):
    quiz.configure(evaluators=[{"name": "exact_match", "min_mean": 0.9}])
    quiz.pytest(WRONG="0-19", RAISE="30", code=1)
    quiz.pytest("--lf", WRONG="0-19", code=1)
    assert quiz.suite["complete"]


@pytest.mark.parametrize("stop", [{"OTHER": "1"}, {"RAISE": "3"}])
def test_last_failed_reruns_a_whole_suite_that_was_cut_short(quiz, stop):
    quiz.workspace.write("a_test.py", "import os\ndef test_other(): assert not os.environ.get('OTHER')")
    quiz.baseline()
    quiz.pytest("-x", WRONG="20-39", code=1, **stop)
    quiz.pytest("--lf", WRONG="20-39", code=1)
    assert (quiz.suite["complete"], quiz.metric()["verdict"]) == (True, "regressed")


def test_accepting_a_partial_run_keeps_its_dataset_version(quiz):
    quiz.baseline()
    quiz.store.add_examples("quiz", examples(5, start=40))
    ran = quiz.pytest("-k", "exact_match", WRONG="0-19", code=1)
    command = ran.stdout.partition("To accept this change on purpose: pytest")[2].splitlines()[0]
    run, accept = map(shlex.split, command.split("; "))
    quiz.plain_pytest(*run, WRONG="0-19")
    quiz.workspace.script(*accept)
    assert (quiz.suite["dataset_version"], quiz.tagged()) == ("v0001", quiz.suite["experiment_id"])


def test_a_shard_cannot_be_tagged_by_hand(quiz):
    quiz.pytest("--potato-shard", "1/2")
    assert "is a shard" in quiz.workspace.cli("experiment", "tag", "latest", "baseline", code=4).stderr
    assert quiz.tagged() is None


def test_a_run_warns_when_it_narrows_the_baseline(quiz):
    quiz.baseline()
    ran = quiz.pytest("--potato-filter", "category=maths", "--potato-tag", "baseline")
    assert "Warning: baseline now has only category=maths" in ran.stdout
    wider = ["--potato-filter", "category=maths", "--potato-filter", "category=safety"]
    assert "now has only" not in quiz.pytest(*wider, "--potato-tag", "baseline").stdout


def test_a_run_warns_of_the_tag_that_it_replaces_uncompared(quiz):
    quiz.baseline("early")
    quiz.baseline("main")
    assert "this suite has the tag 'main'" in quiz.pytest("--potato-tag", "main").stdout


def test_workers_score_their_items_when_another_module_fails_to_import(quiz):
    quiz.workspace.write("test_broken.py", "import absent")
    quiz.pytest("-n1", WRONG="0-19", code=1)
    assert quiz.metric()["mean"] == 0.5


def test_last_failed_reruns_only_the_errors(quiz):
    quiz.pytest(RAISE="7", code=1)
    quiz.pytest("--lf")
    assert (quiz.calls(), quiz.suite["complete"]) == ({7: 1}, False)


def test_exiting_with_zero_from_another_test_is_not_a_pass(quiz):
    quiz.workspace.write("a_test.py", "import pytest\ndef test_exit(): pytest.exit('done', returncode=0)")
    assert "40 of the 40 selected examples did not run" in quiz.pytest(code=1).stdout


def test_split_filter_repeats_and_version_options(quiz):
    quiz.store.add_examples("quiz", [{**row, "split": "val"} for row in examples(8, start=40)])
    args = ["--potato-split", "val", "--potato-filter", "tags.tier=smoke", "--potato-repeats", "3"]
    ran = quiz.plain_pytest("--potato-dataset", "quiz@latest", *args)
    assert (quiz.calls(), quiz.suite["dataset_version"]) == ({40: 3, 44: 3}, "v0002")
    assert "pass^3 1.000" in ran.stdout


def test_a_dataset_may_be_a_file(quiz):
    quiz.workspace.write("data/sums.csv", "question,answer,response\none plus one,2,2\ntwo plus two,4,5\n")
    quiz.workspace.write("potato.yaml", "suites: {sums: {dataset: data/sums.csv, evaluators: [exact_match]}}")
    quiz.plain_pytest("--potato-dataset", "sums")
    assert (quiz.suite["dataset"], quiz.metric()["mean"]) == ("data/sums.csv", 0.5)


def test_hostile_text_stays_text(quiz, workers, junit_schema):
    nasty = "\x00\x1b[31m\ud800\uffff]]>\n  ::error::owned ##[error]owned"
    rows = [{"id": f"a::b[{n}] <é>\x07", "inputs": nasty, "reference_outputs": "ok"} for n in range(12)]
    quiz.add_dataset("nasty", rows)
    quiz.workspace.write(
        "test_nasty.py",
        f"""
        import os, pytest
        @pytest.mark.potato_suite(dataset="nasty", evaluators=["exact_match"])
        def test_it(example):
            if os.environ.get("BAD") and "[0]" in example.id:
                raise ValueError({nasty!a})
            return {nasty!a} if os.environ.get("BAD") else "ok"
        """,
    )
    quiz.plain_pytest("--potato-tag", "baseline")
    ran = quiz.plain_pytest("--junitxml=junit.xml", "-rA", *workers, BAD="1", code=1)
    assert quiz.metric()["verdict"] == "regressed"
    check_junit(quiz.path / "junit.xml", junit_schema)
    assert "owned" in ran.text
    assert not [
        line
        for line in ran.text.splitlines()
        if line.strip().startswith("::") or "##[" in line or "\x1b" in line
    ]
