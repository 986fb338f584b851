"""A stand-in for GitHub's runner. It plays action.yml's own steps in a checkout with a local origin."""

import contextlib
import io
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import yaml

from pytest_potato_eval import cli
from pytest_potato_eval.github.job import Command
from tests.github.github import PUSHED_AT, REPOSITORY, TOKEN

ROOT = Path(__file__).parents[2]
ACTION = yaml.safe_load((ROOT / "action.yml").read_text())
TEMPLATES = ROOT / "pytest_potato_eval/cli/starter/ci"
RUN = "potato-eval run quiz@prod"
GIT_ENV = {
    "GIT_CONFIG_GLOBAL": os.devnull,
    "GIT_CONFIG_NOSYSTEM": "1",
    **{f"GIT_{who}_{what}": "ci" for who in ("AUTHOR", "COMMITTER") for what in ("NAME", "EMAIL")},
}


def git(folder, *args):
    env = {**os.environ, **GIT_ENV}
    return subprocess.run(
        ["git", *args], cwd=folder, env=env, check=True, capture_output=True, text=True
    ).stdout


@dataclass
class Played:
    code: int = 0
    log: str = ""
    summary: str = ""
    outputs: dict = field(default_factory=dict)

    @property
    def suite(self):
        (suite,) = json.loads(Path(self.outputs["reports"], "report.json").read_text())["suites"]
        return suite


