"""Whole commands, timed in turns against what they are compared with. Exits 1 if a target is missed.

Give names to run only some: idle, pytest, functions, run, concurrency, scale.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
import venv
from pathlib import Path

from pytest_potato_eval import Store

ROOT = Path(__file__).parents[1]
BIN = Path(sys.executable).parent
PYTEST = [BIN / "pytest", "-q", "--disable-plugin-autoload", "-p", "no:cacheprovider"]
WITH_PLUGIN = [*PYTEST, "-p", "pytest_potato_eval.plugin"]
RUN = [BIN / "potato-eval", "run"]

APP = """
import asyncio, time

def answer(inputs):
    n = inputs["n"]
    return f"The answer is {2 * n + (n % 10 == 0)}."

def brisk(inputs):
    time.sleep(0.002)
    return answer(inputs)

def wordy(inputs):
    return f"{inputs['n']:08} " * 10_000

def sleepy(inputs):
    time.sleep(0.1)
    return answer(inputs)

async def sleepy_async(inputs):
    await asyncio.sleep(0.1)
    return answer(inputs)
"""
PYDANTIC_EVALS = """
from dataclasses import dataclass
from pydantic_evals import Case, Dataset
from pydantic_evals.evaluators import Contains, EqualsExpected, Evaluator
from rapidfuzz.distance import Levenshtein
from app import answer

@dataclass
class EditDistance(Evaluator):
    def evaluate(self, ctx):
        return Levenshtein.normalized_similarity(ctx.output, ctx.expected_output)

cases = [Case(name=f"e{n}", inputs={"n": n}, expected_output=f"The answer is {2 * n}.") for n in range(3000)]
evaluators = [EqualsExpected(), Contains("answer"), EditDistance()]
report = Dataset(name="bench", cases=cases, evaluators=evaluators).evaluate_sync(answer, progress=False)
assert len(report.cases) == 3000 and not report.failures
"""
EMPTY_TESTS = "import pytest\n@pytest.mark.parametrize('n', range(9000))\ndef test_it(n): pass"
CHEAP = "[exact_match, {name: contains, params: {substring: answer}}, edit_distance]"


def measure(folder, command):
    """Seconds and peak memory in MB."""
    env = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "GITHUB_"))}
    start = time.perf_counter()
    with subprocess.Popen(command, cwd=folder, env=env, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, command
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def in_turns(folder, commands, turns=5):
    """Each command's median seconds and memory, after one turn that warms caches."""
    found = [[measure(folder, command) for command in commands] for _ in range(turns + 1)][1:]
    return [tuple(map(statistics.median, zip(*runs, strict=True))) for runs in zip(*found, strict=True)]


def add_suite(folder, name, count, settings=f"target: app:answer, evaluators: {CHEAP}"):
    """A dataset, its suite and a baseline, so that every timed run is stored and gated."""
    store = Store(folder / "eval_store")
    store.create_dataset(name)
    rows = (
        {"id": f"e{n}", "inputs": {"n": n}, "reference_outputs": f"The answer is {2 * n}."}
        for n in range(count)
    )
    store.add_examples(name, rows)
    with (folder / "potato.yaml").open("a") as config:
        config.write(f"  {name}: {{{settings}}}\n")
    measure(folder, [*RUN, name, "--tag", "baseline"])


def check(what, ours, theirs, target, unit="s"):
    ratio = ours / theirs
    print(
        f"{what}: {ours:.2f} {unit} against {theirs:.2f} {unit}, {ratio:.2f}x (target: at most {target:.2f}x)"
    )
    return ratio <= target


def idle(folder):
    """Installed for real, since pytest lists the files of each plugin that it finds."""
    for name in ("ours", "bare"):
        venv.create(folder / name, with_pip=True)
        subprocess.run([folder / name / "bin/pip", "install", "--quiet", "pytest"], check=True)
    subprocess.run([folder / "ours/bin/pip", "install", "--quiet", "--no-deps", ROOT], check=True)
    (folder / "test_one.py").write_text("def test_one(): pass")
    commands = [[folder / name / "bin/pytest", "-q", "test_one.py"] for name in ("ours", "bare")]
    # The difference is smaller than the machine's drift, so take the turn with the median ratio.
    turns = [[measure(folder, command)[0] for command in commands] for _ in range(202)][1:]
    ours, bare = sorted(turns, key=lambda turn: turn[0] / turn[1])[100]
    yield check("idle plugin / bare pytest", ours, bare, 1.05)


