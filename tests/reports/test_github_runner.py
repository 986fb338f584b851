"""What a run publishes under GitHub Actions, with no action and no set-up."""

import dataclasses
import io
import re

import pytest

from pytest_potato_eval.reports.github_runner import SUMMARY_LIMIT, publish

ON_GITHUB = {"GITHUB_ACTIONS": "true", "GITHUB_STEP_SUMMARY": "summary.md", "WRONG": "0-19"}


def commands(log):
    """The lines that the runner obeys."""
    return [line for line in re.split("[\r\n]", log) if line.lstrip().startswith("::") or "##[" in line]


def published(verdicts, encoding="utf-8"):
    stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding)
    publish(verdicts, stream)
    return commands(stream.buffer.getvalue().decode(encoding))


@pytest.fixture
def summary(tmp_path, monkeypatch):
    monkeypatch.setenv("GITHUB_STEP_SUMMARY", str(tmp_path / "summary.md"))
    return tmp_path / "summary.md"


def test_pytest_publishes_once(repo, workers):
    options = ("--potato-dataset", "quiz", "--potato-report=report.md", "-qq", "--no-summary", *workers)
    ran = repo.workspace.pytest(*options, env=ON_GITHUB, code=1)
    (line,) = commands(ran.stdout)
    assert line.startswith("::error title=quiz%3A FAILED::exact_match fell from 100%25 to 50%25: ")
    assert "%0Aexact_match: regressed" in line
    assert "delta -0.500" in line
    assert not commands(ran.stderr)
    assert (repo.path / "summary.md").read_bytes() == (repo.path / "report.md").read_bytes()


def test_json_output_stays_json(repo):
    ran = repo.workspace.cli("run", "quiz", "--json", env=ON_GITHUB, code=1)
    assert ran.json()["passed"] is False
    assert len(commands(ran.stderr)) == 1
    assert "**REGRESSED**" in (repo.path / "summary.md").read_text(encoding="utf-8")


def test_elsewhere_nothing_of_it_is_imported(repo):
    ran = repo.workspace.cli("run", "quiz", env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert "reports.terminal" in ran.stderr
    assert "reports.github" not in ran.stderr
    assert not commands(ran.text)


def test_a_pass_is_a_notice_only_if_it_was_compared(lab, summary):
    (first,) = published([lab.baseline([1] * 40)])
    (second,) = published([lab.run([1] * 40)])
    assert first.startswith("::warning title=lab%3A passed (no baseline)::")
    assert second.startswith("::notice title=lab%3A passed::")
    assert summary.read_text(encoding="utf-8").count("### ") == 2


def test_annotations_are_escaped_and_at_most_ten_a_level(lab, summary):
    text = "é,a::b%0A\n::stop-commands::x\r##[error]"
    verdict = lab.run([1] * 5)
    experiment = dataclasses.replace(verdict.experiment, suite=text)
    lines = published([dataclasses.replace(verdict, experiment=experiment, problems=(text,))] * 25, "ascii")
    assert len(lines) == 10
    assert lines[0] == (
        "::error title=\\xe9%2Ca%3A%3Ab%250A %3A%3Astop-commands%3A%3Ax ## [error]%3A FAILED"
        "::The run cannot pass: \\xe9,a::b%250A ::stop-commands::x ## [error]."
        "%0A\\xe9,a::b%250A ::stop-commands::x ## [error]"
    )
    assert "::16 more errors" in lines[-1]


@pytest.mark.parametrize("room", [200, 10])
def test_the_summary_never_outgrows_its_limit(lab, summary, room):
    summary.write_bytes(b"x" * (SUMMARY_LIMIT - room))
    lines = published([lab.run([1] * 5)])
    assert summary.stat().st_size <= SUMMARY_LIMIT
    assert (b"`lab`: passed" in summary.read_bytes()) == (room == 200)
    assert ("summary was not written: it is full" in lines[-1]) == (room == 10)