class Runner:
    def __init__(self, workspace, github, scratch):
        self.workspace, self.github, self.scratch = workspace, github, scratch
        self.runs = 100
        self.caches = []
        """The ref, key and folder of each saved cache, oldest first. None makes the cache unavailable."""
        self.real = False
        """Whether the steps run in bash. Otherwise they and the gate run in this process."""

    @property
    def temp(self):
        """$RUNNER_TEMP of the next job."""
        return self.scratch / f"job-{self.runs + 1}"

    def environment(self, event="pull_request", branch="main"):
        """A new job's. `branch` is a pull request's base, or else the branch that the event is on."""
        temp = self.temp
        temp.mkdir(exist_ok=True)
        self.runs += 1
        self.github.head = head = git(self.workspace.path, "rev-parse", "HEAD").strip()
        payload, ref = {"repository": {"default_branch": "main"}}, f"refs/heads/{branch}"
        if event == "pull_request":
            payload["pull_request"] = {"number": 7, "head": {"sha": head}, "base": {"ref": branch}}
            payload["pull_request"]["updated_at"] = PUSHED_AT
            ref = "refs/pull/7/merge"
        if event == "merge_group":
            parent = git(self.workspace.path, "rev-parse", "HEAD~").strip()
            ref = f"refs/heads/gh-readonly-queue/main/pr-7-{parent}"
            payload["merge_group"] = {"base_ref": "refs/heads/main", "base_sha": parent, "head_ref": ref}
        (temp / "event.json").write_text(json.dumps(payload))
        return {
            **GIT_ENV,
            "GITHUB_ACTIONS": "true",
            "GITHUB_API_URL": self.github.url,
            "GITHUB_SERVER_URL": self.github.url,
            "GITHUB_REPOSITORY": REPOSITORY,
            "GITHUB_EVENT_NAME": event,
            "GITHUB_EVENT_PATH": str(temp / "event.json"),
            "GITHUB_REF": ref,
            "GITHUB_SHA": head,
            "GITHUB_JOB": "evals",
            "GITHUB_RUN_ID": str(self.runs),
            "GITHUB_RUN_ATTEMPT": "1",
            "GITHUB_WORKSPACE": str(self.workspace.path),
            "GITHUB_STEP_SUMMARY": str(temp / "summary.md"),
            "GITHUB_OUTPUT": str(temp / "outputs"),
            "RUNNER_TEMP": str(temp),
        }

    def play(
        self, command=RUN, *, code=0, event="pull_request", branch="main", env=None, matrix=None, **given
    ):
        """Run the action with these inputs, and assert its exit code."""
        env = {**self.environment(event, branch), **(env or {})}
        given = {"command": command, **{name.replace("_", "-"): value for name, value in given.items()}}
        inputs = {name: spec.get("default", "") for name, spec in ACTION["inputs"].items()}
        assert given.keys() <= inputs.keys()
        context = {"github.token": TOKEN, **{f"inputs.{k}": v for k, v in {**inputs, **given}.items()}}
        context["toJSON(matrix)"] = json.dumps(matrix)
        played, outputs = Played(), {}

        def value(name):
            output = re.fullmatch(r"steps\.(\w+)\.outputs\.(.+)", name)
            return outputs.get(output[1], {}).get(output[2], "") if output else context[name]

        def fill(text):
            return re.sub(r"\$\{\{ (\S+) }}", lambda match: value(match[1]), str(text))

        for step in ACTION["runs"]["steps"]:
            conditions = step.get("if", "").split(" && ")
            needed = [value(c.removesuffix(" != ''")) for c in conditions if c not in ("", "always()")]
            if not all(needed) or (played.code and "always()" not in conditions):
                continue
            if step.get("uses", "").startswith("actions/cache/"):
                status = self._cache(step["uses"], {k: fill(v) for k, v in step["with"].items()}, env)
                played.code = played.code or (0 if step.get("continue-on-error") else status)
                continue
            if "uses" in step:
                if (folder := Path(fill(step["with"]["path"]))).is_dir():
                    name = fill(step["with"]["name"])
                    self.github.add_artifact(name, folder, run=self.runs, branch=branch, event=event)
                continue
            step_env = {**self.workspace.env, **env, **{k: fill(v) for k, v in step["env"].items()}}
            folder = self.workspace.path / fill(step.get("working-directory", "."))
            status, log = (_in_bash if self.real else _in_process)(step["run"], folder, step_env)
            played.log += log
            played.code = played.code or (0 if step.get("continue-on-error") else status)
            lines = _read(env["GITHUB_OUTPUT"]).splitlines()
            outputs[step.get("id")] = dict(line.split("=", 1) for line in lines)
            Path(env["GITHUB_OUTPUT"]).unlink(missing_ok=True)
        played.outputs = outputs.get("gate", {})
        played.summary = _read(env["GITHUB_STEP_SUMMARY"])
        assert played.code == code, played.log
        return played

    def _cache(self, action, given, env):
        """A cache cannot be changed. A run reads those of its own ref, and else those of main."""
        if self.caches is None:
            return 1
        ref = env["GITHUB_REF"]
        if "/save@" in action:
            if (ref, given["key"]) not in [cache[:2] for cache in self.caches]:
                folder = shutil.copytree(given["path"], self.scratch / f"cache-{len(self.caches)}")
                self.caches.append((ref, given["key"], folder))
            return 0
        for scope in (ref, "refs/heads/main"):
            for owner, key, folder in reversed(self.caches):
                if owner == scope and key.startswith((given["key"], given["restore-keys"])):
                    shutil.copytree(folder, given["path"], dirs_exist_ok=True)
                    return 0
        return 0


def _read(name):
    return Path(name).read_text(encoding="utf-8") if Path(name).exists() else ""


def _in_bash(script, folder, env):
    command = ["bash", "--noprofile", "--norc", "-eo", "pipefail", "-c", script]
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, encoding="utf-8")
    return done.returncode, done.stdout + done.stderr


def _in_process(script, folder, env):
    real_run, log, before = Command.run, io.StringIO(), Path.cwd()

    def run(command):
        if command.words[0] != "potato-eval":
            return real_run(command)
        # Compiling the HTML report's templates would cost more than all the rest of a run.
        return _main([word for word in command.words if not word.endswith(".html")])

    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.dict(os.environ, env, clear=True))
        stack.enter_context(mock.patch.object(Command, "run", run))
        stack.enter_context(contextlib.redirect_stdout(log))
        stack.enter_context(contextlib.redirect_stderr(log))
        stack.callback(os.chdir, before)
        os.chdir(folder)
        return _main(shlex.split(script.removeprefix("exec "))), log.getvalue()


def _main(words):
    with mock.patch.object(sys, "argv", list(words)), mock.patch.object(sys, "path", list(sys.path)):
        try:
            cli.main()
        except SystemExit as ended:
            return ended.code
        finally:
            sys.modules.pop("app", None)
