"""An extra plugin, with which a command starts pytest to have a `SuiteRequest` carried out."""

from __future__ import annotations

import pytest

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.pipeline.marked_suites import SELECTING_KEYS, SuiteRequest
from pytest_potato_eval.pipeline.options import FLAGS
from pytest_potato_eval.pipeline.project import names_of
from pytest_potato_eval.plugin import internals
from pytest_potato_eval.plugin.arguments import MARKER, SKIPPED_COLLECTORS
from pytest_potato_eval.plugin.collection import Collection, group_of, slot_of
from pytest_potato_eval.plugin.definitions import Slot, is_ordinary
from pytest_potato_eval.plugin.jobs import suite_name

_request = SuiteRequest.received()


def pytest_configure(config: pytest.Config) -> None:
    for name, flag in FLAGS.items():
        value = getattr(_request.options, name)
        if name == "shard" and value:
            value = f"{value[0]}/{value[1]}"
        setattr(config.option, f"potato_{flag.keyword}", list(value) if flag.is_repeatable else value)


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    # An ordinary test's examples are its own parameters, which pair with the baseline's by their values.
    if _request.dataset and not is_ordinary(metafunc.definition):
        for mark in metafunc.definition.iter_markers(MARKER):
            kept = {key: value for key, value in mark.kwargs.items() if key not in SELECTING_KEYS}
            vars(mark)["kwargs"] = {**kept, "dataset": _request.dataset}  # A mark is frozen.


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    config.stash[SKIPPED_COLLECTORS] = []  # The request selects among the suites that were collected.
    slots = {item: slot_of(item) for item in items}
    kept = {item: slot for item, slot in slots.items() if isinstance(slot, Slot) and _is_named(item, slot)}
    # A marker with a mistake has no name to match. Keep it if it may be the one, so that it is reported.
    invalid = [item for item, slot in slots.items() if isinstance(slot, Exception)]
    items[:] = kept if kept and _request.name else [*kept, *invalid]
    if not items and not internals.failure_count(config):
        _request.answer({})
    elif kept and _request.work is None:
        _request.answer({_test_of(item, slot): slot.definition.suite.dataset for item, slot in kept.items()})


def pytest_collection_finish(session: pytest.Session) -> None:
    work, config = _request.work, session.config
    if work is None or not session.items or internals.failure_count(config):
        return
    jobs = next(one.jobs for one in config.pluginmanager.get_plugins() if isinstance(one, Collection))
    chosen = [job for job in jobs if job.suite.name == _request.name or not _request.by_name_only]
    try:
        _request.answer({job.suite.name: work(job.invocation.project, job.suite) for job in chosen})
    except PotatoEvalError as error:
        _request.answer(PotatoEvalError(str(error)))


def _is_named(item: pytest.Item, slot: Slot) -> bool:
    suite = slot.definition.suite
    datasets = () if _request.by_name_only else names_of(suite.dataset)
    return _request.name in ("", suite.name, suite_name(*group_of(item, slot)), *datasets)


def _test_of(item: pytest.Item, slot: Slot) -> str:
    """The item's id with an absolute path and no parameters, or for one of several tests its file."""
    test = item.nodeid.partition("::")[2].partition("[")[0]
    return str(item.path) if slot.definition.nodeid else f"{item.path}::{test}"
