import os
import signal
import sys
import time
from pathlib import Path

import pytest

from tests.quiz import examples
from tests.workspace import Workspace

APP = """
import os, pathlib, time

def answer(inputs):
    if "STARTED" in os.environ:
        pathlib.Path(os.environ["STARTED"]).touch()
        time.sleep(60)
    if "PROMPT" in os.environ:
        pathlib.Path(os.environ["PROMPT"]).read_text()
    is_wrong = inputs["n"] < {broken} or inputs["n"] >= int(os.environ.get("PROVIDER", 99))
    return "no" if is_wrong else str(2 * inputs["n"])
"""
SUITE = "suites: {{quiz: {{dataset: quiz.jsonl, target: 'shop:answer', evaluators: [{}]}}}}"
FINDER = """
import importlib.util, sys

class Finder:
    def find_spec(name, path=None, target=None):
        return importlib.util.spec_from_file_location(name, {!r}) if name == "shop" else None

sys.meta_path.append(Finder)
"""


class Repository:
    """A project in a subfolder of a repository, whose app is in a src folder beside it."""

    def __init__(self, path):
        self.path, self.top = path, path / "repo"
        self.project = Workspace(self.top / "evals")
        self.project.write_jsonl("quiz.jsonl", examples(40))
        self.project.write("potato.yaml", SUITE.format("exact_match"))
        self.project.write("../pyproject.toml", "")
        self.project.write("../.gitignore", "__pycache__\n")
        self.write_app(0)
        self.git("init")
        self.commit()
        (path / "tmp").mkdir()
        self.project.env.update(
            TMPDIR=str(path / "tmp"),
            PYTEST_DISABLE_PLUGIN_AUTOLOAD="1",
            PYTEST_PLUGINS="pytest_potato_eval.plugin",
        )
        self.import_from(self.top / "src")

    def import_from(self, folder):
        self.project.env["PYTHONPATH"] = f"{folder}{os.pathsep}{Path(__file__).parents[2]}"

    def write_app(self, broken):
        self.project.write("../src/shop/__init__.py", APP.format(broken=broken))

    def git(self, *args):
        who = ("-c", "user.name=a", "-c", "user.email=a@example.org")
        return self.project.run("git", "-C", self.top, *who, *args).stdout

    def commit(self):
        self.git("add", ".")
        self.git("commit", "-m", "Change it")

    def cli(self, *args, code=0, **env):
        return self.project.run("potato-eval", *args, code=code, env=env)

    def break_it(self):
        self.cli("run", "quiz", "--tag", "baseline")
        self.write_app(15)
        self.cli("run", "quiz", code=1)

    def recheck(self, *args, code=1, **env):
        before = self.state()
        ran = self.cli("experiment", "recheck", *args, code=code, **env)
        assert self.state() == before
        return ran

    def state(self):
        store = {p: p.read_bytes() for p in (self.top / "evals/eval_store").rglob("*") if p.is_file()}
        return store, self.git("status", "-s"), self.git("worktree", "list"), [*self.path.glob("tmp/potato*")]


@pytest.fixture
def repo(tmp_path):
    return Repository(tmp_path)


def means(found):
    return found["drift"][0]["baseline_mean"], found["drift"][0]["mean"], found["change"][0]["mean"]


def test_the_old_commit_announces_no_verdict(repo):
    log = repo.path / "verdicts"
    repo.project.write("conftest.py", f"def potato_verdict(verdict): open({str(log)!r}, 'a').write('.')")
    repo.commit()
    repo.break_it()
    repo.recheck()
    assert log.read_text() == ".."


