"""Real processes: writing at once, killed in the middle of a write, and out of space."""

import itertools
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from pytest_potato_eval.store import Store
from tests.store.samples import content, examples, experiment, fill, results

posix = pytest.mark.skipif(os.name == "nt", reason="needs fork and resource limits")


def start(store, storage, code, *args):
    prelude = (
        "import os, sys\nfrom pytest_potato_eval.store import Store\nfrom tests.store.samples import *\n"
        f"store = Store({str(store.path)!r}, storage={storage!r})\n"
    )
    command = [sys.executable, "-c", prelude + textwrap.dedent(code), *map(str, args)]
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    return subprocess.Popen(command, cwd=Path(__file__).parents[2], text=True, **pipes)


def test_eight_processes_lose_nothing(store, storage):
    code = """
        print("ready", flush=True), sys.stdin.read()
        for step in range(5):
            name = f"p{sys.argv[1]}-{step}"
            store.put_examples("qa", examples(name))
            store.experiments.save(experiment(name), results())
            store.experiments.tag(name, name)
            store.collections.append("labels", [{"by": name}])
            assert name in [example.id for example in store.examples("qa")]
            assert name in [run.id for run in store.experiments.list()]
    """
    workers = [start(store, storage, code, number) for number in range(8)]
    for worker in workers:
        with worker.stdout:
            worker.stdout.readline()
    for worker in workers:
        worker.stdin.close()
    assert [worker.wait(240) for worker in workers] == [0] * 8

    names, found = sorted(f"p{number}-{step}" for number in range(8) for step in range(5)), content(store)
    assert sorted(example.id for example in store.examples("qa")) == names
    assert [version.example_count for version in store.dataset("qa").versions] == list(range(1, 41))
    assert sorted(run.id for run, _ in found["experiments"]) == sorted(found["tags"]) == names
    assert sorted(row["by"] for row in found["labels"]) == names


def test_threads_sharing_a_store_lose_nothing(store):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda name: store.put_examples("qa", examples(name)), "abcdefghijkl"))
    assert len(store.examples("qa")) == 12


WRITES = {
    "version": lambda store: store.add_examples("qa", examples("d")),
    "dataset": lambda store: store.put_examples("other", examples("a")),
    "experiment": lambda store: store.experiments.save(experiment("next"), results()),
    "tag": lambda store: store.experiments.tag("old", "main"),
    "delete": lambda store: store.delete_dataset("qa"),
}


def timeless(store):
    found = content(store)
    return found | {"datasets": [(dataset.name, versions) for dataset, versions in found["datasets"]]}


def killed_at(step, write, store):
    """Run the write in a child that dies just before its `step`-th sync, rename, unlink or SQL statement."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    steps = itertools.count()

    def tick(*_):
        if next(steps) == step:
            os.kill(os.getpid(), signal.SIGKILL)

    def connect(*args, real=sqlite3.connect, **options):
        db = real(*args, **options)
        db.set_trace_callback(
            lambda sql: sql.startswith(("INSERT", "REPLACE", "DELETE", "COMMIT")) and tick()
        )
        return db

    try:
        os.fsync, sqlite3.connect = tick, connect
        sys.addaudithook(lambda event, _: event in ("os.rename", "os.remove") and tick())
        write(store)
        os._exit(0)
    finally:
        os._exit(1)


@posix
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("name", WRITES)
def test_kill_9_at_every_step_leaves_the_old_state_or_the_new(store, storage, name, tmp_path):
    def fresh(label):
        return Store(shutil.copytree(store.path, tmp_path / label), storage=storage)

    old = timeless(fill(store))
    WRITES[name](finished := fresh("finished"))
    new = timeless(finished)
    for step in itertools.count():
        status = killed_at(step, WRITES[name], victim := fresh(str(step)))
        assert status in (0, -signal.SIGKILL)
        if timeless(victim) == old and status:
            WRITES[name](victim)  # Neither the dead process's lock nor its leftovers are in the way.
        assert timeless(victim) == new
        if status == 0:
            break
    assert step >= 2


@posix
def test_a_hot_journal_is_rolled_back_by_the_next_reader(tmp_path):
    store = fill(Store(tmp_path, storage="sqlite"))
    before = content(store)
    code = """
        import sqlite3
        db = sqlite3.connect(store.path / "datasets.sqlite")
        db.execute("PRAGMA cache_size = 1")
        db.execute("UPDATE examples SET body = zeroblob(1000000)")
        os.kill(os.getpid(), 9)
    """
    start(store, "sqlite", code).communicate()
    assert (tmp_path / "datasets.sqlite-journal").exists()
    assert content(store) == before


@posix
def test_a_write_that_runs_out_of_space_changes_nothing_and_names_the_file(store, storage):
    # The system's limit on a file's size fails a write part way, as a full disk does.
    code = """
        import resource
        from pytest_potato_eval.errors import PotatoEvalError
        for limit, count in ((1000, 200), (200, 1)):
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
            for write in (
                lambda: store.add_examples("qa", examples(*map(str, range(count)))),
                lambda: store.put_examples("other", examples(*map(str, range(count)))),
                lambda: store.experiments.save(experiment("next"), results(count - 1)),
                lambda: store.collections.append("labels", [{"text": "x" * 2000}]),
            ):
                try:
                    write()
                except (OSError, PotatoEvalError) as error:
                    print(error)
    """
    before = content(fill(store))
    errors = start(store, storage, code).communicate()[0].splitlines()
    assert len(errors) == 8
    assert all(str(store.path) in error and ".local" not in error for error in errors)
    assert content(store) == before
    assert list(store.path.glob(".local/.tmp/*")) == []
