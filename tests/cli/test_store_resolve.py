"""`store resolve`, and the advice on a moved tag, in real git repositories."""

import os
import pty
import shlex
import subprocess

import pytest

from pytest_potato_eval import Store

SETTINGS = "suites: {quiz: {dataset: quiz, target: 'app:run', evaluators: [exact_match]}}"


class Team:
    """A repository with the dataset `quiz` on main."""

    def __init__(self, workspace):
        self.workspace, self.store = workspace, Store(workspace.path / "eval_store")
        workspace.env |= {"GIT_EDITOR": "true", "GIT_CONFIG_GLOBAL": os.devnull}
        workspace.write("potato.yaml", SETTINGS)
        workspace.write("app.py", "def run(inputs):\n    return 'yes'\n")
        workspace.write(".gitignore", "__pycache__\n")
        self.git("init", "-qb", "main")
        self.put(a="yes", b="yes", c="yes")
        self.commit()

    def git(self, *args, code=0):
        who = ("-c", "user.name=t", "-c", "user.email=t@example.org")
        return self.workspace.run("git", *who, *args, code=code).stdout

    def commit(self, then=None):
        self.git("add", "-A")
        self.git("commit", "-qm.")
        if then:
            self.git("checkout", "-q", *then.split())

    def put(self, **answers):
        rows = [{"id": key, "inputs": key, "reference_outputs": answer} for key, answer in answers.items()]
        self.store.put_examples("quiz", rows)

    def answers(self, as_of="latest"):
        return {example.id: example.reference_outputs for example in self.store.examples("quiz", as_of)}

    def run(self, *options):
        """Run the suite, follow any advice to take an experiment out of git, and return the new one's id."""
        before = {run.id for run in self.store.experiments.list()}
        said = self.workspace.cli("run", "quiz", *options).stdout
        for line in said.splitlines():
            if "on disk: git " in line:
                self.git(*shlex.split(line.partition("on disk: git ")[2]))
        (new,) = {run.id for run in self.store.experiments.list()} - before
        return new

    def resolve(self, *options, code=0):
        ran = self.workspace.cli("store", "resolve", *options, code=code)
        return ran.stdout + ran.stderr

    def state(self):
        files = self.store.path.glob("[!.]*/**/*")
        return self.git("ls-files", "--stage"), {file: file.read_bytes() for file in files if file.is_file()}

    def assert_names_its_data(self, *ids):
        for name in ids:
            ran = [result.example for result in self.store.experiments.results(name)]
            named = self.store.examples("quiz", self.store.experiments.get(name).dataset_version)
            assert sorted(ran, key=lambda e: e.id) == sorted(named, key=lambda e: e.id)


@pytest.fixture
def team(workspace):
    return Team(workspace)


@pytest.mark.parametrize("how", ["merge work", "merge main", "rebase main"])
def test_both_sides_changes_are_kept(team, how):
    team.git("checkout", "-qb", "work")
    team.store.delete_examples("quiz", ["c"])
    team.commit()
    ignored = team.run()
    team.store.tag_version("quiz", "small")
    team.commit()
    team.put(w="yes")
    team.commit()
    theirs = team.run("--tag", "work")
    team.commit(then="main")
    team.put(m="yes", a="edited")
    team.store.tag_version("quiz", "prod")
    ours = team.run("--tag", "main")
    team.commit(then="main" if how == "merge work" else "work")

    team.git(*how.split(), code=1)
    assert "potato-eval store resolve" in team.workspace.cli("dataset", "list", code=4).stderr
    while team.git("ls-files", "--unmerged"):
        team.resolve()
        resolved = team.state()
        assert "nothing to resolve" in team.resolve()
        assert team.state() == resolved
        team.git(how.split()[0], "--continue", code=None)

    assert team.git("status", "--porcelain") == ""
    assert team.answers() == {"a": "edited", "b": "yes", "m": "yes", "w": "yes"}
    assert team.store.version("quiz", "prod").version_id == "v0002"
    assert team.answers("small") == {"a": "yes", "b": "yes"}
    assert team.store.experiments.tags() == {ours: ["main"], theirs: ["work"]}
    team.assert_names_its_data(ours, theirs, ignored)
    assert ignored not in team.git("ls-files")


def clash(team):
    team.git("checkout", "-qb", "work")
    team.put(a="work", b="work", w="yes")
    team.store.tag_version("quiz", "prod")
    team.store.tag_version("quiz", "newest")
    team.commit(then="main")
    team.put(a="main", m="yes")
    team.store.tag_version("quiz", "prod")
    team.store.delete_examples("quiz", ["b"])
    team.store.tag_version("quiz", "newest")
    team.commit()
    team.git("merge", "work", code=1)


