"""The action's two main steps: one runs the gate, and the other comments, even if the first failed."""

from __future__ import annotations

import contextlib
import functools
import json
import shutil
from dataclasses import dataclass
from typing import Any

from pytest_potato_eval.errors import NotFoundError, PotatoEvalError
from pytest_potato_eval.files.atomic import write_atomic
from pytest_potato_eval.github import carried, changes, pull_request, trusted_baselines
from pytest_potato_eval.github.checkout import Checkout
from pytest_potato_eval.github.job import Command, WorkflowJob
from pytest_potato_eval.github.pull_request import NO_VERDICT, RUNNING, Notices, write_comment
from pytest_potato_eval.github.rest import Api, ApiError
from pytest_potato_eval.github.trusted_baselines import download_baseline
from pytest_potato_eval.pipeline.baselines import NO_BASELINE
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.reports.github_runner import prepend_to_summary, set_output
from pytest_potato_eval.store import Store, check_tag

_REPORTS = ("report.json", "report.md", "report.html")
_COMMENT = "comment.md"
_FAILED, _USAGE = 1, 4
_COMMENT_BYTES = 65_000


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """The action's inputs, which action.yml documents."""

    command: str
    baseline_from: str
    tag: str
    move_baseline: bool | None
    accept: bool
    accept_label: str
    cache: bool
    comment: bool
    token: str


def gate_step(job: WorkflowJob, inputs: Inputs) -> int:
    """Run the gate and return its exit code. A pass that did not use a trusted baseline becomes a failure."""
    name_is_taken = job.folder.exists()  # The runner empties its temporary folder between jobs.
    shutil.rmtree(job.folder, ignore_errors=True)
    set_output("reports", job.folder / "reports")
    if inputs.comment:  # Replace the old verdict now, in case the job dies before the comment step.
        write_comment(Api(inputs.token), job, RUNNING, create=False)
    notices, review = Notices(), changes.Review()
    try:
        if name_is_taken:
            raise PotatoEvalError(f"Two gates in this job are called {job.name!r}. Give each its own `name`.")
        gate = _Gate(job, inputs, notices)
        gate.restore_replies()
        required = gate.restore_baselines()
        review = gate.review()
        code = gate.run(required)
    except (PotatoEvalError, OSError) as error:
        notices.add("error", str(error))
        code = _USAGE
    report, heading = job.folder / "reports" / "report.md", notices.markdown()
    body = report.read_text(encoding="utf-8") if report.exists() else ""
    changed = review.markdown(_COMMENT_BYTES - len(f"{heading}{body}".encode()))
    heading = f"{heading}\n\n{changed}".strip()
    write_atomic(job.folder / _COMMENT, f"{heading}\n\n{body}".strip())
    if heading:
        prepend_to_summary(heading)
    return code


def comment_step(job: WorkflowJob, token: str) -> None:
    path = job.folder / _COMMENT
    write_comment(Api(token), job, path.read_text(encoding="utf-8") if path.exists() else NO_VERDICT)


