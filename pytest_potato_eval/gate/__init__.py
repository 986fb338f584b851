"""The gate: pairing runs, and the one function that turns them into a verdict."""

from pytest_potato_eval.gate.decision import aggregates, decide, needs_another_round, sharing_the_rate
from pytest_potato_eval.gate.pairing import Baseline
from pytest_potato_eval.gate.scores import ExperimentResults
from pytest_potato_eval.gate.verdicts import Comparison, Fall, MetricVerdict, Verdict
