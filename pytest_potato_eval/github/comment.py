"""The gate's pull request comment, and the notices that the action puts above the report."""

from __future__ import annotations

from pytest_potato_eval.github.job import WorkflowJob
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
