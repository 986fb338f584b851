"""The action as a whole: its exit code, its comment and its uploads."""

import json
import re
import shutil

import pytest
import yaml

from tests.github.github import TOKEN
from tests.github.runner import ACTION, ROOT, RUN

BROKEN = {"WRONG": "0-19"}
PYTEST = "pytest --potato-dataset quiz@prod"


def test_our_workflow_passes_the_example(new_repo, runner, github):
    workflow = yaml.safe_load((ROOT / ".github/workflows/ci.yml").read_text())
    inputs = workflow["jobs"]["support-agent"]["steps"][-1]["with"]
    example = inputs["working-directory"]
    shutil.copytree(ROOT / example, new_repo.path / example, ignore=shutil.ignore_patterns(".local"))
    new_repo.commit(push_to="main")
    runner.real = True

    played = runner.play(inputs["command"], working_directory=example)
    assert played.summary.startswith("### ✅ `agent-eval-v1`: passed")
    assert played.summary.strip() in github.comments[0]["body"]
    assert new_repo.git("status", "--porcelain") == ""
    ((name, reports),) = github.archives("")
    assert name == "potato-eval-reports-evals"
    assert sorted(reports.namelist()) == ["report.html", "report.json", "report.md"]


def test_a_failure_updates_the_comment_and_uploads_its_reports(repo, runner, github):
    runner.play()
    runner.real = True
    played = runner.play(env=BROKEN, code=1)
    (comment,) = github.comments
    assert "❌ `quiz`: FAILED" in comment["body"]
    assert "✅" not in comment["body"]
    assert "run the action with accept set to true" in comment["body"]
    assert re.search("^::error title=quiz", played.log, re.MULTILINE)
    assert json.loads(github.archives("")[-1][1].read("report.json"))["passed"] is False


def test_only_the_gate_can_fail_the_action_and_no_script_holds_an_expression():
    (gate,) = [step for step in ACTION["runs"]["steps"] if step.get("id") == "gate"]
    others = [step for step in ACTION["runs"]["steps"] if step is not gate]
    assert not gate.keys() & {"continue-on-error", "if"}
    assert all(step["continue-on-error"] is True for step in others)
    assert not [step for step in (gate, *others) if "${{" in step.get("run", "")]


@pytest.mark.parametrize(("env", "code"), [({}, 0), (BROKEN, 1)])
def test_the_exit_code_stands_where_it_may_not_comment(repo, runner, github, env, code):
    github.refuse = lambda method, path: 403 if method != "GET" else None
    played = runner.play(env=env, code=code)
    assert not github.comments
    assert "::warning title=potato-eval::The comment was not written: GitHub answered 403" in played.log
    assert "`quiz`" in played.summary


@pytest.mark.parametrize(
    ("command", "code", "said"),
    [
        ("potato-eval run no-such-dataset", 4, "exited 4 and wrote no report"),
        ("potato-eval run --help", 1, "exited 0 and wrote no report"),
        ("bash -c 'kill -9 $$' pytest", 137, "exited 137 and wrote no report"),
        ("./missing/pytest", 4, "is not installed"),
        (f"{RUN} || true", 4, "no shell syntax"),
        ("make evals", 4, "give one pytest or"),
        ("pytest 'open", 4, "No closing quotation"),
        (f"{RUN} --tag=main", 4, "leave out"),
        ("", 4, "ended before the gate decided"),
    ],
)
def test_a_run_with_no_report_fails_and_replaces_a_green_comment(repo, runner, github, command, code, said):
    github.add_comment("<!-- potato-eval: evals -->\n\n✅ passed")
    runner.play(command, code=code)
    (comment,) = github.comments
    assert "✅" not in comment["body"]
    assert "### ❌" in comment["body"]
    assert said in comment["body"]


