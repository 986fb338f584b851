"""`store copy`, and the stores that Potato writes."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest

from pytest_potato_eval.errors import ConflictError, DamagedStoreError, NotFoundError, PotatoEvalError
from pytest_potato_eval.store import Store
from pytest_potato_eval.store.copying import copy_store
from tests.store.samples import content, examples, fill

WHEN = "2025-01-01T00:00:00"
ROW = {"id": "a", "inputs": {"q": "1+1"}, "reference_outputs": {"a": "2"}, "metadata": {}, "split": "test"}
RUN = {
    "id": "exp-0001",
    "dataset_name": "sums",
    "dataset_version": "v0001",
    "created_at": WHEN,
    "aggregate_scores": {"exact": 0.0},
    "example_count": 1,
    "results": [{"example_id": "a", "outputs": "3", "scores": {"exact": 0.0}, "results": []}],
}


def snapshot(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and ".local" not in path.parts)
    return {path.relative_to(folder): path.read_bytes() for path in files}


@pytest.fixture
def potato_files(tmp_path):
    version = {"version_id": "v0001", "created_at": WHEN, "example_count": 1, "tags": ["prod"], "note": ""}
    for name, value in {
        "datasets/sums/meta.json": {
            "name": "sums",
            "description": "",
            "created_at": WHEN,
            "versions": [version],
        },
        "datasets/sums/v0001.jsonl": ROW,
        "experiments/exp-0001.json": RUN,
    }.items():
        (path := tmp_path / "files" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(value))
    return Store(tmp_path / "files")


def test_there_and_back_gives_the_same_bytes(tmp_path):
    store = fill(Store(tmp_path / "a"))
    store.create_dataset("empty")
    copy_store(store.path, tmp_path / "b", to="sqlite")
    assert content(Store(tmp_path / "b", storage="sqlite")) == content(store)
    assert list(map(str, snapshot(tmp_path / "b"))) == ["datasets.sqlite"]
    copy_store(tmp_path / "b", tmp_path / "c", to="file")
    assert snapshot(tmp_path / "c") == snapshot(store.path)


def test_a_copy_never_overwrites_and_never_spreads_damage(tmp_path):
    store = fill(Store(tmp_path / "a"))
    with pytest.raises(ConflictError, match="already holds"):
        copy_store(store.path, store.path, to="file")
    with pytest.raises(NotFoundError, match="holds no store"):
        copy_store(tmp_path / "typo", tmp_path / "b", to="file")
    shutil.rmtree(store.path / "experiments/new")
    with pytest.raises(DamagedStoreError, match="missing experiment new"):
        copy_store(store.path, store.path, to="sqlite")
    assert not (store.path / "datasets.sqlite").exists()


def test_potatos_files_open_in_place_and_can_grow(potato_files):
    (result,) = potato_files.experiments.results("exp-0001")
    assert (result.example.to_json(), result.trials[0].outputs, result.mean("exact")) == (ROW, "3", 0.0)
    potato_files.experiments.tag("exp-0001", "main")
    assert potato_files.experiments.tagged("sums", "main").metrics[0].settings_digest == ""
    assert potato_files.add_examples("sums", examples("b")).example_count == 2
    assert [example.id for example in potato_files.examples("sums", "prod")] == ["a"]
    potato_files.delete_dataset("sums")
    with pytest.raises(DamagedStoreError, match=r"exp-0001\.json needs the examples of sums@v0001"):
        potato_files.experiments.results("exp-0001")


@pytest.mark.parametrize("text", ["", "{broken", '{"id": "a"}'])
def test_potatos_versions_are_checked_without_a_checksum(potato_files, text):
    (potato_files.path / "datasets/sums/v0001.jsonl").write_text(text)
    with pytest.raises(DamagedStoreError, match=r"v0001\.jsonl"):
        potato_files.examples("sums")


def test_potatos_database_is_recognised_untouched_and_converted(workspace, potato_files):
    (file := workspace.path / "eval_store/datasets.sqlite").parent.mkdir()
    with closing(sqlite3.connect(file)) as db, db:
        for table, columns, row in [
            ("datasets", "name, description, created_at", ("sums", "", WHEN)),
            ("examples", "dataset, version_id, example_id, payload", ("sums", "v0001", "a", json.dumps(ROW))),
            ("experiments", "id, payload", ("exp-0001", json.dumps(RUN))),
            (
                "versions",
                "dataset, version_id, created_at, example_count, tags, note, seq",
                ("sums", "v0001", WHEN, 1, '["prod"]', "", 1),
            ),
        ]:
            db.execute(f"CREATE TABLE {table} ({columns})")
            db.execute(f"INSERT INTO {table} VALUES ({','.join('?' * len(row))})", row)
    before = file.read_bytes()
    for storage in ("file", "sqlite"):
        with pytest.raises(PotatoEvalError, match=r"written by Potato.*store copy --to file"):
            Store(file.parent, storage=storage).put_examples("x", examples("a"))
    assert "1 dataset, 1 version, 1 experiment" in workspace.cli("store", "copy", "--to", "file").stdout
    assert content(Store(file.parent)) == content(potato_files)
    assert file.read_bytes() == before


def test_the_real_potato_stores(public_data, tmp_path):
    before = snapshot(public_data / "potato_stores")
    in_place = Store(public_data / "potato_stores/file/eval_store")
    assert [len(in_place.examples("capitals", ref)) for ref in ("prod", "latest")] == [4, 5]
    (run,) = in_place.experiments.list("capitals")
    assert (run.id, run.aggregates["exact_match"].mean) == ("exp-0001", 0.75)
    wrong = [r.example.inputs for r in in_place.experiments.results(run.id) if r.mean("exact_match") == 0]
    assert wrong == [{"question": "Capital of Peru?"}]
    for origin in ("file", "sqlite"):
        for to in ("file", "sqlite"):
            copy_store(public_data / "potato_stores" / origin / "eval_store", tmp_path / origin / to, to=to)
            assert content(Store(tmp_path / origin / to, storage=to)) == content(in_place)
    assert snapshot(public_data / "potato_stores") == before
