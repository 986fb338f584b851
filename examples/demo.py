"""Record a baseline of the support agent, then watch the gate pass its noise and fail its bug."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

AGENT = Path(__file__).with_name("support_agent")
GATE = ("pytest", "--potato-dataset", "agent-eval-v1@prod", "-q", "--potato-report=report.json")
# The demo's runs are not the caller's: they must not write to its store or to its CI job's summary.
NOT_INHERITED = ("AGENT_", "POTATO_EVAL_", "PYTEST_ADDOPTS", "PYTEST_XDIST_", "GITHUB_")


def step(folder, title, *options, env, code, verdict):
    """Run the gate, and say whether it ended with this exit code and gave answers this verdict."""
    command = [*GATE, *options]
    settings = " ".join(f"{name}={value}" for name, value in env.items())
    print(f"\n# {title}\n$ {settings} {shlex.join(command)}", flush=True)
    report = folder / "report.json"
    report.unlink(missing_ok=True)
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(NOT_INHERITED)}
    ended = subprocess.run([sys.executable, "-m", *command], cwd=folder, env=inherited | env).returncode
    # A crash exits 1 too, so the exit code alone would not show that the bug was caught.
    metrics = json.loads(report.read_bytes())["suites"][0]["metrics"] if report.exists() else []
    found = next((one["verdict"] for one in metrics if one["key"] == "answer" and not one["slice"]), None)
    if (ended, found) != (code, verdict):
        print(f"\nThe demo failed: expected exit {code} and {verdict!r}, got exit {ended} and {found!r}.")
    return (ended, found) == (code, verdict)


def main():
    with tempfile.TemporaryDirectory(prefix="potato-eval-demo-") as temporary:
        folder = Path(temporary) / AGENT.name
        shutil.copytree(
            AGENT, folder, ignore=shutil.ignore_patterns("experiments", "__pycache__", ".*_cache")
        )
        print(f"Working in a temporary copy of examples/{AGENT.name}, without its stored experiments.")
        steps = [
            ("Record a baseline", ["--potato-tag", "baseline"], {"AGENT_SEED": "1"}, 0, "new"),
            ("The same agent makes other slips: this should pass", [], {"AGENT_SEED": "2"}, 0, "no_change"),
            (
                "The agent has a bug: this should fail",
                [],
                {"AGENT_SEED": "2", "AGENT_BROKEN": "1"},
                1,
                "regressed",
            ),
        ]
        for title, options, env, code, verdict in steps:
            if not step(folder, title, *options, env=env, code=code, verdict=verdict):
                return 1
    print("\nThe demo went as it should: noise passed the gate, and the real regression failed it.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