def test_a_run_whose_only_suite_is_skipped_fails_and_names_it(repo, runner, github):
    skip = "for item in items: item.add_marker(pytest.mark.skip('no key'))"
    repo.workspace.write("conftest.py", f"import pytest\ndef pytest_collection_modifyitems(items):\n {skip}")
    runner.real = True
    runner.play(PYTEST, code=4)
    (comment,) = github.comments
    assert "every suite was skipped" in comment["body"]
    assert "`quiz`: not run" in comment["body"]


def test_a_green_comment_is_withdrawn_before_the_gate_starts(repo, runner, github):
    github.add_comment("<!-- potato-eval: evals -->\n\n✅ passed")
    github.refuse = lambda method, path: 503 if (repo.path / "calls.log").exists() else None
    runner.play(env=BROKEN, code=1)
    assert "no verdict yet" in github.comments[0]["body"]
    assert "✅" not in github.comments[0]["body"]


def test_another_failed_test_fails_the_action_and_keeps_no_baseline(repo, runner, github):
    test = f"import os\ndef test_other():\n    assert {TOKEN!r} in os.environ.values()\n"
    repo.workspace.write("test_other.py", test)  # It fails because the gate is not handed the token.
    played = runner.play(PYTEST, event="push", baseline_from="artifact", code=1)
    assert played.summary.startswith("### ❌ potato-eval: FAILED")
    assert "exited 1, though no suite failed" in played.summary
    assert not github.archives("potato-eval-baseline")


def test_the_comment_can_be_turned_off(repo, runner, github):
    runner.play(comment="false")
    assert not github.requests


def test_two_gates_in_a_job_need_two_names(repo, runner):
    first = runner.play()
    same_job = {"RUNNER_TEMP": first.outputs["reports"].partition("/potato-eval/")[0]}
    runner.play(env=same_job, name="other")
    assert "Give each its own" in runner.play(env=same_job, code=4).log


@pytest.mark.parametrize(
    ("inputs", "said"),
    [
        ({"name": "../up"}, "name: use up to 100"),
        ({"baseline_from": "cache"}, "'cache' is not one of"),
        ({"accept": "maybe"}, "not a valid boolean"),
        ({"tag": "none"}, "cannot be a tag"),
        ({"event": "pull_request_target"}, "Run the gate on pull_request"),
        ({"env": {"GITHUB_EVENT_NAME": ""}}, "$GITHUB_EVENT_NAME is not set"),
        ({"env": {"GITHUB_EVENT_PATH": "app.py"}}, "app.py is not the payload"),
    ],
)
def test_bad_inputs_are_refused_before_any_call(repo, runner, inputs, said):
    assert said in runner.play(code=4, **inputs).log
    assert not (repo.path / "calls.log").exists()


def test_a_shard_that_the_workflow_did_not_ask_for_is_no_pass(repo, runner):
    repo.workspace.write("pytest.ini", "[pytest]\naddopts = --potato-shard=1/8\n")
    assert "The run was a shard" in runner.play(PYTEST, env=BROKEN, code=4).log


def test_shards_are_gated_by_the_merge_job(new_repo, runner, github):
    def play(command, **options):
        new_repo.clean()
        return runner.play(command, baseline_from="artifact", **options)

    def shards(**options):
        for shard in "12":
            play(f"{RUN} --shard {shard}/2", comment="false", **options)
        return github.archives("potato-eval-reports-evals-shard-")[-2:]

    def merge(archives, **options):
        for name, archive in archives:
            archive.extractall(runner.temp / "shards" / name)
        return play(f"potato-eval experiment merge '{runner.temp}/shards'", **options)

    baseline = merge(shards(event="push"), event="push").suite["experiment_id"]
    assert len(github.archives("potato-eval-baseline")) == 1
    broken = shards(env=BROKEN)
    assert merge(broken, code=1).suite["baseline_id"] == baseline
    assert "**REGRESSED**" in github.comments[0]["body"]
    assert "shard 2/2 is missing" in merge(broken[:1], code=4).log
    assert "No verdict" in github.comments[0]["body"]
