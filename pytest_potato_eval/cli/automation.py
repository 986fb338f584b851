"""`potato-eval traces automate` and `traces prune`."""

from __future__ import annotations

from collections import Counter

import click

from pytest_potato_eval.cli.output import say, warn
from pytest_potato_eval.curation import trace_rules
from pytest_potato_eval.curation.automation import Automation, prune_traces
from pytest_potato_eval.curation.trace_rules import is_enabled
from pytest_potato_eval.curation.traces.inbox import listed_traces
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.text import plural


def apply_rules(project: Project, *, wait_for_spans: bool = True) -> bool:
    """Act on the pending traces and say what fired. Return whether every action succeeded."""
    made = Automation(project).act(wait_for_spans=wait_for_spans)
    if not is_enabled(project.config):
        return True
    failed = [row for row in made if row["status"] == "error"]
    done = Counter(
        f"{row['rule']}: {row['action']} {row['target']}".strip() for row in made if row["status"] == "ok"
    )
    for action, count in done.items():
        say(f"Rule {action} on {plural(count, 'trace')}.")
    if not made:
        say("No rule had anything to do.")
    if failed:
        first = "{rule} on {trace_id}: {detail}".format(**failed[0])
        warn(
            [f"{plural(len(failed), 'action')} failed. `traces automate` tries again. The first was {first}"]
        )
    status = trace_rules.status(project)
    if status["pending"]:
        say(f"The rules are waiting for more spans of {plural(status['pending'], 'trace')}.")
    for rule in status["rules"]:
        warn(f"rule {rule['name']} tests {field}, which no trace has had." for field in rule["unseen_fields"])
    return not failed


@click.command()
@click.option("--all", "everything", is_flag=True, help="Also apply the rules to every earlier trace.")
def automate(everything: bool) -> None:
    """Apply the automation rules to pending traces now, and try failed actions again."""
    project = Project.find()
    automation, store = Automation(project), project.store
    if not automation.rules:
        raise PotatoEvalError(f"{project.config.path} has no enabled rules under `automation`.")
    automation.pending.note(
        (row["id"] for row in listed_traces(store))
        if everything
        else (row["trace_id"] for row in trace_rules.stored_outcomes(store) if row["status"] == "error")
    )
    if not apply_rules(project, wait_for_spans=False):
        raise PotatoEvalError("Some actions failed. Their traces are still stored.")


@click.command()
@click.option("--older-than", required=True, type=click.IntRange(0), metavar="DAYS", help="0 means all.")
@click.option("--dry-run", is_flag=True, help="Only say what would be removed.")
def prune(older_than: int, dry_run: bool) -> None:
    """Remove old ingested traces. Datasets keep their copies."""
    removed, spared = prune_traces(Project.find(), older_than, dry_run=dry_run)
    say(f"{'Would remove' if dry_run else 'Removed'} {plural(removed, 'trace')}.")
    if spared:
        say(f"Kept {plural(spared, 'old trace')} with labels, in an annotator's hands or awaiting the rules.")
