"""The pull request: the gate's comment on it, with the action's notices, and the label that accepts it.

No label starts a workflow. A job that other labels skipped would count as a pass, and one that they did not
skip would pay for a run. So the label is read here, when the job is run again or reaches a merge queue.
"""

from __future__ import annotations

from pytest_potato_eval.github.job import WorkflowJob, variable
from pytest_potato_eval.github.rest import Api, ApiError
from pytest_potato_eval.reports.github_runner import Level, annotate
from pytest_potato_eval.reports.markup import prose
from pytest_potato_eval.text import one_line

RUNNING = "### ⏳ potato-eval: no verdict yet\n\nThe gate has started on this commit."
NO_VERDICT = "### ❌ potato-eval: no verdict\n\nThe run ended before the gate decided. Its log says why."

_AUTHOR = "github-actions[bot]"


def write_comment(api: Api, job: WorkflowJob, text: str, *, create: bool = True) -> None:
    """Update this gate's comment, or create it if `create`. A failure only produces a warning."""
    if job.pull_request is None:
        return
    marker = f"<!-- potato-eval: {job.name} -->"
    body = {
        "body": f"{marker}\n\n{text}\n\n<sub>Commit {job.commit} · [run and reports]({job.run_url})</sub>"
    }
    thread = f"issues/{job.pull_request}/comments"
    try:
        # Check the author and the marker's position: anyone can write it, or quote it in a report.
        own = [
            comment["id"]
            for page in api.pages(thread)
            for comment in page
            if (comment["user"] or {}).get("login") == _AUTHOR and comment["body"].startswith(marker)
        ]
        if not own and not create:
            return
        if api.call("GET", f"pulls/{job.pull_request}")["head"]["sha"] != job.commit:
            annotate("notice", "The pull request has a newer commit, so the comment is left to its run.")
            return
        for comment_id in own:
            api.call("PATCH", f"issues/comments/{comment_id}", body)
        if not own:
            api.call("POST", thread, body)
    except ApiError as error:
        hint = (
            " It needs `pull-requests: write`, which a fork's run never has." if error.status == 403 else ""
        )
        annotate("warning", f"The comment was not written: {error}.{hint} The step summary has the verdict.")


_ALERTS: dict[Level, str] = {"error": "CAUTION", "warning": "WARNING", "notice": "NOTE"}
_MAX_NOTICE_CHARS = 4_000
"""The space left in a comment that also holds the longest possible report."""


class Notices:
    """The action's own messages. Each becomes an annotation at once, and later goes above the report."""

    def __init__(self) -> None:
        self._found: list[tuple[Level, str]] = []

    def add(self, level: Level, text: str) -> None:
        annotate(level, text)
        self._found.append((level, text))

    def markdown(self) -> str:
        failed = any(level == "error" for level, _ in self._found)
        blocks = ["### ❌ potato-eval: FAILED"] if failed else []
        for level, alert in _ALERTS.items():
            for text in (text for kind, text in self._found if kind == level):
                block = f"> [!{alert}]\n> {prose(one_line(text, 600))}"
                if len("\n\n".join([*blocks, block])) <= _MAX_NOTICE_CHARS:
                    blocks.append(block)
        return "\n\n".join(blocks)


def accepts_rerun(api: Api, job: WorkflowJob, label: str) -> bool:
    """Whether the label was added after the event that started this run, which a re-run is given again."""
    if job.pull_request is None or not job.updated_at or variable("GITHUB_RUN_ATTEMPT") == "1":
        return False
    return _added_at(api, job.pull_request, label) > job.updated_at


def accepts_queued(api: Api, job: WorkflowJob, label: str, *, since_last_push: bool) -> bool:
    """Whether the queued pull request has the label. `since_last_push` needs `actions: read`."""
    if job.queued is None or not (added := _added_at(api, job.queued, label)):
        return False
    if not since_last_push:
        return True
    head = api.call("GET", f"pulls/{job.queued}")["head"]["sha"]
    pages = api.pages("actions/runs", head_sha=head, event="pull_request")
    return any(run["created_at"] < added for page in pages for run in page["workflow_runs"])


def _added_at(api: Api, number: int, label: str) -> str:
    """When the label was last added, as a time that sorts as text. It is empty if the label is not there."""
    events = [
        event
        for page in api.pages(f"issues/{number}/events")
        for event in page
        if event["event"] in ("labeled", "unlabeled") and event["label"]["name"] == label
    ]
    last = max(events, key=lambda event: (event["created_at"], event["id"]), default=None)
    return str(last["created_at"]) if last and last["event"] == "labeled" else ""
