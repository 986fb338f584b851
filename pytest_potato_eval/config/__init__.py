"""potato.yaml: finding it, reading it and checking it."""

from pytest_potato_eval.config.loading import FILE_NAME, Config, check_suite, find_root, load_config

__all__ = ["FILE_NAME", "Config", "check_suite", "find_root", "load_config"]