class _Gate:
    def __init__(self, job: WorkflowJob, inputs: Inputs, notices: Notices) -> None:
        if job.event == "pull_request_target":
            raise PotatoEvalError(
                "Run the gate on pull_request. On pull_request_target it would test the base branch, or hand "
                "a fork's code your secrets."
            )
        check_tag(inputs.tag)
        self._job, self._inputs, self._notices = job, inputs, notices
        self._command = Command.parse(inputs.command)
        self._project = Project.find()
        self._checkout = Checkout(self._project.config.root, inputs.token)
        self._checkout.relative_store_path(self._project.store.path)
        self._in_artifact = inputs.baseline_from == "artifact"
        # A job on the default branch can still check out another commit.
        self._on_default = job.on_default_branch and self._checkout.commit == job.commit
        asked = self._in_artifact if inputs.move_baseline is None else inputs.move_baseline
        self._moves_baseline = self._on_default and asked
        labelled = not inputs.accept and self._is_labelled()
        # A queue tests code that nobody accepted as a whole, so it is held to the baseline that was.
        self._keeps_own_baseline = labelled and job.queued is not None and not self._in_artifact
        self._accepted = inputs.accept or (labelled and not self._keeps_own_baseline)

    def _is_labelled(self) -> bool:
        api, job, name = Api(self._inputs.token), self._job, self._inputs.accept_label
        try:
            return bool(name) and (
                pull_request.accepts_rerun(api, job, name)
                or pull_request.accepts_queued(api, job, name, since_last_push=self._in_artifact)
            )
        except ApiError as error:
            self._notices.add("warning", f"The labels could not be read, so nothing is accepted: {error}.")
            return False

    @functools.cached_property
    def _base(self) -> Project:
        return self._checkout.project_at(self._job.base_ref, self._job.folder / "base")

    def review(self) -> changes.Review:
        """Find what a pull request changes about the check. A failure only warns."""
        if self._job.pull_request is None:
            return changes.Review()
        try:
            base = self._base
            self._checkout.extract_datasets(base, changes.dataset_files(base), self._job.folder / "base")
            if named := changes.files_of_tests(base):
                self._checkout.extract_datasets(base, named, self._job.folder / "base")
            found = changes.review(base, self._project, (self._project if self._in_artifact else base).store)
        except (PotatoEvalError, OSError) as error:
            self._notices.add("warning", f"Changes to settings and datasets could not be listed: {error}")
            return changes.Review()
        if found.loosened:
            self._notices.add("warning", "This pull request makes changes that may loosen the gate.")
        return found

    def run(self, required: trusted_baselines.Baselines | None) -> int:
        reports = self._job.folder / "reports"
        command = self._command.adding("report", *(reports / name for name in _REPORTS))
        if self._accepted:
            command = command.without("baseline").adding("baseline", NO_BASELINE)
            self._notices.add("warning", "Accepted on purpose: this run was compared with no baseline.")
        code = (command.adding("tag", self._inputs.tag) if self._moves_baseline else command).run()
        if not (reports / "report.json").exists():
            self._notices.add("error", f"No verdict: the command exited {code} and wrote no report.")
            return code or _FAILED
        report = json.loads((reports / "report.json").read_bytes())
        if not (suites := report["suites"]):
            self._notices.add("error", f"No verdict: the command exited {code}, and every suite was skipped.")
            return code or _FAILED
        set_output("reports-artifact", self._job.reports_artifact(suites[0]["shard"]))
        self._check_store(suites)
        for suite in suites:
            if suite["shard"]:
                self._keep_shard(suite["experiment_id"], Store(reports / "eval_store"))
        code = self._conclude(code, report, required)
        if not code and self._moves_baseline and any(suite["tagged"] for suite in suites):
            self._keep_baseline()
        return code

    def restore_replies(self) -> None:
        """Discard committed replies, which must succeed. Then install the cached ones, which need not."""
        store = self._project.store
        if carried.discard_committed(self._checkout, store):
            self._notices.add(
                "warning",
                "Files are committed in the store's .local folder, so it was not used. Remove them.",
            )
        if not self._inputs.cache:
            return
        try:
            carried.unpack(self._job, store)
        except OSError as error:
            self._notices.add("warning", f"Some recordings or judge answers were not restored: {error}")
        if carried.may_save(self._job, self._checkout.commit):
            set_output("save-cache", "true")

    def restore_baselines(self) -> trusted_baselines.Baselines | None:
        """Install the trusted baselines, and return those that the run must be compared with.

        Returns None on the default branch and for an accepted change, where no comparison is required.
        """
        job, project = self._job, self._project
        if not self._on_default:
            if self._accepted:
                # The baseline shows how to read the suites' files. But even a damaged one must not block
                # the change that fixes it.
                with contextlib.suppress(PotatoEvalError, OSError):
                    self._restore_artifact()
                return None
            if self._keeps_own_baseline:
                self._notices.add("warning", "Accepted on purpose: this run is judged by its own baseline.")
            else:
                self._restore_committed()
        self._restore_artifact()
        if self._on_default:
            return None
        if trusted := trusted_baselines.baselines_in(project.store):
            return trusted
        remedy = (
            f"{job.default_branch} has no unexpired artifact {job.baseline_artifact}. Run the workflow there"
            if self._in_artifact
            else f"{job.base_branch} has no tagged experiment. Commit one there"
        )
        raise NotFoundError(f"There is no baseline: {remedy}, or accept this change on purpose.")

    def _restore_artifact(self) -> None:
        job, api = self._job, Api(self._inputs.token)
        if self._in_artifact and (kept := download_baseline(api, job, job.folder / "old")):
            trusted_baselines.install(kept, self._project)

    def _restore_committed(self) -> None:
        branch, store = self._job.base_branch, self._project.store
        committed = self._base.store
        if committed.experiments.tags() != store.experiments.tags():
            self._notices.add("warning", f"This branch's tags differ from those on {branch}, which judge it.")
        trusted_baselines.drop_tags(self._project)
        trusted_baselines.install(committed, self._project)

    def _check_store(self, suites: list[dict[str, Any]]) -> None:
        """Check that the run was saved in our store. If it was not, it did not use our baselines either."""
        store = self._project.store
        for suite in suites:
            try:
                store.experiments.get(suite["experiment_id"])
            except NotFoundError:
                raise PotatoEvalError(
                    f"The gate did not use the store {store.path}. Set working-directory to the folder that "
                    "has potato.yaml."
                ) from None

    def _conclude(
        self, code: int, report: dict[str, Any], required: trusted_baselines.Baselines | None
    ) -> int:
        suites = report["suites"]
        failed = any(suite["passed"] is False for suite in suites)
        failed |= any(suite["failed"] for suite in report.get("not_run", ()))
        if code and not failed:
            self._notices.add(
                "error", f"The command exited {code}, though no suite failed. Its log says why."
            )
        changed = ("regressed", "not_comparable", "inconclusive")
        if any(m["verdict"] in changed and not m["passed"] for suite in suites for m in suite["metrics"]):
            how = "run the action with accept set to true"
            if self._inputs.accept_label and not self._job.on_default_branch:
                first = "" if self._in_artifact else "commit its baseline, "
                how = f"{first}add the label {self._inputs.accept_label} afresh and re-run the job"
            self._notices.add("notice", f"To accept this change in CI, {how}.")
        for suite in suites:
            if required is not None and not suite["shard"]:
                for reason in trusted_baselines.baseline_problems(
                    suite, required, self._inputs.tag, self._job.base_branch
                ):
                    self._notices.add("error", reason)
                    failed = True
        return code or int(failed)

    def _keep_shard(self, experiment_id: str, target: Store) -> None:
        """Copy a shard's results for the merge job.

        A shard exits 0 without a verdict, so one that `command` did not ask for is an error.
        """
        if not self._command.has("shard"):
            raise PotatoEvalError("The run was a shard, with no verdict, but `command` does not ask for one.")
        trusted_baselines.copy_experiment(self._project.store, target, experiment_id)

    def _keep_baseline(self) -> None:
        """Save the new baseline. A failure only warns, since the old baseline is still in place."""
        store, folder = self._project.store, self._job.folder / "baseline"
        try:
            if self._in_artifact:
                trusted_baselines.export(store, self._inputs.tag, Store(folder))
                set_output("baseline", folder)
                set_output("baseline-artifact", self._job.baseline_artifact)
            else:
                self._checkout.push_baseline(store, self._job.default_branch)
        except (PotatoEvalError, OSError) as error:
            self._notices.add("warning", f"The baseline was not moved: {error}")
