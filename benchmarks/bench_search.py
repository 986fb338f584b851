"""Time a search of 50,000 synthetic traces against one matrix product. The vectors are random."""

from __future__ import annotations

import json
import statistics
import tempfile
import time
import timeit
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numpy as np

from pytest_potato_eval.curation import searching
from pytest_potato_eval.curation.searching import Search, find
from pytest_potato_eval.curation.traces.inbox import ingest
from pytest_potato_eval.curation.traces.trace_files import read_spans
from pytest_potato_eval.pipeline.project import Project

TRACES, WIDTH = 50_000, 384


def seconds(work: Callable[[], object]) -> float:
    return timeit.timeit(work, timer=time.process_time, number=1)


def main(folder: Path) -> None:
    project, random = Project.at(folder), np.random.default_rng(0)
    logs = ({"id": f"t{n}", "messages": [{"role": "user", "content": f"Order {n}?"}]} for n in range(TRACES))
    ingest(project.store, read_spans("\n".join(map(json.dumps, logs)), "The logs", "webhook"))
    embedder = mock.Mock(source=list, embed=lambda texts: (random.normal(size=(len(texts), WIDTH)), None))
    with mock.patch.object(searching, "LocalEmbedder", return_value=embedder):
        first, later = searching.Vectors(project), searching.Vectors(project)
    search = Search(query="A late order")
    print(f"First search, less the embedding: {seconds(lambda: find(first, search)):.1f} s")
    print(f"First search of a later process:  {seconds(lambda: find(later, search)):.1f} s")
    rows = later.matrix().rows
    pairs = [(seconds(lambda: find(later, search)), seconds(lambda: rows @ rows[0])) for _ in range(101)]
    whole, product = map(statistics.median, zip(*pairs, strict=True))
    print(
        f"Later searches: {whole * 1000:.1f} ms, {whole / product:.2f} x a product of {product * 1000:.1f} ms"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
