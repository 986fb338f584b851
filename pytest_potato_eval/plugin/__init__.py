"""The pytest plugin's entry point.

Every pytest run in the environment loads this module, so it imports only pytest, our options and `internals`.
The rest of the plugin is registered once a run turns out to have a suite: start reading at `roles`.

PYTEST_DONT_REWRITE: `for_commands` imports this before pytest does, which must give no warning.
"""

from __future__ import annotations

import contextlib
from collections.abc import Generator
from typing import TYPE_CHECKING, Any

import pytest

from pytest_potato_eval.plugin import arguments, internals
from pytest_potato_eval.plugin.arguments import MARKER, SUITE_FILE, WORKER_ERROR

if TYPE_CHECKING:
    from pytest_potato_eval.plugin.roles import Roles
    from pytest_potato_eval.runner.asserts import PotatoCase

_ROLES: pytest.StashKey[Roles] = pytest.StashKey()


def pytest_addoption(parser: pytest.Parser) -> None:
    arguments.add_options(parser)


@pytest.hookimpl(trylast=True)
def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers",
        f"{MARKER}(...): gate on the share of these tests' cases that pass. With dataset= and evaluators=, "
        "run it on each example, and gate on the scores of what it returns.",
    )
    if not config.getoption("help") and (arguments.asks_for_a_run(config) or arguments.suite_files(config)):
        _activate(config)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_generate_tests(metafunc: pytest.Metafunc) -> Generator[None]:
    # Parametrize after everyone else, so that the example and the metric come last in the id.
    yield
    if metafunc.definition.get_closest_marker(MARKER):
        _activate(metafunc.config).collection.parametrize(metafunc)


@pytest.hookimpl(wrapper=True, trylast=True)
def pytest_make_collect_report(
    collector: pytest.Collector,
) -> Generator[None, pytest.CollectReport, pytest.CollectReport]:
    """Note what each module and class holds, before a node id or --lf narrows that, or that it skips itself.

    Of the skipped ones, only one that names the marker makes an idle run read the store.
    """
    report = yield
    if report.passed and isinstance(collector, pytest.Module | pytest.Class):
        collector.config.stash.setdefault(arguments.COLLECTED, {})[collector] = list(report.result)
        # A unittest.TestCase's tests never pass through `pytest_generate_tests`.
        if isinstance(collector, pytest.Class) and any(n.get_closest_marker(MARKER) for n in report.result):
            _activate(collector.config)
    if report.skipped:
        config, reason = collector.config, report.longrepr
        skips = config.stash.setdefault(arguments.SKIPPED_COLLECTORS, [])
        skips.append((collector, str(reason[2] if isinstance(reason, tuple) else reason)))
        if any(MARKER in source for _, source in arguments.sources_under(collector.path)):
            with contextlib.suppress(pytest.UsageError):  # Settings that nothing uses may have a mistake.
                _activate(config)
    return report


@pytest.fixture
def potato_case() -> PotatoCase:
    """In a test marked potato_suite: `output(value)` stores the answer, and `score(name, value)` a score."""
    from pytest_potato_eval.runner.asserts import PotatoCase

    return PotatoCase()


def pytest_runtest_setup(item: pytest.Item) -> None:
    """Fail a test whose marker was added where collection cannot see it. It would pass unscored."""
    if problem := arguments.why_marker_is_ignored(item):
        pytest.fail(problem, pytrace=False)


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node: Any) -> None:
    """The xdist controller never collects, so it learns of a suite only when a worker sends its plan."""
    internals.open_channel(node, lambda *message: _activate(node.config).receive(*message))


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node: object) -> None:
    """Before 3.9, xdist drops a worker's usage error, and the run would end as "no tests ran"."""
    output = internals.worker_output(node)
    if internals.dropped_usage_error(node) and WORKER_ERROR in output:
        raise pytest.UsageError(output[WORKER_ERROR])


@pytest.hookimpl(wrapper=True)
def pytest_runtestloop(session: pytest.Session) -> Generator[None, object, object]:
    # The gate's reports must be logged before the session finishes, to count in JUnit and the exit code.
    ended_by = None
    try:
        if roles := session.config.stash.get(_ROLES, None):
            roles.begin(session)
        return (yield)
    except BaseException as error:
        ended_by = error
        raise
    finally:
        if roles := session.config.stash.get(_ROLES, None):
            roles.end(session, ended_by)


def pytest_terminal_summary(terminalreporter: pytest.TerminalReporter, config: pytest.Config) -> None:
    """A plain `pytest` leaves out the suites of potato.yaml, and its green must not be taken for theirs."""
    if _ROLES in config.stash or internals.is_dry_run(config) or arguments.selects_tests(config):
        return
    if (file := config.rootpath / SUITE_FILE).is_file():
        path = SUITE_FILE if config.invocation_params.dir == config.rootpath else file
        terminalreporter.line(
            f"potato-eval: no suite ran. To run any that {SUITE_FILE} has, give its path: pytest {path}",
            yellow=True,
        )


def _activate(config: pytest.Config) -> Roles:
    if _ROLES not in config.stash:
        from pytest_potato_eval.plugin.roles import Roles

        config.stash[_ROLES] = Roles(config)
    return config.stash[_ROLES]
