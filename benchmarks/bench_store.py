"""Time the store against json.loads on the same data, in one run.

    python benchmarks/bench_store.py

Times are CPU seconds, the best of a few rounds, so a busy machine and a slow disk distort them least.
"""

import gc
import json
import math
import platform
import random
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from pytest_potato_eval.datasets import read_examples
from pytest_potato_eval.records import ExampleResult, Experiment, MetricSpec, Score, Trial, now
from pytest_potato_eval.store import Store

STORAGES = ("file", "sqlite")
ROUNDS = 3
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
        return [json.loads(line) for line in file]


def parse_and_drop(path):
    """The stricter yardstick: with no row kept, it pays for neither memory nor garbage collection."""
    with path.open(encoding="utf-8") as file:
        for line in file:
            json.loads(line)


def cpu_seconds(function, *args):
    gc.collect()
    start = time.process_time()
    function(*args)
    return time.process_time() - start


def best(function, *args):
    return min(cpu_seconds(function, *args) for _ in range(ROUNDS))


def against_parsing(path, function, *args):
    """The best time, and its median ratios to both yardsticks, which run beside it in each round."""
    times, to_kept, to_dropped = [], [], []
    for _ in range(ROUNDS):
        kept, before = cpu_seconds(parse, path), cpu_seconds(parse_and_drop, path)
        times.append(cpu_seconds(function, *args))
        to_kept.append(times[-1] / kept)
        to_dropped.append(2 * times[-1] / (before + cpu_seconds(parse_and_drop, path)))
    return min(times), statistics.median(to_kept), statistics.median(to_dropped)


def peak_megabytes(path, storage):
    """How far one import raises the resident memory of a new process."""
    return float(subprocess.check_output([sys.executable, __file__, path, storage]))


def high_water_megabytes():
    status = Path("/proc/self/status")  # Linux only. getrusage would count the parent's peak too.
    return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1000 if status.exists() else math.nan


def fresh(folder, storage):
    shutil.rmtree(folder / "store", ignore_errors=True)
    return Store(folder / "store", storage=storage)


def import_file(path, storage):
    """What `dataset import` does for a new dataset, less Python's start and the printing."""
    fresh(path.parent, storage).put_examples("bench", read_examples(path))


def experiment(name):
    metrics = (MetricSpec(key="exact_match"),)
    return Experiment(
        id=name, suite="s", dataset="d", dataset_version="v0001", created_at=now(), metrics=metrics
    )


def bench_import(folder):
    print("import           examples  seconds  x kept  x dropped  peak MB")
    for count, ids in ((10_000, True), (100_000, True), (100_000, False)):
        path = write_rows(folder / "rows.jsonl", count, ids=ids)
        for storage in STORAGES:
            took, kept, dropped = against_parsing(path, import_file, path, storage)
            peak = peak_megabytes(path, storage)
            label = storage if ids else f"{storage}, no ids"
            print(f"{label:16}{count:9,}{took:9.2f}{kept:8.1f}{dropped:11.1f}{peak:9.0f}")


def bench_reads_and_results(folder, storage):
    path = write_rows(folder / "rows.jsonl", 100_000, ids=True)
    examples = read_examples(path)
    store = fresh(folder, storage)
    store.put_examples("bench", examples)
    took, ratio, _ = against_parsing(path, store.examples, "bench")
    print(f"{storage}: Store.examples, 100,000: {took:.3f}s, {ratio:.1f}x json.loads")

    trial = Trial(outputs={"answer": "the parcel is late"}, scores=(Score(key="exact_match", score=1.0),))
    results = [ExampleResult(example=example, trials=(trial,)) for example in examples[:20_000]]
    names = iter(range(ROUNDS))
    took = best(lambda: store.experiments.save(experiment(f"e{next(names)}"), results))
    print(f"{storage}: experiments.save: {len(results) / took:,.0f} results/s")
    took = best(lambda: sum(1 for _ in store.experiments.results("e0")))
    print(f"{storage}: experiments.results: {len(results) / took:,.0f} results/s")
    return results


def bench_listing(folder, storage, results):
    """If listing read results, 100 of them an experiment would take longer than none."""
    stores = {size: fresh(folder / f"listing-{size}", storage) for size in (0, 100)}
    for size, store in stores.items():
        for number in range(1000):
            store.experiments.save(experiment(f"e{number}"), results[:size])
    turns = [[cpu_seconds(store.experiments.list) for store in stores.values()] for _ in range(9)]
    times = list(map(min, zip(*turns, strict=True)))
    print(
        f"{storage}: listing 1,000 experiments: {times[0]:.3f}s with no results, "
        f"{times[1]:.3f}s with 100 each ({times[1] / times[0]:.2f}x)"
    )


def main():
    if len(sys.argv) == 3:
        before = high_water_megabytes()
        import_file(Path(sys.argv[1]), sys.argv[2])
        print(high_water_megabytes() - before)
        return
    print(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        bench_import(folder)
        for storage in STORAGES:
            bench_listing(folder, storage, bench_reads_and_results(folder, storage)[:100])


if __name__ == "__main__":
    main()