def test_a_clash_changes_nothing_until_it_is_answered(team):
    clash(team)
    before = team.state()
    said = team.resolve(code=4)
    assert all(what in said for what in ("example 'a'", "example 'b'", "tag 'prod'", "--theirs"))
    stray = team.workspace.write("eval_store/datasets/quiz/v0004.jsonl", "{}\n")
    assert "would be lost" in team.resolve("--theirs", code=4)
    stray.unlink()
    assert team.state() == before
    team.git("add", "-A")  # Conflict markers that were staged are resolved too.
    said = team.resolve("--theirs")
    assert team.answers() == {"a": "work", "b": "work", "c": "yes", "m": "yes", "w": "yes"}
    assert team.answers("prod") == {"a": "work", "b": "work", "c": "yes", "w": "yes"}
    assert "the other side's prod: a, b, m." in said
    team.workspace.cli(*said.partition("both sides: potato-eval ")[2].splitlines()[0].split())
    assert team.answers("prod") == team.answers("newest") == team.answers()


def test_a_terminal_is_asked_about_each_clash(team):
    clash(team)
    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"theirs\nours\nours\n")
    command, workspace = ["potato-eval", "store", "resolve"], team.workspace
    subprocess.run(command, cwd=workspace.path, env=workspace.env, stdin=terminal, check=True, timeout=60)
    os.close(keyboard)
    os.close(terminal)
    assert team.answers() == {"a": "work", "c": "yes", "m": "yes", "w": "yes"}
    assert team.answers("prod")["a"] == "main"


def test_baselines_that_git_takes_for_renames(team):
    first = team.run("--tag", "main")
    team.commit(then="-b work")
    theirs = team.run("--tag", "main")
    assert first not in team.git("ls-files")
    assert len(list(team.store.experiments.results(first))) == 3
    team.commit(then="main")
    ours = team.run("--tag", "main")
    team.commit()
    team.git("merge", "work", code=1)
    assert "tag 'main' of the suite 'quiz'" in team.resolve(code=4)
    assert f"git rm -r --cached :/eval_store/experiments/{theirs}" in team.resolve("--ours")
    team.git("merge", "--continue")
    assert team.store.experiments.tags() == {ours: ["main"]}
    team.assert_names_its_data(ours, theirs)


def test_an_experiment_that_one_side_untracked_and_the_other_tagged(team):
    first = team.run("--tag", "main")
    team.commit(then="-b work")
    team.store.experiments.tag(first, "release")
    team.commit(then="main")
    second = team.run("--tag", "main")
    team.commit()
    team.git("merge", "work", code=1)
    team.git("clean", "-qfdx")
    team.resolve()
    assert team.store.experiments.tags() == {first: ["release"], second: ["main"]}
    assert f"{first}/results.jsonl" in team.git("ls-files")

    def move(name, tag):
        return team.workspace.cli("experiment", "tag", name, tag).stdout

    assert f"git rm -r --cached :/eval_store/experiments/{first}" in move(second, "release")
    untracked = team.run()
    advice = move(untracked, "release")
    assert "git rm" not in advice  # The second still has a tag.
    assert advice.endswith(": git add :/eval_store\n")
    assert "git" not in move(second, "release")


def test_a_deleted_dataset_is_asked_about_and_a_collection_is_refused(team):
    team.git("checkout", "-qb", "work")
    team.put(w="yes")
    team.store.collections.append("labels", [{"by": "work"}])
    team.commit(then="main")
    team.store.delete_dataset("quiz")
    team.store.collections.append("labels", [{"by": "main"}])
    team.commit()
    team.git("merge", "work", code=1)
    assert "collections/labels" in team.resolve("--theirs", code=4)
    team.git("add", "eval_store/collections")
    assert "the dataset 'quiz'" in team.resolve(code=4)
    team.resolve("--theirs")
    assert (len(team.answers("v0001")), len(team.answers())) == (3, 4)


def test_a_stores_own_version_file_imports_as_no_change(team):
    team.store.update_examples("quiz", [{"id": "a", "split": "test"}, {"id": "b", "split": "train"}])
    for name in ("quiz", "copy"):
        team.workspace.cli("dataset", "import", name, "eval_store/datasets/quiz/v0002.jsonl")
    assert team.store.version("quiz").version_id == "v0002"
    assert team.store.examples("copy") == team.store.examples("quiz")


def test_a_rebase_of_a_store_in_a_subfolder_whose_last_commit_only_adds_a_run(team):
    team.workspace.env["POTATO_EVAL_STORE"] = str(team.workspace.path / "my evals/store")
    (team.workspace.path / "my evals").mkdir()
    team.git("mv", "eval_store", "my evals/store")
    team.store = Store(team.workspace.path / "my evals/store")
    team.commit(then="-b work")
    team.put(w="yes")
    team.commit()
    run = team.run("--tag", "work")
    team.commit(then="main")
    team.put(m="yes")
    team.commit(then="work")
    team.git("rebase", "main", code=1)
    team.resolve()
    team.git("rebase", "--continue")
    assert f"{run} now names quiz@v0003" in team.resolve()
    team.assert_names_its_data(run)
    team.run("--tag", "work")
    assert run not in team.git("ls-files")
