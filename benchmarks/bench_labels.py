"""Dawid-Skene on a million synthetic labels, against plain EM in loops. Exits 1 below a target.

Also what one trace delivery and one saved label cost once the review queue has grown.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from pytest_potato_eval.curation import queue
from pytest_potato_eval.curation.instances import add_traces
from pytest_potato_eval.curation.labels import Label, put_labels
from pytest_potato_eval.curation.traces.trace_files import read_spans
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.stats.dawid_skene import dawid_skene

ANNOTATORS, CLASSES, EACH = 1_000, 4, 5
TARGET = 10
TRACES = 5_000


def timed(work, *args, **options):
    """Processor seconds, a subprocess's included."""
    start = sum(os.times()[:4])
    result = work(*args, **options)
    return sum(os.times()[:4]) - start, result


def synthetic(count, annotators):
    rng = np.random.default_rng(0)
    truth = rng.integers(CLASSES, size=count // EACH)
    item, annotator = np.arange(count) // EACH, rng.integers(annotators, size=count)
    knows = rng.random(count) < rng.uniform(0.1, 0.9, annotators)[annotator]
    return truth, (item, annotator, np.where(knows, truth[item], rng.integers(CLASSES, size=count)))


def in_loops(items, annotators, labels):
    rows = list(zip(items.tolist(), annotators.tolist(), labels.tolist(), strict=True))
    classes = range(CLASSES)
    chances = [[0.0] * CLASSES for _ in range(len(rows) // EACH)]
    for item, _, label in rows:
        chances[item][label] += 1 / EACH
    while True:
        counts = {annotator: [[1e-10] * CLASSES for _ in classes] for annotator in set(annotators.tolist())}
        for item, annotator, label in rows:
            for true in classes:
                counts[annotator][true][label] += chances[item][true]
        rates = {
            name: [[count / sum(row) for count in row] for row in table] for name, table in counts.items()
        }
        priors = [math.fsum(column) / len(chances) for column in zip(*chances, strict=True)]
        odds = [list(priors) for _ in chances]
        for item, annotator, label in rows:
            for true in classes:
                odds[item][true] *= rates[annotator][true][label]
        previous, chances = chances, [[value / sum(row) for value in row] for row in odds]
        if np.abs(np.subtract(chances, previous)).max() < 1e-6:
            return chances


def against_loops():
    _, columns = synthetic(50_000, ANNOTATORS // 20)
    dawid_skene(*columns)  # Loads scipy.
    (fast, fit), (slow, expected) = timed(dawid_skene, *columns), timed(in_loops, *columns)
    np.testing.assert_allclose(fit.posteriors, expected, atol=1e-4)
    print(f"50,000 labels: {fast:.2f} s, plain loops {slow:.1f} s, {slow / fast:.0f}x (target {TARGET}x)")
    return slow / fast >= TARGET


def a_million(folder):
    truth, columns = synthetic(1_000_000, ANNOTATORS)
    seconds, fit = timed(dawid_skene, *columns)
    print(f"1,000,000 labels: fitted in {seconds:.1f} s")
    file = folder / "labels.csv"
    np.savetxt(file, np.column_stack(columns), "%d", ",", header="item,worker,label", comments="")
    env = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    for method in ("majority", "dawid_skene"):
        command = [
            Path(sys.executable).with_name("potato-eval"),
            "labels",
            "consensus",
            file,
            "--method",
            method,
        ]
        seconds, printed = timed(subprocess.check_output, [*command, "--json"], env=env)
        right = np.mean([int(item["label"]) for item in json.loads(printed)["items"]] == truth)
        print(f"  labels consensus --method {method}, CSV to JSON: {seconds:.1f} s, {right:.1%} right")
    return fit.converged


def traces(numbers):
    turns = [{"role": role, "content": "word " * 400} for role in ("user", "assistant")]
    return read_spans("\n".join(json.dumps({"id": f"t{n}", "messages": turns}) for n in numbers), "traces")


def a_grown_queue(folder, storage):
    folder.mkdir()
    review = {"labels_per_instance": 3, "schemes": {"ok": {"type": "choice", "choices": ["y", "n"]}}}
    (folder / "potato.yaml").write_text(json.dumps({"datasets": {"storage": storage}, "review": review}))
    project = Project.at(folder)
    add_traces(project.store, traces(range(TRACES)))
    put_labels(project.store, [Label(f"t{n}", name, "ok", "y") for n in range(TRACES) for name in "ab"])
    delivery = min(timed(add_traces, project.store, traces([TRACES + n]))[0] for n in range(3))

    def label():
        queue.save(project, "c", queue.assign(project, "c"), {"ok": "y"})

    saving = min(timed(label)[0] for _ in range(3))
    print(f"{TRACES:,} traces labelled twice, {storage}: delivery {delivery:.2f} s, label {saving:.2f} s")


def main():
    os.environ.pop("POTATO_EVAL_STORE", None)
    with tempfile.TemporaryDirectory() as folder:
        met = [against_loops(), a_million(Path(folder))]
        for storage in ("file", "sqlite"):
            a_grown_queue(Path(folder, storage), storage)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
