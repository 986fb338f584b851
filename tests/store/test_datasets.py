import dataclasses
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from pytest_potato_eval.errors import ConflictError, NotFoundError, PotatoEvalError
from pytest_potato_eval.records import Example
from pytest_potato_eval.store import Store
from tests.store.samples import content, examples, fill


def ids(store, as_of="latest"):
    return [example.id for example in store.examples("qa", as_of)]


def test_reading_and_refused_writes_create_nothing(store):
    assert not any(content(store).values())
    for attempt in (
        store.examples,
        store.delete_dataset,
        lambda name: store.add_examples(name, examples("a")),
    ):
        with pytest.raises(NotFoundError, match="potato-eval dataset import qa FILE"):
            attempt("qa")
    assert not store.scratch("cache", create=False).exists()
    assert not store.path.exists()


def test_each_change_is_a_version_and_old_ones_stay(store):
    store.create_dataset("qa", "Questions")
    with pytest.raises(NotFoundError, match="no examples yet"):
        store.examples("qa")
    store.add_examples("qa", examples("a", "b", "c"), note="seed")
    store.update_examples("qa", [{"id": "b", "reference_outputs": 2}], note="fix")
    last = store.delete_examples("qa", ["a"], note="drop")

    dataset = store.dataset("qa")
    assert [(v.version_id, v.example_count, v.note) for v in dataset.versions] == [
        ("v0001", 3, "seed"),
        ("v0002", 3, "fix"),
        ("v0003", 2, "drop"),
    ]
    assert (dataset.description, store.version("qa")) == ("Questions", last)
    assert store.examples("qa", "v0001") == examples("a", "b", "c")
    assert store.examples("qa") == [Example(id="b", inputs="question b", reference_outputs=2), *examples("c")]


def test_a_tag_names_one_version_and_moves(store):
    fill(store)
    assert ids(store, "prod") == ["a", "b"]
    with pytest.raises(NotFoundError, match="Did you mean 'prod'"):
        store.examples("qa", "prd")
    store.tag_version("qa", "prod")
    assert [version.tags for version in store.dataset("qa").versions] == [(), ("prod",)]
    store.untag_version("qa", "prod")
    with pytest.raises(NotFoundError):
        store.version("qa", "prod")


@pytest.mark.parametrize("tag", ["latest", "None", "v0007", "a b", "a@b", "", "-x", "20250101-120000-abcdef"])
def test_tags_that_would_be_misread_are_refused(tmp_path, tag):
    with pytest.raises(PotatoEvalError, match="cannot be a tag"):
        Store(tmp_path).tag_version("qa", tag)


def test_put_makes_a_version_only_for_a_change(store):
    def put(metadata):
        return store.put_examples("qa", [{"id": "a", "inputs": "q", "metadata": metadata}]).version_id

    assert put({"x": 1, "y": 2}) == put({"y": 2, "x": 1}) == "v0001"
    assert put({"x": True, "y": 2}) == "v0002"
    store.put_examples("qa", examples("b"))
    assert ids(store) == ["a", "b"]
    store.put_examples("qa", examples("c", "b"), replace=True)
    assert ids(store) == ["c", "b"]


def test_a_split_stays_until_another_is_chosen(store):
    def split():
        return store.examples("qa")[0].split

    store.put_examples("qa", [{"id": "a", "inputs": "q", "metadata": {"split": "train"}}])
    store.put_examples("qa", examples("a"))
    store.update_examples("qa", [{"id": "a", "metadata": {"category": "x"}}])
    assert split() == "train"
    for wanted in ("test", "val"):
        store.update_examples("qa", [dataclasses.replace(store.examples("qa")[0], split=wanted)])
        assert split() == wanted
    store.update_examples("qa", [{"id": "a", "split": "test"}])
    assert split() == "test"


def test_examples_without_ids_are_all_kept(store):
    store.put_examples("qa", [{"inputs": "same"}] * 2)
    store.add_examples("qa", [{"inputs": "same"}])
    assert len(set(ids(store))) == 3


