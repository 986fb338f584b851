"""The baseline as a workflow artifact, which only the default branch's own runs can supply."""

import shutil

import pytest

from tests.github.github import FORK_ID
from tests.github.runner import RUN

BROKEN = {"WRONG": "0-19"}
NAME = "potato-eval-baseline-evals"


@pytest.fixture
def play(new_repo, runner):
    def in_a_new_checkout(*args, **options):
        new_repo.clean()
        return runner.play(*args, baseline_from="artifact", **options)

    return in_a_new_checkout


@pytest.mark.parametrize("storage", ["file", "sqlite"])
def test_the_baseline_moves_only_with_a_pass_on_the_default_branch(new_repo, play, github, storage):
    shutil.rmtree(new_repo.store.path)
    new_repo.configure(top={"datasets": {"storage": storage}}, gate={"baseline": "main"})
    new_repo.commit(push_to="main")
    first = play(event="push", tag="main").suite["experiment_id"]
    second = play(event="schedule", tag="main").suite
    assert second["baseline_id"] == first
    play(tag="main")
    play(event="push", tag="main", branch="feature")
    play(event="push", tag="main", move_baseline="false")
    play(event="push", tag="main", env=BROKEN, code=1)
    assert len(github.archives(NAME)) == 2

    new_repo.record("main", wrong=20)
    new_repo.commit()
    assert play(tag="main", env=BROKEN, code=1).suite["baseline_id"] == second["experiment_id"]


def test_a_drop_is_accepted_by_a_run_on_the_default_branch(play):
    play(event="push")
    play(accept="true", env=BROKEN)
    play(event="push", env=BROKEN, code=1)
    accepted = play(event="workflow_dispatch", accept="true", env=BROKEN).suite["experiment_id"]
    assert play(env=BROKEN).suite["baseline_id"] == accepted


def test_an_accepted_change_reads_its_file_as_the_baseline_did(new_repo, play):
    rows = [{"inputs": {"n": n}, "answer": str(2 * n), "gold": "yes"} for n in range(3)]
    new_repo.workspace.write_jsonl("a.jsonl", rows)
    settings = {"dataset": "a.jsonl", "evaluators": [{"name": "exact_match", "min_mean": 1}]}
    new_repo.configure(**settings, reading="earlier")
    new_repo.commit(push_to="main")
    command = "potato-eval run quiz"
    play(command, event="push")
    new_repo.configure(**settings)
    new_repo.commit(push_to="main")
    play(command, accept="true")
    accepted = play(command, event="workflow_dispatch", accept="true").suite["experiment_id"]
    assert play(command).suite["baseline_id"] == accepted


def test_other_runs_artifacts_are_passed_over_on_every_page(new_repo, play, github):
    trusted = play(event="push").suite["experiment_id"]
    new_repo.record(wrong=20)
    weak = new_repo.store.path
    github.add_artifact(NAME, weak, run=900, branch="feature")
    github.add_artifact(NAME, weak, run=901, origin=FORK_ID)
    github.add_artifact(NAME, weak, run=902, event="pull_request")
    github.add_artifact(NAME, weak, run=903, event="workflow_run")
    github.add_artifact(NAME, weak, run=1)  # An old commit, run again.
    assert play(env=BROKEN, code=1).suite["baseline_id"] == trusted
    assert [sent for _, path, sent in github.requests if path.startswith("/storage")] == [[]]


def test_a_committed_tag_stands_beside_the_artifact(new_repo, play):
    release = new_repo.record("release")
    new_repo.commit(push_to="main")
    moving = play(event="push").suite["experiment_id"]
    suite = play(f"{RUN} --baseline baseline --baseline release").suite
    assert [baseline["experiment_id"] for baseline in suite["baselines"]] == [moving, release]


def test_a_suite_that_did_not_run_keeps_its_baseline(new_repo, play):
    first = play(event="push").suite["experiment_id"]
    for suite in ("other", "quiz"):
        new_repo.configure(suite)
        new_repo.commit(push_to="main")
        last = play(event="push").suite
    assert last["baseline_id"] == first


def test_a_missing_or_expired_artifact_is_no_pass(new_repo, play, github):
    new_repo.record()
    new_repo.commit()
    assert f"no unexpired artifact {NAME}" in play(code=4).log
    github.add_artifact(NAME, new_repo.origin / "refs", run=1, expired=True)
    assert f"no unexpired artifact {NAME}" in play(code=4).log


@pytest.mark.parametrize("event", ["push", "pull_request"])
def test_an_artifact_that_cannot_be_read_is_never_taken_as_absent(new_repo, play, github, event):
    github.add_artifact(NAME, new_repo.origin / "refs", run=1)
    assert "holds no baseline" in play(event=event, code=4).log
    github.artifacts[0]["zip"] = b"cut short"
    assert "is damaged" in play(event=event, code=4).log
    github.refuse = lambda method, path: 403 if path.startswith("actions") else None
    assert "`actions: read`" in play(event=event, code=4).log
    assert len(github.artifacts) == 1
