"""`potato-eval prompt`: propose, review and approve changes to a prompt file."""

from __future__ import annotations

import dataclasses
import json
from pathlib import Path

import click

from pytest_potato_eval.cli.file_options import FILE, encoding_option, output_option
from pytest_potato_eval.cli.output import json_option, print_json, print_table, say, warn, write
from pytest_potato_eval.datasets import parse_ref
from pytest_potato_eval.errors import NotFoundError, PotatoEvalError
from pytest_potato_eval.improve.prompts import proposals, rewriting, trainsets
from pytest_potato_eval.improve.prompts.proposals import PromptDiff, PromptFile, configured_prompts, plain
from pytest_potato_eval.improve.prompts.rewriting import read_result
from pytest_potato_eval.pipeline.baselines import find_experiment
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.text import one_line, plural, printable

_COLOURS = {"+": "green", "-": "red", "@": "cyan"}

_file_option = click.option("--file", type=FILE, help="The prompt file. Default: the suite's `prompt`.")
_proposal_argument = click.argument("ref", metavar="PROPOSAL")


@click.group("prompt")
def command() -> None:
    """Propose, review and approve changes to a prompt.

    Name a proposal by its id, or by `latest`.
    """


@command.command()
@click.argument("ref", metavar="NAME[@REF]")
@click.option("--format", type=click.Choice(trainsets.FORMATS), required=True)
@_file_option
@output_option
def export(ref: str, format: str, file: Path | None, output: Path | None) -> None:
    """Write a dataset and the prompt as JSON for an optimiser."""
    project, (name, as_of) = Project.find(), parse_ref(ref)
    prompt = plain(PromptFile.open(project, file).text) if file else None
    found = trainsets.optimize_export(project, name, format, as_of or "latest", prompt)
    write(output, [json.dumps(found, indent=2), "\n"])
    sizes = f"{plural(found['n'], 'example')} to train on and {len(found['valset']):,} to validate on"
    say(f"Exported {sizes}, from {name}@{found['version']}.", err=True)
    warn(found["warnings"])


@command.command()
@click.argument("ref", metavar="[EXPERIMENT]", required=False)
@_file_option
@click.option(
    "--examples",
    type=click.IntRange(1, 100),
    help=f"How many to show the model. Default: {rewriting.EXAMPLES}.",
)
@click.option("--from", "result", type=FILE, help="Use an optimiser's result instead of the model.")
@click.option("--component", help="Which of that result's prompts, if it has several.")
@click.option("--rationale", help="Why that result is better.")
@encoding_option
@json_option
def propose(
    ref: str | None,
    file: Path | None,
    examples: int | None,
    result: Path | None,
    component: str | None,
    rationale: str | None,
    encoding: str | None,
    as_json: bool,
) -> None:
    """Store a rewrite of the prompt as pending. The prompt file is not changed.

    The model writes it from the worst examples of EXPERIMENT (default: latest), unless --from gives it.
    """
    project = Project.find()
    if result is None:
        if component or rationale or encoding:
            raise click.UsageError("--component, --rationale and --encoding go with --from.")
        experiment = find_experiment(project.store, ref or "latest")
        prompt = _prompt_file(project, file, experiment.suite)
        rewrite = rewriting.rewrite(project, prompt, experiment, examples or rewriting.EXAMPLES)
    else:
        if examples:
            raise click.UsageError("--examples cannot be combined with --from, which calls no model.")
        named = find_experiment(project.store, ref) if ref else None
        prompt = _prompt_file(project, file, named.suite if named else None)
        rewrite = read_result(result, prompt, component=component, encoding=encoding)
        rewrite = dataclasses.replace(
            rewrite, rationale=rationale or rewrite.rationale, experiment=named.id if named else ""
        )
    _print(project, proposals.propose(project.store, prompt, rewrite), as_json)


@command.command("list")
@json_option
def list_proposals(as_json: bool) -> None:
    """List proposals, newest first."""
    found = proposals.list_proposals(Project.find().store)
    if as_json:
        print_json([proposal.to_json() for proposal in found])
    elif found:
        rows = ([p.id, p.status, p.file, p.created_at[:16], one_line(p.rationale, 80)] for p in found)
        print_table(["id", "status", "file", "proposed (UTC)", "rationale"], rows)
    else:
        say("No proposals. Make one with: potato-eval prompt propose")


@command.command()
@_proposal_argument
@json_option
def show(ref: str, as_json: bool) -> None:
    """Show a proposal's diff and rationale."""
    project = Project.find()
    _print(project, _find(project, ref), as_json)


@command.command()
@_proposal_argument
def approve(ref: str) -> None:
    """Write the proposed prompt, if the file has not changed since."""
    project = Project.find()
    proposal = proposals.approve(project, _find(project, ref).id)
    _print_diff(proposal)
    say(f"\nApproved {proposal.id}, and wrote {proposal.file}. Run the gate to see what it does.")


@command.command()
@_proposal_argument
@click.option("--reason", default="", help="Why. The model is shown this the next time it is asked.")
def reject(ref: str, reason: str) -> None:
    """Record that a proposal is turned down."""
    project = Project.find()
    proposal = proposals.reject(project.store, _find(project, ref).id, reason)
    say(f"Rejected {proposal.id}. {proposal.file} is unchanged.")


def _prompt_file(project: Project, given: Path | None, suite: str | None) -> PromptFile:
    configured = {path for name, path in configured_prompts(project).items() if suite in (None, name)}
    if given is None and len(configured) != 1:
        raise PotatoEvalError(
            f"Which file is the prompt? Give --file, or set suites.{suite or 'NAME'}.prompt in potato.yaml."
        )
    return PromptFile.open(project, given or configured.pop())


def _find(project: Project, ref: str) -> PromptDiff:
    if ref != "latest":
        return proposals.find_proposal(project.store, ref)
    if not (found := proposals.list_proposals(project.store)):
        raise NotFoundError("There is no proposal. Make one with: potato-eval prompt propose")
    return found[0]


def _print(project: Project, proposal: PromptDiff, as_json: bool) -> None:
    if as_json:
        print_json(proposal.to_json())
        return
    say(f"Proposal {proposal.id} ({proposal.status}), from {one_line(proposal.source)}")
    if proposal.examples:
        say(f"Examples: {one_line(', '.join(proposal.examples), 400)} of {one_line(proposal.experiment)}")
    # On one line, so that a model's words cannot pass for a part of the diff.
    say(f"Rationale: {one_line(proposal.rationale, 4_000)}\n")
    _print_diff(proposal)
    warn(proposal.warnings)
    if proposal.status != proposals.PENDING:
        say(f"\nIt was {proposal.status} at {proposal.decided_at}. {one_line(proposal.reason, 4_000)}")
    elif problem := proposals.obstacle(project, proposal):
        say(f"\nIt cannot be approved: {problem}")
    else:
        say(f"\nNothing is written until you run: potato-eval prompt approve {proposal.id}")


def _print_diff(proposal: PromptDiff) -> None:
    for line in proposal.diff():
        click.secho(printable(line), fg=_COLOURS.get(line[:1]))
