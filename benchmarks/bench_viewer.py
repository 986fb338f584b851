"""How long the viewer's pages take on a large store, beside the same pages on a small one.

python benchmarks/bench_viewer.py [EXAMPLES [EXPERIMENTS]]
"""

import dataclasses
import random
import statistics
import sys
import tempfile
import time
from pathlib import Path

from pytest_potato_eval import run_suite
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.viewer import create_app


def agent(seed, accuracy):
    def answer(inputs):
        number = int(inputs["question"].split()[-1])
        right = random.Random(f"{seed}/{number}").random() < accuracy
        return f"Order {number} {'has shipped' if right else 'cannot be found'}. Is there anything else?"

    return answer


def fill(root, examples, experiments):
    """A dataset, a baseline and a regressed run of it, and small runs to make up the count."""
    store = Project.at(root).store
    rows = [
        {
            "id": f"q{n}",
            "inputs": {"question": f"Where is order {n}"},
            "reference_outputs": "has shipped",
            "metadata": {"category": f"c{n % 7}"},
        }
        for n in range(examples)
    ]
    store.put_examples("orders", rows)
    store.put_examples("smoke", rows[:5])
    settings = {"root": root, "evaluators": ["contains", "edit_distance"]}
    small = run_suite("smoke", target=agent(0, 0.9), **settings).experiment
    results = list(store.experiments.results(small.id))
    for number in range(experiments - 3):
        store.experiments.save(dataclasses.replace(small, id=f"{small.id}-{number}"), results)
    baseline = run_suite("orders", target=agent(1, 0.9), tag="baseline", **settings)
    candidate = run_suite("orders", target=agent(2, 0.6), **settings)
    return baseline.experiment.id, candidate.experiment.id


def measure(examples, experiments):
    """For each page: CPU seconds for the first visit, and the median of later ones."""
    with tempfile.TemporaryDirectory() as folder:
        old, new = fill(Path(folder), examples, experiments)
        compare = f"/compare?ids={old},{new}"
        visits = [
            {"overview": "/?page="},
            {"dataset": "/dataset/orders?page=", "then search": "/dataset/orders?q=order+"},
            {
                "failed run": f"/experiment/{new}?page=",
                "then compare": f"{compare}&page=",
                "then filter": f"{compare}&show=worse&q=order+",
            },
        ]
        found = {}
        for pages in visits:
            client = create_app(Project.at(Path(folder)), api_key="key").test_client()
            for name, path in pages.items():
                first, *later = (seconds(client, f"{path}{number}") for number in (1, 2, 3, 4, 40, 4000))
                found[name] = first, statistics.median(later)
        return found


def seconds(client, path):
    started = time.process_time()
    response = client.get(path, headers={"X-API-Key": "key"})
    if response.status_code != 200:
        raise SystemExit(f"{path}: {response.status}")
    return time.process_time() - started


def main(examples=100_000, experiments=1_000):
    small, large = measure(100, 10), measure(examples, experiments)
    print(f"{examples:,} examples and {experiments:,} experiments, against 100 and 10")
    print(f"{'page':16}{'first visit':>12}{'later':>10}{'later, small':>14}{'ratio':>8}")
    for name, (first, later) in large.items():
        base = small[name][1]
        print(f"{name:16}{first:10.2f} s{later * 1000:7.0f} ms{base * 1000:11.0f} ms{later / base:7.1f}x")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
