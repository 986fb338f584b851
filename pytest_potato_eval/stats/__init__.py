"""The statistics: arrays go in and numbers come out. Nothing here knows of suites or stores."""

from pytest_potato_eval.stats.closed_forms import mean_interval, pass_hat_k, wilson_interval
from pytest_potato_eval.stats.comparison import Change, compare
from pytest_potato_eval.stats.power_analysis import Exclusion, examples_needed, exclusion, repeats_needed
from pytest_potato_eval.stats.sample import Series
from pytest_potato_eval.stats.sequential import (
    DropDetector,
    early_stop_alpha,
    is_calm,
    share_of_look,
    share_of_suite,
)
from pytest_potato_eval.stats.shuffle import Unit
