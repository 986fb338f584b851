"""A user's project folder, where the real `pytest` and `potato-eval` run in processes of their own."""

import json
import os
import signal
import subprocess
import sys
import textwrap
from dataclasses import dataclass
from pathlib import Path

from tests.forking import forked_scripts, run_forked

TIMEOUT = 300
BIN = Path(sys.executable).parent
# What an outer run or a CI runner sets must not reach the run under test.
LEAKS = ("GITHUB_", "GITLAB_", "CI", "PYTEST_", "POTATO_EVAL_", "OPENAI_", "ANTHROPIC_", "FORCE_COLOR")


@dataclass
class Ran:
    code: int
    stdout: str
    stderr: str

    @property
    def text(self):
        return self.stdout + self.stderr

    def json(self):
        return json.loads(self.stdout)

    def expect(self, code):
        assert code is None or self.code == code, f"exit {self.code}, not {code}:\n{self.text[-6000:]}"
        return self


class Workspace:
    def __init__(self, path):
        self.path = Path(path)
        self.env = {name: value for name, value in os.environ.items() if not name.startswith(LEAKS)}
        self.env["PATH"] = f"{BIN}{os.pathsep}{os.environ['PATH']}"
        self.env["COLUMNS"] = "160"
        self.env.pop("PYTHONDONTWRITEBYTECODE", None)  # Each run would compile the package again.

    def write(self, name, text):
        file = self.path / name
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(textwrap.dedent(text).lstrip("\n"), encoding="utf-8")
        return file

    def write_jsonl(self, name, rows):
        return self.write(name, "".join(json.dumps(row) + "\n" for row in rows))

    def start(self, *command, env=None):
        """Start a command and leave it running."""
        # A background job ignores Ctrl-C, and its children would inherit that.
        return self._popen(command, env, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))

    def _popen(self, command, env, **options):
        return subprocess.Popen(
            list(map(str, command)),
            cwd=self.path,
            env={**self.env, **(env or {})},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            **options,
        )

    def run(self, *command, code=0, env=None, stdin=""):
        """Run a command from a cold start, and assert its exit code unless `code` is None."""
        with self._popen(command, env) as process:
            try:
                stdout, stderr = process.communicate(stdin, timeout=TIMEOUT)
            finally:
                process.kill()
        return Ran(process.returncode, stdout, stderr).expect(code)

    def script(self, name, *args, code=0, env=None, stdin=""):
        """As `run`, for an installed script, from a warm start unless Python's own variables are set."""
        env = {**self.env, **(env or {})}
        if any(key.startswith("PYTHON") and value != os.environ.get(key) for key, value in env.items()):
            return self.run(name, *args, code=code, env=env, stdin=stdin)
        command = [str(BIN / name), *map(str, args)]
        return Ran(*run_forked(command, self.path, env, stdin, TIMEOUT)).expect(code)

    def shell(self, script, env=None):
        """Run a bash script, in which pytest and potato-eval start warm."""
        with forked_scripts([BIN / "pytest", BIN / "potato-eval"], TIMEOUT) as folder:
            path = f"{folder}{os.pathsep}{self.env['PATH']}"
            return self.run("bash", "-exc", script, env={**(env or {}), "PATH": path})

    def cli(self, *args, **options):
        return self.script("potato-eval", *args, **options)

    def pytest(self, *args, plugins=(), env=None, **options):
        """Run pytest with our plugin, xdist if `-n` is given, and the named plugin modules: no others."""
        modules = ["pytest_potato_eval.plugin", *plugins]
        if any(str(arg).startswith("-n") for arg in args):
            modules.append("xdist.plugin")
        env = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTEST_PLUGINS": ",".join(modules), **(env or {})}
        return self.script("pytest", *args, env=env, **options)
