import os

import pytest


@pytest.mark.potato_suite
@pytest.mark.parametrize("n", range(8))
def test_double(n, potato_case):
    doubled = potato_case.output(-1 if os.environ.get("BROKEN") else n + n)
    potato_case.score("digits", len(str(doubled)), higher_is_better=False)
    assert doubled == 2 * n
