"""A small project to gate: a doubling quiz, and a target that environment variables can break."""

import json
from collections import Counter

import yaml

from pytest_potato_eval import Store

APP = """
import os
import time


def _named(variable, n):
    '''Variables hold example numbers and ranges, as in "3,10-19".'''
    spans = [part.partition("-") for part in os.environ.get(variable, "").split(",") if part]
    return any(int(low) <= n <= int(high or low) for low, _, high in spans)


def answer(inputs):
    n = inputs["n"]
    with open("calls.log", "a") as log:
        log.write(f"{n}\\n")
    if _named("HANG", n):
        time.sleep(600)
    if _named("DIE", n):
        os._exit(9)
    if _named("INTERRUPT", n):
        raise KeyboardInterrupt
    if _named("RAISE", n):
        raise RuntimeError("the model is down")
    return "no idea" if _named("WRONG", n) else str(2 * n)


def is_short(outputs, inputs):
    return None if _named("ABSTAIN", inputs["n"]) else len(outputs) < 20
"""


def examples(count, start=0):
    return [
        {
            "id": f"q{n:03}",
            "inputs": {"n": n},
            "reference_outputs": str(2 * n),
            "metadata": {
                "category": "safety" if n < 10 else "maths",
                "tags": {"tier": "smoke" if n % 4 == 0 else "full"},
            },
        }
        for n in range(start, start + count)
    ]


class Quiz:
    """The dataset `quiz`, tagged `prod`, and a suite of the same name."""

    def __init__(self, workspace, count=40):
        self.workspace = workspace
        self.path = workspace.path
        self.store = Store(self.path / "eval_store")
        self.add_dataset("quiz", examples(count))
        workspace.write("app.py", APP)
        workspace.write("pytest.ini", "[pytest]\n")
        self.configure()

    def add_dataset(self, name, rows):
        self.store.create_dataset(name)
        self.store.tag_version(name, "prod", self.store.add_examples(name, rows).version_id)

    def configure(self, **settings):
        suite = {"target": "app:answer", "evaluators": ["exact_match", "app:is_short"], **settings}
        self.workspace.write("potato.yaml", yaml.safe_dump({"suites": {"quiz": suite}}))

    def pytest(self, *args, code=0, plugins=(), **env):
        """Run the suite. Keywords in capitals are environment variables."""
        return self.plain_pytest("--potato-dataset", "quiz@prod", *args, code=code, plugins=plugins, **env)

    def plain_pytest(self, *args, code=0, plugins=(), **env):
        self.calls()
        return self.workspace.pytest(
            "--potato-report=report.json", *args, code=code, env=env, plugins=plugins
        )

    def run(self, *args, code=0, **env):
        self.calls()
        return self.workspace.cli("run", "quiz@prod", "--report", "report.json", *args, code=code, env=env)

    def baseline(self, tag="baseline", **env):
        self.run("--baseline", "none", "--tag", tag, **env)
        return self.suite["experiment_id"]

    def calls(self):
        """How often the target was called for each example, since the last run began."""
        log = self.path / "calls.log"
        lines = log.read_text().split() if log.exists() else []
        log.unlink(missing_ok=True)
        return Counter(map(int, lines))

    @property
    def report(self):
        return json.loads((self.path / "report.json").read_text())

    @property
    def suite(self):
        (suite,) = self.report["suites"]
        return suite

    def metric(self, key="exact_match"):
        return next(metric for metric in self.suite["metrics"] if metric["key"] == key)

    def tagged(self, tag="baseline", suite="quiz"):
        experiment = self.store.experiments.tagged(suite, tag)
        return experiment and experiment.id
