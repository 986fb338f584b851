"""The loop as the manual gives it: a failing gate, a proposal, approval and a passing gate."""

import re
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs/improving.md"


def test_the_loop_on_the_example_project(agent):
    loop = PAGE.read_text(encoding="utf-8").partition("\n## Proposals")[0]
    lines = "".join(re.findall(r"```sh\n(.*?)```", loop, re.DOTALL)).splitlines()
    only_ours = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTEST_PLUGINS": "pytest_potato_eval.plugin"}
    ran = [agent.run("sh", "-c", line, code=int(line.endswith("# exits 1")), env=only_ours) for line in lines]
    assert [one.code for one, line in zip(ran, lines, strict=True) if line.startswith("pytest")] == [1, 0]
    (shown,) = re.findall(r"```text\n(.*?)```", loop, re.DOTALL)
    assert re.sub("[0-9a-f]{12}", "ID", shown) in [re.sub("[0-9a-f]{12}", "ID", one.stdout) for one in ran]