def pytest(folder):
    add_suite(folder, "bench", 3000)
    commands = [[*WITH_PLUGIN, "--potato-dataset", "bench"], [*PYTEST, "empty.py"]]
    ours, empty = in_turns(folder, commands, turns=15)
    yield check("pytest, 3,000 x 3 / 9,000 empty tests", ours[0], empty[0], 1.15)
    (folder / "conftest.py").write_text("def pytest_runtest_setup(): pass")
    ours, empty = in_turns(folder, commands, turns=9)
    print(f"  beside a per-test hook: {ours[0]:.2f} s against {empty[0]:.2f} s, {ours[0] / empty[0]:.2f}x")


def functions(folder):
    """One function for each scenario, with an app that takes no time, and with one that takes 2 ms."""
    (folder / "potato.yaml").unlink()
    marker = "pytestmark = pytest.mark.potato_suite(name='agent')"
    for app in ("answer", "brisk"):
        tests = "".join(f"def test_{n}():\n    assert {app}({{'n': {n}}})\n\n" for n in range(2000))
        for name, mark in (("marked", marker), ("plain", "")):
            (folder / f"{name}.py").write_text(f"import pytest\nfrom app import {app}\n{mark}\n\n{tests}")
        measure(folder, [*WITH_PLUGIN, "marked.py", "--potato-tag", "baseline"])
        ours, plain = in_turns(folder, [[*WITH_PLUGIN, f"{name}.py"] for name in ("marked", "plain")])
        yield check(f"2,000 test functions, {app}, marked / not marked", ours[0], plain[0], 1.5)


def run(folder):
    add_suite(folder, "bench", 3000)
    (folder / "theirs.py").write_text(PYDANTIC_EVALS)
    commands = [[*RUN, "bench"], [*PYTEST, "empty.py"], [sys.executable, "theirs.py"]]
    ours, empty, theirs = in_turns(folder, commands, turns=9)
    yield check("potato-eval run, 3,000 x 3 / 9,000 empty tests", ours[0], empty[0], 0.15)
    yield check("potato-eval run / pydantic-evals", ours[0], theirs[0], 1 / 3)


def concurrency(folder):
    """Start-up is what the same command takes on one example with an instant target."""
    add_suite(folder, "start", 1, "target: app:answer, evaluators: [exact_match]")
    for target in ("sleepy", "sleepy_async"):
        add_suite(folder, target, 500, f"target: app:{target}, concurrency: 50, evaluators: [exact_match]")
        for door, command in (("run", RUN), ("pytest", [*WITH_PLUGIN, "--potato-dataset"])):
            whole, start = in_turns(folder, [[*command, target], [*command, "start"]])
            yield check(f"{door}, 500 x 100 ms, 50 at once, {target} / ideal", whole[0] - start[0], 1, 1.5)


def scale(folder):
    add_suite(folder, "small", 3000)
    add_suite(folder, "large", 30_000)
    add_suite(folder, "wordy", 3000, "target: app:wordy, evaluators: [exact_match]")
    for door, command in (("run", RUN), ("pytest", [*WITH_PLUGIN, "--potato-dataset"])):
        small, large, wordy = in_turns(
            folder, [[*command, name] for name in ("small", "large", "wordy")], turns=1
        )
        yield check(f"{door}, time, 30,000 / 3,000", large[0], small[0], 11)
        yield check(f"{door}, memory, 30,000 / 3,000", large[1], small[1], 11, "MB")
        yield check(f"{door}, memory with 270 MB of outputs / with short ones", wordy[1], small[1], 1.5, "MB")


def main():
    benchmarks = {
        function.__name__: function for function in (idle, pytest, functions, run, concurrency, scale)
    }
    met = []
    for name in sys.argv[1:] or benchmarks:
        with tempfile.TemporaryDirectory() as path:
            folder = Path(path)
            (folder / "app.py").write_text(APP)
            (folder / "empty.py").write_text(EMPTY_TESTS)
            (folder / "potato.yaml").write_text("suites:\n")
            met += benchmarks[name](folder)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
