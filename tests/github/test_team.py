"""A team's history through the action: labels, the merge queue, and what reviewers are shown."""

import pytest

from pytest_potato_eval.github.changes import Review
from tests.github.runner import git
from tests.quiz import examples

AUTHOR = ("-c", "user.name=test", "-c", "user.email=test@example.org")
LABEL = "accept-eval-change"
BROKEN = {"WRONG": "0-19"}
RERUN = {"GITHUB_RUN_ATTEMPT": "2"}


def test_parallel_edits_a_regression_an_accepted_change_in_the_queue_and_twenty_moves(repo, runner, github):
    def play(**options):
        repo.clean()
        return runner.play(accept_label=LABEL, cache="false", **options)

    start = repo.git("rev-parse", "HEAD").strip()
    repo.store.add_examples("quiz", examples(1, start=40))
    repo.commit(push_to="main")
    repo.git("checkout", "-b", "second", start)
    repo.store.add_examples("quiz", examples(1, start=41))
    repo.commit()
    assert "CONFLICT" in repo.workspace.run("git", *AUTHOR, "merge", "main", code=1).stdout
    repo.workspace.cli("store", "resolve")
    repo.store.tag_version("quiz", "prod")
    repo.commit()
    assert play().suite["baselines"][0]["added"] == 2

    play(env=BROKEN, code=1)
    assert "re-run" in github.comments[0]["body"]

    accepted = repo.record(wrong=20)
    repo.commit(push_to="queue")
    play(event="merge_group", env=BROKEN, code=1)
    github.label(LABEL, day=3)
    assert "Accepted on purpose" in play(env=BROKEN | RERUN).summary
    assert play(event="merge_group", env=BROKEN).suite["baseline_id"] == accepted
    play(event="merge_group", env={"WRONG": "0-39"}, code=1)

    github.label_events.clear()
    repo.commit()  # The next entry has no label, and is queued before the accepted one reaches main.
    assert play(event="merge_group", env=BROKEN).suite["baseline_id"] == accepted
    repo.commit(push_to="main")

    sizes = []
    for _ in range(20):
        moved = play(event="push", env=BROKEN, move_baseline="true").suite["experiment_id"]
        files = [line.split() for line in git(repo.origin, "ls-tree", "-rl", "main").splitlines()]
        assert {file[4].split("/")[2] for file in files if "/experiments/" in file[4]} == {moved}
        sizes.append(sum(int(file[3]) for file in files))
    assert max(sizes) < 1.05 * min(sizes)


@pytest.mark.parametrize("event", ["pull_request", "merge_group"])
def test_only_a_label_added_since_the_last_push_accepts(repo, runner, github, event):
    def play(code):
        return runner.play(
            event=event, baseline_from="artifact", accept_label=LABEL, env=BROKEN | RERUN, code=code
        )

    repo.commit()
    github.label(LABEL, day=1)
    github.label("docs", day=3)
    play(1)
    github.label(LABEL, day=4)
    play(0)
    github.label(LABEL, day=5, event="unlabeled")
    play(1)
    github.label(LABEL, day=6)
    github.refuse = lambda method, path: 403 if path.endswith("events") else None
    assert "nothing is accepted" in play(1).log


def test_the_comment_shows_dataset_changes_and_a_looser_gate(repo, runner, github):
    repo.configure(evaluators=["exact_match", "app:is_short"], gate={"max_error_rate": 0.1})
    repo.record(wrong=1)
    repo.commit(push_to="main")
    repo.configure(gate={"min_effect": 0.3})
    repo.store.delete_examples("quiz", ["q000", "q001"])
    repo.store.update_examples("quiz", [{"id": "q002", "metadata": {"note": "``` @everyone"}}])
    repo.store.tag_version("quiz", "prod")
    runner.play(accept="true")
    body = github.comments[0]["body"]
    assert "quiz: min_effect: 0.0 -> 0.3\nquiz: the metric app:is_short was removed\n" in body
    assert "max_error_rate" not in body
    assert "q000 was failing" in body
    assert "q001 was failing" not in body
    assert "````text\nquiz@prod: 0 added, 1 changed, 2 removed, 37 unchanged" in body
    assert '~ q002: metadata.note: not set -> "``` @everyone"' in body
    assert "quiz@latest" not in body

    repo.configure("renamed")
    assert "quiz: the suite was removed" in runner.play(accept="true").summary


def test_a_long_list_of_changes_is_cut_to_fit():
    text = Review(["looser"], ["x" * 300] * 500).markdown(1000)
    assert len(text) <= 1000
    assert "looser" in text
    assert "Lines not shown: 498" in text


def test_the_files_that_a_promptfoo_config_names_are_compared_too(repo, runner):
    repo.configure(dataset="config.yaml")
    repo.workspace.write("config.yaml", "tests: file://cases/*.jsonl")
    for reference, push_to in (("2", "main"), ("3", None)):
        repo.workspace.write_jsonl("cases/a.jsonl", [{"id": "a", "vars": {"n": 1}, "expected": reference}])
        repo.commit(push_to)
    summary = runner.play("potato-eval run config.yaml", accept="true").summary
    assert '~ a: reference_outputs: "2" -> "3"' in summary


def test_a_dataset_file_is_compared_too(repo, runner):
    repo.configure(dataset="rows.jsonl")
    for reference, push_to in (("2", "main"), ("3", None)):
        repo.workspace.write(
            "rows.jsonl", f'{{"id": "a", "inputs": {{"n": 1}}, "reference_outputs": "{reference}"}}\n'
        )
        repo.commit(push_to)
    assert (
        '~ a: reference_outputs: "2" -> "3"'
        in runner.play("potato-eval run rows.jsonl", accept="true").summary
    )