def test_a_change_is_told_from_drift(repo):
    repo.break_it()
    repo.project.write_jsonl("quiz.jsonl", examples(3))
    found = repo.recheck("--json").json()
    assert (found["cause"], means(found)) == ("change", (1, 1, 0.625))
    text = repo.recheck("baseline", code=0).stdout
    assert "No significant drop" in text
    assert "[+0.000, +0.000] no change" in text
    repo.git("checkout", ".")
    repo.project.write("potato.yaml", SUITE.format("contains"))
    repo.cli("run", "quiz", code=1, PROVIDER="20")
    text = repo.recheck(PROVIDER="20").stdout
    assert "own code now does worse" in text
    assert "Your change shows no significant drop" in text
    assert "Cannot tell" in repo.recheck(PROVIDER="not a number").stdout


def test_the_suite_that_failed_is_rechecked_though_another_ran_last(repo):
    suites = "suites:\n  quiz: &it {dataset: quiz.jsonl, target: 'shop:answer', evaluators: [exact_match]}\n"
    repo.project.write("potato.yaml", suites + "  other: {<<: *it, dataset: other.jsonl}")
    repo.project.write_jsonl("other.jsonl", examples(10, start=30))
    repo.commit()
    repo.cli("run", "other", "--tag", "baseline")
    repo.break_it()
    repo.cli("run", "other")
    assert repo.recheck("--json").json()["suite"] == "quiz"
    repo.cli("run", "other", code=1, PROVIDER="0")
    assert "other@latest" in repo.recheck(code=4).stderr


@pytest.mark.parametrize("kind", ["pth", "finder", "copy"])
def test_an_installed_project_runs_the_old_code_or_is_refused(repo, kind):
    repo.break_it()
    site = Workspace(repo.path / "site-packages")
    site.write("sitecustomize.py", f"import site; site.addsitedir({str(site.path)!r})")
    site.write("finder.py", FINDER.format(str(repo.top / "src/shop/__init__.py")))
    site.write("shop.pth", {"pth": str(repo.top / "src"), "finder": "import finder", "copy": ""}[kind])
    repo.import_from(site.path)
    if kind == "copy":
        site.write("shop/__init__.py", APP.format(broken=15))
        assert "an installed copy" in repo.recheck(code=4).stderr
    else:
        assert means(repo.recheck("--json").json()) == (1, 1, 0.625)


def test_a_marked_test_is_rechecked(repo):
    repo.project.write(
        "test_it.py",
        """
        import pytest, shop

        @pytest.mark.potato_suite(dataset="quiz.jsonl", evaluators=["exact_match"])
        def test_it(example):
            return shop.answer(example.inputs)
        """,
    )
    repo.commit()
    repo.project.run(sys.executable, "-m", "pytest", "--potato-tag", "baseline")
    repo.write_app(15)
    repo.project.run(sys.executable, "-m", "pytest", "--potato-filter", "category=maths", code=None)
    found = repo.recheck("--json").json()
    assert (found["example_count"], means(found)) == (30, (1, 1, pytest.approx(25 / 30)))


def test_what_would_not_be_the_baselines_code_is_refused(repo):
    repo.break_it()
    changed = str(repo.top / "src/shop/__init__.py")
    assert f"It used {changed}" in repo.recheck(code=4, PROMPT=changed).stderr
    repo.cli("experiment", "tag", "latest", "dirty")
    assert "uncommitted changes" in repo.recheck("dirty", code=4).stderr
    assert "Warning" in repo.recheck("dirty", "--allow-uncommitted", code=0).stderr
    commit = repo.git("rev-parse", "HEAD").strip()
    repo.commit()
    repo.git("clone", "--depth=1", repo.top.as_uri(), repo.path / "shallow")
    ran = Workspace(repo.path / "shallow/evals").cli("experiment", "recheck", "baseline", code=4)
    assert f"git fetch --depth=1 origin {commit}" in ran.stderr


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_recheck_leaves_nothing(repo, stop):
    repo.cli("run", "quiz")
    before, started = repo.state(), repo.path / "started"
    with repo.project.start("potato-eval", "experiment", "recheck", env={"STARTED": str(started)}) as process:
        while not started.exists() and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(stop)
        assert process.wait(30) == 2
    assert repo.state() == before
