"""The manual stays true: its commands run, its settings are valid and its links lead somewhere."""

import re
import shutil
from pathlib import Path

import pytest

from pytest_potato_eval.config.loading import check_config
from pytest_potato_eval.files.yaml import parse_yaml
from tests.workspace import Workspace

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FILES = re.compile(
    r"(?:Save (?:this|it) as|is your)\s`([\w.]+)`:\n\n```\w+\n(.*?)^```$", re.MULTILINE | re.DOTALL
)
EXITS = re.compile(r"^(\S.*?)\s+# exits (\d)$", re.MULTILINE)


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```$", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, language)], ids=lambda page: page.name
    )


@pages_with("sh")
def test_commands_run(page, tmp_path):
    """A page's `sh` blocks run in order: beside the files that it gives, or else in the example project."""
    files = FILES.findall(page.read_text(encoding="utf-8"))
    for name, text in files:
        (tmp_path / name).write_text(text, encoding="utf-8")
    if page.name != "README.md" and not files:
        shutil.copytree(ROOT / "examples/support_agent", tmp_path, dirs_exist_ok=True)
    script = EXITS.sub(r'code=0; \1 || code=$?; test "$code" = \2', "".join(blocks(page, "sh")))
    env = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTEST_PLUGINS": "pytest_potato_eval.plugin"}
    env |= {
        f"GIT_{role}_{field}": "docs@example.org"
        for role in ("AUTHOR", "COMMITTER")
        for field in ("NAME", "EMAIL")
    }
    workspace = Workspace(tmp_path)
    ran = (
        workspace.run("bash", "-exc", script, env=env)
        if page.name == "README.md"
        else workspace.shell(script, env)
    )
    assert "Traceback" not in ran.stderr


@pages_with("yaml")
def test_settings_are_valid(page):
    for block in blocks(page, "yaml"):
        settings = parse_yaml(block, page.name)
        assert settings
        if {"suites", "ai_support", "review", "datasets"} & set(map(str, settings)):
            check_config(settings, page.name)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], (
                path
            )


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT).as_posix()})" not in readme] == []
