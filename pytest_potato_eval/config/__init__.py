"""potato.yaml: finding it, reading it and checking it."""

from pytest_potato_eval.config.loading import FILE_NAME, Config, find_root, load_config
from pytest_potato_eval.config.validation import check_suite

__all__ = ["FILE_NAME", "Config", "check_suite", "find_root", "load_config"]
