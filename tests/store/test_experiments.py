import contextlib
import shutil
import subprocess

import pytest

from pytest_potato_eval.errors import ConflictError, NotFoundError, PotatoEvalError
from pytest_potato_eval.records import Example, ExampleResult, Trial
from pytest_potato_eval.runner.journal import Spool
from pytest_potato_eval.store import Store
from pytest_potato_eval.store.file_backend import FileBackend
from pytest_potato_eval.store.sqlite_backend import SqliteBackend
from tests.store.samples import content, experiment, fill, results


def test_a_run_comes_back_and_is_never_overwritten(store):
    store.experiments.save(experiment("one"), iter(results(1200)))
    with pytest.raises(ConflictError):
        store.experiments.save(experiment("one"), [])
    assert store.experiments.get("one") == experiment("one")
    assert list(store.experiments.results("one")) == results(1200)
    for missing in ("two", "../datasets"):
        with pytest.raises(NotFoundError, match="experiment list"):
            store.experiments.results(missing)


def test_results_that_fail_midway_save_nothing(store):
    def failing():
        yield from results(500)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        store.experiments.save(experiment("one"), failing())
    assert store.experiments.list() == []


def test_a_half_read_stream_holds_up_no_writer(store):
    store.experiments.save(experiment("one"), results(1200))
    stream = store.experiments.results("one")
    next(stream)
    store.experiments.save(experiment("two"), store.experiments.results("one"))
    assert len(list(stream)) == 1199


def test_listing_is_newest_first_and_reads_no_results(store, monkeypatch):
    for name, suite, year in (("a", "qa", 2024), ("b", "other", 2026), ("c", "qa", 2025)):
        store.experiments.save(experiment(name, suite=suite, created_at=f"{year}-01-01"), results())
    for backend in (FileBackend, SqliteBackend):
        monkeypatch.delattr(backend, "read_part")
    assert [run.id for run in store.experiments.list()] == ["b", "c", "a"]
    assert [run.id for run in store.experiments.list("qa")] == ["c", "a"]


def test_tags_belong_to_suites_of_any_name(store):
    suites = [
        "TestBot.test_reply[gpt-4o/mini]",
        "testbot.test_reply[gpt-4o:mini]",
        "../..",
        "CON",
        "試" * 300,
    ]
    for number, suite in enumerate(suites):
        store.experiments.save(experiment(f"e{number}", suite=suite), [])
        store.experiments.tag(f"e{number}", "main")
    assert [store.experiments.tagged(suite, "main").suite for suite in suites] == suites
    assert store.experiments.tagged("qa", "main") is None
    names = [path.name for path in store.path.glob("tags/*")]
    assert all(name.isascii() and name == name.lower() and len(name) < 80 for name in names)


def test_a_tag_moves_and_protects_its_experiment(store):
    runs = fill(store).experiments
    with pytest.raises(ConflictError, match="tagged main"):
        runs.delete("new")
    runs.tag("old", "main")
    runs.tag("old", "release/1.0")
    runs.delete("new")
    assert runs.tags() == {"old": ["main", "release/1.0"]}
    for tag in ("main", "release/1.0"):
        runs.untag("qa", tag)
    assert (runs.tags(), [run.id for run in runs.list()]) == ({}, ["old"])
    with pytest.raises(NotFoundError):
        runs.untag("qa", "main")


def test_an_incomplete_run_or_a_keyword_cannot_be_a_baseline(store):
    store.experiments.save(experiment("part", complete=False), results())
    with pytest.raises(ConflictError, match="incomplete"):
        store.experiments.tag("part", "main")
    with pytest.raises(PotatoEvalError, match="reserved"):
        store.experiments.tag("part", "none")


def test_collections_change_whole_or_not_at_all(store):
    store.collections.append("votes/Q1", [{"n": 1}, {"n": 2}])
    with store.collections.edit("votes/Q1") as rows:
        rows[0]["n"] = 3
    with pytest.raises(PotatoEvalError, match="cannot be stored"):
        store.collections.append("votes/Q1", [{"n": 4}, "text"])
    with pytest.raises(IndexError), store.collections.edit("votes/Q1") as rows:
        rows.pop(), rows.pop(), rows.pop()
    assert store.collections.read("votes/Q1") == [{"n": 3}, {"n": 2}]
    with store.collections.edit("votes/Q1") as rows:
        rows.clear()
    assert store.collections.read("votes/Q1") == []


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_git_sees_baselines_only_and_a_crlf_clone_is_sound(tmp_path):
    def git(*args):
        settings = [
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.invalid",
            "-c",
            "commit.gpgsign=false",
        ]
        return subprocess.check_output(["git", *settings, *args], cwd=tmp_path / "repo", text=True)

    store = fill(Store(tmp_path / "repo/eval_store"))
    git("init", "-q")
    git("add", "eval_store")
    git("commit", "-qm", "baseline")
    store.experiments.save(experiment("everyday"), results())
    (store.scratch("cache") / "entry").write_text("x")
    assert git("status", "--porcelain") == ""

    git("clone", "-q", "-c", "core.autocrlf=true", ".", "../clone")
    clone = Store(tmp_path / "clone/eval_store")
    assert b"\r\n" in (clone.path / "experiments/new/results.jsonl").read_bytes()
    expected = content(store) | {"experiments": [(experiment("new"), results())]}
    assert content(clone) == expected

    for name in ("everyday", "old"):  # A tag that moved on leaves nothing to commit behind it.
        store.experiments.tag(name, "main")
    assert "everyday" not in git("status", "--porcelain")
    assert "experiments/old" in git("status", "--porcelain")


def test_a_journals_lines_are_stored_just_as_its_results_are(store):
    def result(outputs):
        return ExampleResult(
            example=Example(id="e", inputs="é\u2028\ud83d\r\n"), trials=(Trial(outputs=outputs),)
        )

    def save_line(name, outputs):
        with contextlib.closing(Spool.of([result(outputs)])) as spool:
            store.experiments.save(experiment(name), [spool.encoded("e", 1)])

    for name, outputs in [("text", "☃\n"), ("words", "NaN and Infinity")]:
        save_line(name, outputs)
        assert list(store.experiments.results(name)) == [result(outputs)]
    with pytest.raises(PotatoEvalError, match="'e' cannot be stored"):
        save_line("number", float("nan"))
