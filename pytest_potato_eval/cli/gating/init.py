"""`potato-eval init`: a small suite that runs at once, and a CI workflow."""

from __future__ import annotations

import contextlib
import os
import re
from pathlib import Path

import click

from pytest_potato_eval.cli.output import say
from pytest_potato_eval.config import FILE_NAME, Config
from pytest_potato_eval.datasets import read_examples
from pytest_potato_eval.errors import ConflictError, PotatoEvalError
from pytest_potato_eval.store import Store

_STARTER = Path(__file__).parents[1] / "starter"
_DATASET, _TAG = "starter", "prod"
_EXAMPLES = "starter_examples.jsonl"
_FILES = {
    "potato.yaml": "the suite: a dataset, a target and an evaluator",
    "potato_eval_starter.py": "the target, which routes support tickets",
    _EXAMPLES: "its examples, one per line",
}
_NEXT = f"""
The suite has `repeats: auto`: a run calls the target again only while its verdict is unclear.

Next:
  pytest potato.yaml --potato-tag baseline   # record a baseline, which takes every repeat
  STARTER_BROKEN=1 pytest potato.yaml        # break the target: the gate fails
  potato-eval serve                          # see what changed

After you edit the examples:
  potato-eval dataset import {_DATASET} {_EXAMPLES} --tag {_TAG}"""
_ACTION = "OWNER/REPO@REF"
_WORKFLOWS = {"github": ".github/workflows/evals.yml", "gitlab": ".gitlab-ci.yml"}

_TEMPLATES = _STARTER / "ci"
_TEMPLATE = {"github": "github/baseline-in-git.yml", "gitlab": "gitlab-ci.yml"}
_INSTALL = "pip install -r requirements.txt"


@click.command("init")
@click.option(
    "--ci",
    type=click.Choice(list(_WORKFLOWS)),
    help="Write a CI workflow too. Where there is a potato.yaml, write only the workflow.",
)
@click.option("--action", metavar=_ACTION, help="The GitHub action that the workflow uses.")
def command(ci: str | None, action: str | None) -> None:
    """Write a starter suite in this folder. Nothing is overwritten."""
    root = Path.cwd()
    if action and ci != "github":
        raise PotatoEvalError("--action goes with --ci github.")
    if ci is None:
        _write_suite(root)
        return
    name, action = _WORKFLOWS[ci], action or _ACTION
    text = _workflow(ci, root, action)
    if os.path.lexists(root / name):
        raise ConflictError(
            f"init would overwrite {name}, so it wrote nothing. Copy the job from {_TEMPLATES}."
        )
    if not (root / FILE_NAME).exists():
        _write_suite(root)
    (root / name).parent.mkdir(parents=True, exist_ok=True)
    (root / name).write_text(text, encoding="utf-8")
    say(f"Wrote {name}")
    say(_next_steps(ci, action))


def _write_suite(root: Path) -> None:
    store = Store(Config(root=root).store_path)
    _refuse_clashes(root, store)
    with contextlib.ExitStack() as undo:  # Undo on failure: leftover files would block a retry.
        for name in _FILES:
            with (root / name).open("xb") as file:
                undo.callback((root / name).unlink)
                file.write((_STARTER / name).read_bytes())
        version = store.put_examples(_DATASET, read_examples(root / _EXAMPLES), note="Synthetic tickets")
        undo.callback(store.delete_dataset, _DATASET)
        store.tag_version(_DATASET, _TAG)
        undo.pop_all()
    for name, purpose in _FILES.items():
        say(f"Wrote {name:<24}{purpose}")
    where = store.path.relative_to(root) if store.path.is_relative_to(root) else store.path
    say(f"Imported {version.example_count} examples into {where} as {_DATASET}@{_TAG}.")
    say(_NEXT)


def _refuse_clashes(root: Path, store: Store) -> None:
    clashes = [name for name in _FILES if os.path.lexists(root / name)]
    if not clashes and any(dataset.name == _DATASET for dataset in store.datasets()):
        clashes.append(f"the dataset {_DATASET!r} in {store.path}")
    if clashes:
        raise ConflictError(
            f"init would overwrite {', '.join(clashes)}, so it wrote nothing. Try it in an empty folder."
        )


def _workflow(ci: str, root: Path, action: str) -> str:
    """The text of the workflow for the project in `root`."""
    if not re.fullmatch(r"[\w.-]+/[\w./-]+@[\w./-]+", action):
        raise PotatoEvalError(f"--action: give it as {_ACTION}, not {action!r}.")
    top = next((folder for folder in (root, *root.parents) if (folder / ".git").exists()), root)
    if top != root:
        raise PotatoEvalError(
            f"init --ci writes a workflow for a project at the top of its repository, which is {top}. "
            f"For one in a subfolder, copy and edit {_TEMPLATES / _TEMPLATE[ci]}."
        )
    own = {"requirements.txt": " -r requirements.txt", "pyproject.toml": " ."}
    install = "pip install pytest-potato-eval" + next((own[n] for n in own if (root / n).exists()), "")
    text = (_TEMPLATES / _TEMPLATE[ci]).read_text(encoding="utf-8")
    return text.replace(f"{_INSTALL}  # It lists pytest-potato-eval.", install).replace(_ACTION, action)


def _next_steps(ci: str, action: str) -> str:
    steps = [
        "Keep `repeats: auto` in each suite that calls a model, so that the gate can tell a drop from noise.",
        "Record a baseline with `pytest potato.yaml --potato-tag baseline`, and commit eval_store.",
        f"Check the install step and the model's key in {_WORKFLOWS[ci]}. It runs the suites in potato.yaml.",
        "The request that adds the gate has no baseline to be judged by. Label it accept-eval-change, and "
        + ("re-run its job." if ci == "github" else "run a new pipeline."),
    ]
    if ci == "github":
        steps.append("The workflow gates the branches main and master. Name yours there if it is another.")
        if action == _ACTION:
            steps.insert(0, f"Replace {_ACTION} in the workflow with the action's repository and version.")
    return "\n".join(["\nTo gate CI:", *(f"- {step}" for step in steps)])
