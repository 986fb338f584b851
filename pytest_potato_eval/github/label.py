"""Whether a pull request's label accepts the commit that is being tested.

No label starts a workflow. A job that other labels skipped would count as a pass, and one that they did not
skip would pay for a run. So the label is read here, when the job is run again or reaches a merge queue.
"""

from __future__ import annotations

from pytest_potato_eval.github.job import WorkflowJob, variable
from pytest_potato_eval.github.rest import Api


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
