"""Time the store against json.loads on the same data, in one run.

    python benchmarks/bench_store.py

Times are CPU seconds, the best of a few rounds, so a busy machine and a slow disk distort them least.
"""

import gc
import json
import platform
import random
import shutil
import tempfile
import time
import tracemalloc
from pathlib import Path

from pytest_potato_eval.datasets import read_examples
from pytest_potato_eval.records import ExampleResult, Experiment, MetricSpec, Score, Trial, now
from pytest_potato_eval.store import Store

STORAGES = ("file", "sqlite")
ROUNDS = 5
WORDS = "order refund parcel invoice late broken change address card account when where why please".split()  # noqa: SIM905


def write_rows(path, count, *, ids):
    rng = random.Random(0)
    with path.open("w", encoding="utf-8") as file:
        for number in range(count):
            row = {"id": f"case-{number}"} if ids else {}
            row["inputs"] = {"question": f"{' '.join(rng.choices(WORDS, k=14))} #{number}?"}
            row["reference_outputs"] = {"answer": " ".join(rng.choices(WORDS, k=6))}
            row["metadata"] = {"category": rng.choice(WORDS), "tags": {"tier": "full"}}
            file.write(json.dumps(row) + "\n")
    return path


def parse(path):
    with path.open(encoding="utf-8") as file:
        for line in file:  # Keeping the rows would slow the yardstick, and flatter the ratios.
            json.loads(line)


def best(function, *args):
    times = []
    for _ in range(ROUNDS):
        gc.collect()
        start = time.process_time()
        function(*args)
        times.append(time.process_time() - start)
    return min(times)


def peak_megabytes(function, *args):
    tracemalloc.start()
    function(*args)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def fresh(folder, storage):
    shutil.rmtree(folder / "store", ignore_errors=True)
    return Store(folder / "store", storage=storage)


def import_file(path, storage):
    fresh(path.parent, storage).put_examples("bench", read_examples(path))


def experiment(name):
    metrics = (MetricSpec(key="exact_match"),)
    return Experiment(
        id=name, suite="s", dataset="d", dataset_version="v0001", created_at=now(), metrics=metrics
    )


def bench_import(folder):
    print("import           examples  json.loads   import  ratio  peak MB")
    for count, ids in ((10_000, True), (100_000, True), (100_000, False)):
        path = write_rows(folder / "rows.jsonl", count, ids=ids)
        base = best(parse, path)
        for storage in STORAGES:
            took, peak = best(import_file, path, storage), peak_megabytes(import_file, path, storage)
            label = storage if ids else f"{storage}, no ids"
            print(f"{label:16}{count:9,}{base:11.3f}s{took:8.3f}s{took / base:6.1f}x{peak:9.1f}")


def bench_reads_and_results(folder, storage):
    path = write_rows(folder / "rows.jsonl", 100_000, ids=True)
    examples = read_examples(path)
    store = fresh(folder, storage)
    store.put_examples("bench", examples)
    took = best(store.examples, "bench")
    print(f"{storage}: Store.examples, 100,000: {took:.3f}s, {took / best(parse, path):.1f}x json.loads")

    trial = Trial(outputs={"answer": "the parcel is late"}, scores=(Score(key="exact_match", score=1.0),))
    results = [ExampleResult(example=example, trials=(trial,)) for example in examples]
    names = iter(range(ROUNDS))
    took = best(lambda: store.experiments.save(experiment(f"e{next(names)}"), results))
    print(f"{storage}: experiments.save: {len(results) / took:,.0f} results/s")
    took = best(lambda: sum(1 for _ in store.experiments.results("e0")))
    print(f"{storage}: experiments.results: {len(results) / took:,.0f} results/s")
    return results


def bench_listing(folder, storage, results):
    """If listing read results, 100 of them an experiment would take longer than none."""
    times = []
    for size in (0, 100):
        store = fresh(folder, storage)
        for number in range(1000):
            store.experiments.save(experiment(f"e{number}"), results[:size])
        times.append(best(store.experiments.list))
    print(
        f"{storage}: listing 1,000 experiments: {times[0]:.3f}s with no results, "
        f"{times[1]:.3f}s with 100 each ({times[1] / times[0]:.2f}x)"
    )


def main():
    print(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        bench_import(folder)
        for storage in STORAGES:
            bench_listing(folder, storage, bench_reads_and_results(folder, storage)[:100])


if __name__ == "__main__":
    main()
