"""The frozen records that every layer shares. Their JSON forms are the store's format."""

from pytest_potato_eval.records.examples import Dataset, DatasetVersion, Example
from pytest_potato_eval.records.experiments import (
    DEFINED_AT,
    FIXTURES,
    INLINE,
    LIVE,
    MEASURES,
    PASSED,
    RESCORED,
    SHARED_ANSWERS,
    WRITTEN_BY,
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
    TURNS,
    ExampleResult,
    Failure,
    ModelCall,
    Score,
    Spending,
    Trial,
    spending_of,
)
