"""The current GitHub Actions job: its environment, its event, and the command that it is to run."""

from __future__ import annotations

import itertools
import json
import os
import re
import shlex
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath

from pytest_potato_eval.errors import PotatoEvalError

TRUSTED_EVENTS = ("push", "schedule", "workflow_dispatch")
"""Others, such as workflow_run and issue_comment, also name the default branch but may run a fork's code."""

INPUT_PREFIX = "POTATO_EVAL_ACTION"

_OPTION_PREFIXES = {"pytest": "--potato-", "potato-eval": "--"}
_SHELL_WORDS = {"&&", "||", ";", "|", "&", ">", ">>", "<", "2>&1"}


@dataclass(frozen=True, kw_only=True)
class WorkflowJob:
    name: str
    """Tells this gate's comment and artifacts from those of the repository's other gates."""
    event: str
    commit: str
    default_branch: str
    base_branch: str
    """The branch whose baseline this run is compared with."""
    base_ref: str
    """What to fetch for it. In a merge queue that is the parent commit, which has the entries ahead."""
    on_default_branch: bool
    pull_request: int | None
    updated_at: str
    """When the pull request had last changed as the event was sent."""
    queued: int | None
    """In a merge queue, the pull request that this entry adds."""
    run_url: str

    @classmethod
    def read(cls, name: str = "") -> WorkflowJob:
        name = name or variable("GITHUB_JOB")
        if not re.fullmatch(r"\w[\w.-]{0,99}", name, re.ASCII):
            raise PotatoEvalError(f"name: use up to 100 letters, digits, '-', '_' and '.', not {name!r}.")
        event, ref, path = map(variable, ("GITHUB_EVENT_NAME", "GITHUB_REF", "GITHUB_EVENT_PATH"))
        repository = f"{variable('GITHUB_SERVER_URL')}/{variable('GITHUB_REPOSITORY')}"
        try:
            payload = json.loads(Path(path).read_bytes())
            # A schedule runs only on the default branch, and its payload need not name the repository.
            default = _branch(ref) if event == "schedule" else payload["repository"]["default_branch"]
            pull = payload.get("pull_request")
            group = payload.get("merge_group", {})
            base = (pull["base"]["ref"] if pull else _branch(group.get("base_ref", ""))) or default
            queued = re.search(r"/pr-(\d+)-[0-9a-f]+$", group.get("head_ref", ""))
            return cls(
                name=name,
                event=event,
                commit=pull["head"]["sha"] if pull else variable("GITHUB_SHA"),
                default_branch=default,
                base_branch=base,
                base_ref=group.get("base_sha") or f"refs/heads/{base}",
                on_default_branch=event in TRUSTED_EVENTS and ref == f"refs/heads/{default}",
                pull_request=pull["number"] if pull else None,
                updated_at=pull.get("updated_at", "") if pull else "",
                queued=int(queued[1]) if queued else None,
                run_url=f"{repository}/actions/runs/{variable('GITHUB_RUN_ID')}",
            )
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise PotatoEvalError(f"{path} is not the payload of a {event} event: {error!r}.") from None

    @property
    def folder(self) -> Path:
        """Where one step leaves files for the next: outside the checkout, so that git stays clean."""
        return Path(variable("RUNNER_TEMP")) / "potato-eval" / self.name

    @property
    def cache_folder(self) -> Path:
        """What GitHub's cache restores and saves. It is apart from `folder`, which the gate empties."""
        return Path(variable("RUNNER_TEMP")) / "potato-eval-cache" / self.name

    @property
    def baseline_artifact(self) -> str:
        return f"potato-eval-baseline-{self.name}"

    def reports_artifact(self, shard: Sequence[int] | None) -> str:
        """The reports artifact's name. Shards share their gate's name, so theirs include the shard number."""
        return f"potato-eval-reports-{self.name}" + (f"-shard-{shard[0]}" if shard else "")


def variable(name: str) -> str:
    """Read an environment variable that the GitHub runner always sets."""
    if value := os.environ.get(name):
        return value
    raise PotatoEvalError(f"${name} is not set. This command is a step of the potato-eval GitHub action.")


def _branch(ref: str) -> str:
    return ref.removeprefix("refs/heads/")


@dataclass(frozen=True)
class Command:
    """The gate command. It runs without a shell, so `|| true` or a pipe cannot hide its exit code."""

    words: Sequence[str]
    prefix: str

    @classmethod
    def parse(cls, text: str) -> Command:
        try:
            words = shlex.split(text.replace("\\\n", " "))
        except ValueError as error:
            raise PotatoEvalError(f"command: {error}.") from None
        program = next((stem for word in words if (stem := PurePath(word).stem) in _OPTION_PREFIXES), None)
        if program is None or _SHELL_WORDS.intersection(words):
            raise PotatoEvalError(
                f"command: give one pytest or potato-eval command, with no shell syntax, not {text!r}."
            )
        command = cls(words, _OPTION_PREFIXES[program])
        if command.has("tag"):
            raise PotatoEvalError(f"command: leave out {command.prefix}tag, and set the action's `tag`.")
        return command

    def has(self, option: str) -> bool:
        return any(word.partition("=")[0] == self.prefix + option for word in self.words)

    def values(self, option: str) -> list[str]:
        """The values given to an option, as `--option VALUE` or as `--option=VALUE`."""
        flag = self.prefix + option
        pairs = itertools.pairwise(["", *self.words])
        return [
            w.removeprefix(f"{flag}=") for before, w in pairs if before == flag or w.startswith(f"{flag}=")
        ]

    def adding(self, option: str, *values: object) -> Command:
        return Command([*self.words, *(f"{self.prefix}{option}={value}" for value in values)], self.prefix)

    def without(self, option: str) -> Command:
        flag = self.prefix + option
        pairs = itertools.pairwise(["", *self.words])
        return Command([w for before, w in pairs if flag not in (before, w.partition("=")[0])], self.prefix)

    def run(self) -> int:
        """Run the command without the action's inputs in its environment, since they include the token."""
        environment = {name: value for name, value in os.environ.items() if not name.startswith(INPUT_PREFIX)}
        try:
            code = subprocess.run(self.words, env=environment).returncode
        except FileNotFoundError:
            raise PotatoEvalError(f"command: {self.words[0]!r} is not installed, or not on PATH.") from None
        return code if code >= 0 else 128 - code  # Killed by a signal, as a shell would report it.
