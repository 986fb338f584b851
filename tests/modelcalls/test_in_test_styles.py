"""The model calls of scenario tests, unittest and subtests are replayed. The app uses the real SDK."""

import json

import pytest

from tests.cli.test_accept import OUR_PLUGIN
from tests.plugin.test_styles import TAG, TEST_CASE, functions, methods, write
from tests.plugin.test_subtests import LOOP, NUMBERS

ISOLATED = TEST_CASE.format(base="IsolatedAsyncioTestCase", start="async def", set_up="asyncSetUp")


@pytest.mark.parametrize(
    "source",
    [functions(range(40)), ISOLATED + methods(range(40), "async def"), NUMBERS + LOOP],
    ids=["functions", "unittest", "subtests"],
)
def test_replay_pays_only_for_what_changed(paid, provider, source):
    provider.accuracy = 0.9
    write(
        paid,
        "test_it.py",
        source,
        marker='repeats="auto", max_repeats=2, replay=True, evaluators=["passed", "tokens"]',
    )
    paid.plain_pytest(*TAG)
    results = paid.store.experiments.results(paid.suite["experiment_id"])
    assert sorted(one.mean("tokens") for one in results) == list(range(110, 150))
    assert provider.taken() == 80
    estimate = paid.workspace.cli("estimate", "--json", env=OUR_PLUGIN).stdout
    assert json.loads(estimate)["suites"][0]["model_calls"] == {"low": 40, "high": 80}
    paid.plain_pytest()
    assert (provider.taken(), paid.metric("passed")["delta"]) == (0, 0)
    paid.plain_pytest(EDITED="12", code=1)
    assert provider.taken() == 12 * paid.suite["rounds"]
