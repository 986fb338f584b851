"""Examples outside the store: reading, choosing, splitting, comparing and exporting them."""

from pytest_potato_eval.datasets.changes import Changes, diff
from pytest_potato_eval.datasets.example_files import DATASET_SUFFIXES, examples_from_json, read_examples
from pytest_potato_eval.datasets.exports import EXPORT_FORMATS, Export, export
from pytest_potato_eval.datasets.selection import parse_ref, select
from pytest_potato_eval.datasets.statistics import Stats, stats
