"""The second release, commit bbb1db8, wrote the store beside this file, with WRONG="0 6"."""

import os
import random

import pytest
from deepeval import assert_test
from deepeval.metrics import PatternMatchMetric
from deepeval.test_case import LLMTestCase


def ask(n):
    """No two runs word an answer alike."""
    wrong = range(*map(int, os.environ["WRONG"].split()))
    return f"{'No idea' if n in wrong else f'It is {2 * n}'}, says model {random.randrange(10**6)}."


CASES = [LLMTestCase(input=f"What is twice {n}?", actual_output=ask(n)) for n in range(40)]


@pytest.mark.potato_suite
@pytest.mark.parametrize("test_case", CASES)
def test_sums(test_case):
    assert_test(test_case, [PatternMatchMetric(pattern="It is .*")], run_async=False)
