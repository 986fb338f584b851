"""`potato-eval labels`: import labels, compute their consensus and compare a judge with it."""

from __future__ import annotations

import functools
import json
from pathlib import Path
from typing import Any

import click

from pytest_potato_eval.cli.file_options import FILE, file_options
from pytest_potato_eval.cli.output import json_option, print_json, print_table, say
from pytest_potato_eval.curation import judge_agreement
from pytest_potato_eval.curation.consensus import METHODS, Consensus, find_consensus
from pytest_potato_eval.curation.instances import list_instances
from pytest_potato_eval.curation.labels import (
    Scheme,
    configured_schemes,
    group_by_scheme,
    put_labels,
    read_labels,
)
from pytest_potato_eval.errors import PotatoEvalError, did_you_mean
from pytest_potato_eval.pipeline.baselines import find_experiment
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.text import plural, some

method_option = click.option(
    "--method",
    type=click.Choice(METHODS),
    default="majority",
    show_default=True,
    help="How to combine annotators' choices into one label.",
)


_SHOWN = 20
_VERDICTS = {
    "agrees": "The judge agrees with people well enough to gate on: kappa is at least {good}.",
    "disagrees": "Do not gate on this judge yet: kappa is below {good}.",
    "unclear": "These labels cannot tell whether kappa reaches {good}. Label more, both passes and fails.",
}

_note = functools.partial(say, err=True)


@click.group("labels")
def command() -> None:
    """Import labels, compute their consensus, and check a judge against them."""


@command.command("import")
@click.argument("file", type=FILE)
@click.option("--scheme", help="The scheme for rows without one. Default: the only one in potato.yaml.")
@file_options
def import_file(file: Path, scheme: str | None, **options: Any) -> None:
    """Store labels from a file with the columns item, worker, label and optionally scheme."""
    project = Project.find()
    labels = read_labels(file, configured_schemes(project.config), scheme, note=_note, **options)
    items = dict.fromkeys(label.item for label in labels)
    queued = {instance.id for instance in list_instances(project)}
    replaced = put_labels(project.store, labels)
    annotators = plural(len({label.annotator for label in labels}), "annotator")
    schemes = some(list(group_by_scheme(labels)))
    say(f"Stored {plural(len(labels), 'label')} of {plural(len(items), 'item')} by {annotators} ({schemes}).")
    if replaced:
        say(f"They replace {plural(replaced, 'earlier label')} by the same annotators.")
    if unknown := [item for item in items if item not in queued]:
        say(f"Kept, though not in the review queue: {plural(len(unknown), 'item')} ({some(unknown)}).")


@command.command()
@click.argument("file", type=FILE)
@method_option
@click.option("--scheme", help="Which scheme to use, if the file has several.")
@json_option
@file_options
def consensus(file: Path, method: str, scheme: str | None, as_json: bool, **options: Any) -> None:
    """Compute the consensus of a file's labels, treating them as choices. It needs no project."""
    groups = group_by_scheme(read_labels(file, {}, scheme, note=_note, **options))
    if scheme is None and len(groups) > 1:
        raise PotatoEvalError(f"{file} has several schemes. Choose one with --scheme: {some(list(groups))}.")
    if (name := scheme or next(iter(groups))) not in groups:
        raise PotatoEvalError(f"{file} has no scheme {name!r}.{did_you_mean(name, groups)}")
    found = find_consensus(groups[name], Scheme(name=name), method)
    if not found.converged:
        _note("Dawid-Skene did not converge. These are its last estimates.")
    if as_json:
        click.echo(json.dumps(found.to_json()))  # Not indented: that is slow for large files.
    else:
        _print_consensus(found)


@command.command()
@click.argument("experiment", default="latest")
@click.option("--metric", help="The judge's metric, if the experiment has several.")
@click.option("--scheme", help="The label scheme, if several have labels.")
@click.option(
    "--pass", "passing", multiple=True, metavar="LABEL", help="A choice that is a pass. Repeatable."
)
@click.option(
    "--pass-from", type=float, metavar="NUMBER", help="The lowest passing value of a number scheme."
)
@method_option
@json_option
def agreement(experiment: str, as_json: bool, **question: Any) -> None:
    """Compare a judge's passes and misses with the human consensus.

    EXPERIMENT is an id, [SUITE@]TAG or [SUITE@]latest.
    """
    project = Project.find()
    found = judge_agreement.judge_agreement(
        project, find_experiment(project.store, experiment), judge_agreement.Question(**question)
    )
    if as_json:
        print_json(found)
    else:
        _print_agreement(found)


def _print_consensus(found: Consensus) -> None:
    answers = sorted(found.answers.items(), key=lambda pair: pair[1].confidence)
    ties = sum(answer.tie for _, answer in answers)
    say(f"{plural(len(answers), 'item')} by {found.method}, {ties:,} tied. The least certain first:")
    print_table(
        ["item", "label", "confidence", "votes", ""],
        ([item, a.label, f"{a.confidence:.3f}", a.votes, "tie" * a.tie] for item, a in answers[:_SHOWN]),
    )
    names = sorted(found.reliability, key=found.reliability.__getitem__)
    say(f"\n{plural(len(names), 'annotator')}. The least reliable first:")
    rows = ([name, found.counts[name], f"{found.reliability[name]:.3f}"] for name in names[:_SHOWN])
    print_table(["annotator", "labels", "reliability"], rows)
    if max(len(answers), len(names)) > _SHOWN:
        say(f"\nEach table stops at {_SHOWN} rows. --json prints them all.")


def _with_interval(value: float, low: float, high: float) -> str:
    return f"{value:.3f}  (95% interval {low:.3f} to {high:.3f})"


def _print_agreement(found: dict[str, Any]) -> None:
    say(
        f"{found['metric']} against {found['scheme']} ({found['method']}), on {plural(found['n'], 'example')}"
    )
    say(f"  accuracy      {_with_interval(found['accuracy'], *found['accuracy_interval'])}")
    if found["kappa"] is None:
        say("  kappa         undefined: people gave every example the same verdict")
    else:
        say(f"  kappa         {_with_interval(found['kappa'], *found['kappa_interval'])}")
    say(f"  false passes  {found['false_passes']:,} of the {found['human_fails']:,} that people failed")
    say(f"  false fails   {found['false_fails']:,} of the {found['human_passes']:,} that people passed")
    say(_VERDICTS[found["verdict"]].format(good=judge_agreement.GOOD_KAPPA))
    for reason, count in found["left_out"].items():
        if count:
            say(f"Left out {plural(count, 'example')} {judge_agreement.LEFT_OUT[reason]}.")
    if count := found["unverified"]:
        say(f"Not checked to be the output that people labelled: {plural(count, 'example')}.")
    if count := found["label_in_reference"]:
        say(f"The reference holds the label in {plural(count, 'example')}: the judge must not read it.")
    if rows := found["disagreements"]:
        say(
            f"\n{plural(len(rows), 'disagreement')}" + (" (--json lists all):" if len(rows) > _SHOWN else ":")
        )
        print_table(
            ["example", "people", "judge", "score", "the judge's comment"],
            (
                [d["example_id"], d["label"], d["judge"], f"{d['score']:.3g}", d["comment"]]
                for d in rows[:_SHOWN]
            ),
        )
