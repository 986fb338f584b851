import dataclasses
import json
from pathlib import Path

import pytest

from pytest_potato_eval.github.job import WorkflowJob
from pytest_potato_eval.github.pull_request import Notices, write_comment
from pytest_potato_eval.github.rest import Api
from pytest_potato_eval.reports.markdown import LIMIT
from tests.github.github import TOKEN

MARKER = "<!-- potato-eval: evals -->"


@pytest.fixture
def job(new_repo, runner, monkeypatch):
    for name, value in runner.environment().items():
        monkeypatch.setenv(name, value)
    return WorkflowJob.read()


def test_it_is_found_by_marker_and_author_across_pages(job, github):
    others = [
        (f"{MARKER} a person's copy", "someone"),
        (f"{MARKER} a deleted account's", None),
        (f"{MARKER} another app's", "other[bot]"),
        ("<!-- potato-eval: evals-2 --> another gate's", "github-actions[bot]"),
        (f"A report that quotes {MARKER}", "github-actions[bot]"),
    ]
    for body, author in others:
        github.add_comment(body, author)
    write_comment(Api(TOKEN), job, "first")
    write_comment(Api(TOKEN), job, "second")
    *untouched, own = (comment["body"] for comment in github.comments)
    assert untouched == [body for body, _ in others]
    assert own.startswith(f"{MARKER}\n\nsecond\n")
    assert job.commit in own
    assert "/acme/shop/actions/runs/101" in own


def test_an_older_commits_run_leaves_it_alone(job, github):
    write_comment(Api(TOKEN), job, "FAILED")
    write_comment(Api(TOKEN), dataclasses.replace(job, commit="0" * 40), "passed")
    assert "passed" not in github.comments[0]["body"]


def test_a_server_error_is_tried_again_but_a_post_is_not(job, github):
    failures = [502, 502]
    github.refuse = lambda method, path: failures.pop() if failures else 502 if method == "POST" else None
    write_comment(Api(TOKEN), job, "text")
    assert [method for method, _, _ in github.requests] == ["GET", "GET", "GET", "GET", "POST"]


def test_no_answer_is_a_warning(job, github, capsys):
    github.shutdown()
    github.server_close()
    write_comment(Api(TOKEN), job, "text")
    assert "::warning title=potato-eval::The comment was not written" in capsys.readouterr().out


def test_the_longest_report_and_notices_fit(job, github):
    notices = Notices()
    for _ in range(50):
        notices.add("error", "a @ " * 500)
    write_comment(Api(TOKEN), dataclasses.replace(job, name="n" * 100), notices.markdown() + "x" * LIMIT)
    assert "[!CAUTION]" in github.comments[0]["body"]


@pytest.mark.parametrize(
    ("event", "ref", "payload", "expected"),
    [
        ("schedule", "refs/heads/trunk", {"repository": None}, ("trunk", True)),
        ("push", "refs/tags/main", {}, ("main", False)),
        ("merge_group", "refs/heads/queue", {"merge_group": {"base_ref": "refs/heads/v/1"}}, ("v/1", False)),
        ("issue_comment", "refs/heads/main", {}, ("main", False)),
    ],
)
def test_which_branch_a_job_answers_to(job, monkeypatch, tmp_path, event, ref, payload, expected):
    path = Path(tmp_path, "event.json")
    path.write_text(json.dumps({"repository": {"default_branch": "main"}, **payload}))
    for name, value in {"EVENT_NAME": event, "REF": ref, "EVENT_PATH": str(path)}.items():
        monkeypatch.setenv(f"GITHUB_{name}", value)
    job = WorkflowJob.read()
    assert (job.base_branch, job.on_default_branch) == expected