def test_any_json_value_comes_back(store):
    odd = [
        Example(id="a/b\n", inputs={"t": "\x00\r\n\u2028\ud800😀", "n": [10**30, -0.0, None]}, split="dev")
    ]
    store.put_examples("qa", odd)
    store.add_examples("qa", examples("z"))
    assert store.examples("qa")[:1] == odd


def test_bad_changes_store_nothing(store):
    before = content(fill(store))
    loop, deep = [], []
    loop.append(loop)
    for _ in range(150):
        deep = [deep]
    for bad, message in [
        (examples("a"), "already has an example 'a'"),
        (examples("x", "x"), "repeats the id 'x'"),
        ([{"input": "q"}], "Did you mean 'inputs'"),
        ([{"id": "x"}], "`inputs` is missing"),
        ([{"id": "", "inputs": 1}], "an id must be"),
        ([{"inputs": 1, "metadata": []}], "metadata must be an object"),
        ([{"inputs": float("nan")}], "Example 1 cannot be stored"),
        ([{"inputs": object()}], "not JSON serializable"),
        ([{"inputs": loop}], "Example 1 cannot be stored"),
        ([{"inputs": deep}], "nested more than"),
        ({"inputs": 1}, "list of examples"),
    ]:
        with pytest.raises(PotatoEvalError, match=message):
            store.add_examples("qa", bad)
    for change in (store.update_examples, store.delete_examples):
        with pytest.raises(NotFoundError, match="no example 'x'"):
            change("qa", examples("a", "x"))
    assert content(store) == before


def test_names_never_leave_the_folder_or_collide(store):
    for name in ("..", "../x", "/tmp/x", "a\\b", "C:x", "", ".local", "nul", "a@b", "a.", "a\x00", "x" * 300):
        for attempt in (store.create_dataset, store.examples, store.delete_dataset, store.scratch):
            with pytest.raises(PotatoEvalError, match="cannot be a"):
                attempt(name)
    assert not store.path.exists()
    store.create_dataset("Qa")
    with pytest.raises(ConflictError, match="'Qa' already exists"):
        store.create_dataset("qA")


def test_deleting_a_dataset_leaves_the_rest(store):
    fill(store).put_examples("other", examples("a"))
    store.delete_dataset("qa")
    assert store.examples("other") == examples("a")
    assert len(list(store.experiments.results("new"))) == 3
    assert store.put_examples("qa", examples("b")).version_id == "v0001"
    assert ids(store) == ["b"]


def test_the_other_kind_of_storage_is_never_an_empty_store(store, storage):
    wrong = Store(fill(store).path, storage={"file": "sqlite", "sqlite": "file"}[storage])
    for attempt in (wrong.datasets, lambda: wrong.experiments.tagged("qa", "main"), lambda: fill(wrong)):
        with pytest.raises(PotatoEvalError, match=f"store copy.*storage: {storage}"):
            attempt()


def test_sqlite_stores_an_unchanged_example_once(tmp_path):
    store = Store(tmp_path, storage="sqlite")
    many = examples(*map(str, range(1200)))
    store.put_examples("qa", many)
    store.update_examples("qa", [{"id": "7", "inputs": "new"}])
    store.put_examples("qa", many[::-1], replace=True)
    assert store.examples("qa") == many[::-1]
    assert store.examples("qa", "v0002")[6:9] == [
        many[6],
        dataclasses.replace(many[7], inputs="new"),
        many[8],
    ]
    with closing(sqlite3.connect(tmp_path / "datasets.sqlite")) as db:
        assert db.execute("SELECT count(*) FROM examples").fetchone() == (1201,)
        store.delete_dataset("qa")
        assert db.execute("SELECT count(*) FROM examples").fetchone() == (0,)


def test_importing_the_packages_loads_nothing_heavy():
    code = (
        "import sys, pytest_potato_eval.store, pytest_potato_eval.datasets;"
        "print(*{'sqlite3', 'csv', 'yaml', 'openpyxl', 'numpy', 'filelock'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
