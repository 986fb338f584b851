"""The frozen records that every layer shares. Their JSON forms are the store's format."""

from pytest_potato_eval.records.examples import Dataset, DatasetVersion, Example
from pytest_potato_eval.records.experiments import (
    INLINE,
    MEASURES,
    PASSED,
    RESCORED,
    Aggregate,
    BaselineRef,
    EvaluatorChange,
    Experiment,
    GatePolicy,
    MetricSpec,
    new_experiment_id,
    now,
)
from pytest_potato_eval.records.results import (
    LARGEST_SCORE,
    LEFT_OUT,
    NAMED,
    SCORE_BEFORE_TARGET,
    TALLY,
    ExampleResult,
    Failure,
    Score,
    Trial,
)
from pytest_potato_eval.records.usage import ModelCall, Spending, spending_of

__all__ = [
    "INLINE",
    "LARGEST_SCORE",
    "LEFT_OUT",
    "MEASURES",
    "NAMED",
    "PASSED",
    "RESCORED",
    "SCORE_BEFORE_TARGET",
    "TALLY",
    "Aggregate",
    "BaselineRef",
    "Dataset",
    "DatasetVersion",
    "EvaluatorChange",
    "Example",
    "ExampleResult",
    "Experiment",
    "Failure",
    "GatePolicy",
    "MetricSpec",
    "ModelCall",
    "Score",
    "Spending",
    "Trial",
    "new_experiment_id",
    "now",
    "spending_of",
]
