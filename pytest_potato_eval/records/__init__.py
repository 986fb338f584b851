"""The frozen records that every layer shares. Their JSON forms are the store's format."""

from pytest_potato_eval.records.clock import now
from pytest_potato_eval.records.examples import Dataset, DatasetVersion, Example
from pytest_potato_eval.records.experiments import (
    MEASURES,
    Aggregate,
    BaselineRef,
    Experiment,
    GatePolicy,
    MetricSpec,
    new_experiment_id,
)
from pytest_potato_eval.records.results import LARGEST_SCORE, ExampleResult, Failure, Score, Trial

__all__ = [
    "LARGEST_SCORE",
    "MEASURES",
    "Aggregate",
    "BaselineRef",
    "Dataset",
    "DatasetVersion",
    "Example",
    "ExampleResult",
    "Experiment",
    "Failure",
    "GatePolicy",
    "MetricSpec",
    "Score",
    "Trial",
    "new_experiment_id",
    "now",
]
