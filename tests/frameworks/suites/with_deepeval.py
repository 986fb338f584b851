import pytest
from deepeval import assert_test, evaluate
from deepeval.evaluate import ErrorConfig
from deepeval.metrics import BaseMetric, ExactMatchMetric
from deepeval.test_case import LLMTestCase
from shop_app import ask, orders


def case(order):
    reference = f"Yes, number {order} has shipped."
    return LLMTestCase(input=f"order {order}", actual_output=ask(order), expected_output=reference)


class Helpful(BaseMetric):
    """A wrong reply scores less, but still succeeds."""

    def __init__(self, threshold=0.5):
        self.threshold = threshold

    def measure(self, test_case):
        self.score = 0.9 if "Yes" in test_case.actual_output else 0.6

    async def a_measure(self, test_case, **options):
        self.measure(test_case)


class Rude(Helpful):
    def measure(self, test_case):
        self.score = 0.1 if "Yes" in test_case.actual_output else self.threshold

    def is_successful(self):
        self.success = self.score <= self.threshold
        return self.success


class Terse(Helpful):
    """It does not tell which scores would succeed."""

    def measure(self, test_case):
        self.score = int("Yes" not in test_case.actual_output)
        self.success = self.score < self.threshold

    def is_successful(self):
        return self.success


class Brittle(Helpful):
    def measure(self, test_case):
        self.score = 1 / ("Yes" in test_case.actual_output or test_case.input in ("order 1", "order 2"))


@pytest.mark.potato_suite(repeats="auto", max_repeats=2)
@orders
def test_asserted(order):
    assert_test(case(order), [ExactMatchMetric(), Helpful()])


@pytest.mark.potato_suite(concurrency=4)
@orders
def test_sync(order):
    assert_test(case(order), [Helpful(), Rude()], run_async=False)


@pytest.mark.potato_suite(concurrency=4)
@orders
def test_evaluate(order):
    evaluate([case(order)], [Terse(), Brittle()], error_config=ErrorConfig(ignore_errors=True))
