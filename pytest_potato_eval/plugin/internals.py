"""Every private or undocumented name of pytest and its plugins that we touch, and why we must.

When a new release breaks our plugin, look here first. tests/plugin checks each name.
Idle runs load this module too, so private modules and xdist are imported only where they are used.
"""

from __future__ import annotations

import functools
import inspect
import sys
import types
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import pytest

PYTEST_PACKAGE = "_pytest"
"""The package of pytest's built-in plugins. Nothing else tells their hooks from other plugins'."""
FAILURE_SECTIONS = ("summary_errors", "summary_failures", "short_test_summary")
"""The terminal reporter's methods that list failed reports."""
_CHANNEL = "potato_channel"
_RERUNS = "pytest_rerunfailures"

# Collection


class SyntheticModule(pytest.Module):
    """A Module for a file that is not Python. It starts empty, and any function put in it is a test."""

    def _getobj(self) -> types.ModuleType:
        """pytest would import the file here, and has no hook for supplying the module."""
        module = types.ModuleType(self.path.name)
        module.__file__ = str(self.path)
        return module

    def funcnamefilter(self, name: str) -> bool:
        """pytest would accept only the names that match `python_functions`."""
        return True


def dotted_name(test: pytest.Function | pytest.Class) -> str:
    """The test's name within its module, as in `TestBot.test_answers`. It is a suite's default name."""
    return test.getmodpath()


def allow_parameter(metafunc: pytest.Metafunc, name: str) -> None:
    """Let a test be parametrized by a name that it does not take, which pytest would refuse."""
    metafunc.fixturenames.append(name)


def parameter_id(item: Any) -> str:
    """What the item's name has in brackets."""
    return str(item.callspec.id) if hasattr(item, "callspec") else ""


def parameters(item: pytest.Item) -> Mapping[str, Any]:
    """The item's parameters by name. The public route, `request`, exists only once the item is set up."""
    callspec = getattr(item, "callspec", None)
    return callspec.params if callspec else {}


def parameter_marks(item: Any) -> Sequence[pytest.Mark]:
    """The marks given in `pytest.param`. `iter_markers` mixes them with the function's own."""
    return list(item.callspec.marks) if hasattr(item, "callspec") else []


def parameter_ids(item: Any) -> Sequence[str]:
    """One id for each parametrization. The node id joins them with "-", which an id may also contain."""
    return list(item.callspec._idlist)


def is_marked_to_skip(item: pytest.Item) -> bool:
    return skip_reason(item) is not None


def skip_reason(item: pytest.Item) -> str | None:
    """Why `skip` or `skipif` applies, if one does. pytest decides at set-up, after a suite is planned."""
    from _pytest.skipping import evaluate_skip_marks

    skip = evaluate_skip_marks(item)
    return _unittest_flag(item, "skip_why") if skip is None else str(skip.reason)


def has_conditional_skip(item: pytest.Item) -> bool:
    """unittest's `skipIf` leaves nothing by which to tell it from `skip`."""
    return item.get_closest_marker("skipif") is not None or _unittest_flag(item, "skip_why") is not None


def _unittest_flag(item: pytest.Item, name: str) -> Any:
    """What one of unittest's decorators left on the test or its class, or None."""
    name = f"__unittest_{name}__"
    flag = getattr(getattr(item, "obj", None), name, None)
    return (
        getattr(item.parent.obj, name, None)
        if flag is None and isinstance(item.parent, pytest.Class)
        else flag
    )


def is_unittest(item: pytest.Item) -> bool:
    """Whether it is a method of a unittest.TestCase. pytest does not export the class of such items."""
    from _pytest.unittest import TestCaseFunction

    return isinstance(item, TestCaseFunction)


def matches(expression: str, has: Callable[[str], bool]) -> bool:
    """Whether an expression of -k or -m holds, given which of its names do. pytest asks only of items."""
    from _pytest.mark.expression import Expression

    matcher: Any = lambda name, /, **_: has(name)  # noqa: E731
    return not expression.strip() or Expression.compile(expression).evaluate(matcher)


def is_marked_to_fail(item: pytest.Item) -> bool:
    """Whether `xfail` applies, which pytest too decides only at set-up."""
    from _pytest.skipping import evaluate_xfail_marks

    return evaluate_xfail_marks(item) is not None or bool(_unittest_flag(item, "expecting_failure"))


def preset_location(item: pytest.Item, location: tuple[str, int | None, str]) -> None:
    """Fill the cached property `location`, which pytest computes slowly from the function's source."""
    vars(item).setdefault("location", location)


# Fixtures


def argument_names(item: pytest.Function) -> Sequence[str]:
    """The fixtures that the test takes as arguments. `fixturenames` also has autouse and indirect ones."""
    return item._fixtureinfo.argnames


def fixture_values(item: pytest.Function) -> dict[str, Any]:
    """What pytest would call the test with, and more. We call it ourselves, to get what it returns."""
    return dict(item.funcargs)


def fixture_definitions(item: pytest.Function) -> dict[str, Any]:
    """Each fixture that the item uses, with its `scope`, `func` and `argnames`, before any is set up.

    pytest implements a plain parameter as a function-scoped fixture. Those are left out.
    """
    return {
        name: overrides[-1]
        for name, overrides in item._fixtureinfo.name2fixturedefs.items()
        if name in item.fixturenames
        and getattr(overrides[-1].func, "__name__", "") != "get_direct_param_fixture_func"
    }


def run_unreported(item: Any) -> list[pytest.TestReport]:
    """Set up, call and tear down an item, and return its reports without logging them.

    pytest has no public way to run an item again. Its parent stands in for the next item, so that only its
    function-scoped fixtures are torn down.
    """
    from _pytest.runner import runtestprotocol

    return runtestprotocol(item, log=False, nextitem=item.parent)


def tear_down_for(item: Any) -> None:
    """Tear down what is set up for other modules and classes than the item's, as if it were the next item."""
    item.session._setupstate.teardown_exact(item.parent)


# pytest-rerunfailures


def reruns_of(item: pytest.Item) -> int:
    """How often the item may be run again, by its `flaky` marker or by --reruns."""
    plugin: Any = sys.modules.get(_RERUNS)
    is_active = plugin and item.config.pluginmanager.is_registered(plugin)
    return int(plugin.get_reruns_count(item) or 0) if is_active else 0


def delay_before_rerun(item: pytest.Item, error: BaseException) -> float | None:
    """The seconds to wait, or None if `condition`, `only_rerun` or `rerun_except` rules a rerun out."""
    plugin: Any = sys.modules[_RERUNS]
    excinfo = pytest.ExceptionInfo.from_exception(error)
    report = pytest.TestReport(item.nodeid, item.location, {}, "failed", item.repr_failure(excinfo), "call")
    known = {"item": item, "report": report, "excinfo": excinfo, "failures": [("call", 0, excinfo)]}

    def ask(function: Any) -> Any:  # Their arguments differ from release to release.
        return function(*(known[name] for name in inspect.signature(function).parameters))

    vars(item)["_rerun_condition_results"] = {}
    if ask(plugin._should_hard_fail_on_error) or not ask(plugin.get_reruns_condition):
        return None
    return float(plugin.get_reruns_delay(item))


def forget_failed_fixtures(item: pytest.Item) -> None:
    """pytest would raise a wider fixture's error again, without calling it."""
    sys.modules[_RERUNS]._remove_cached_results_from_failed_fixtures(item)


# The session


def is_dry_run(config: pytest.Config) -> bool:
    """Whether no test will be called: --collect-only, --setup-only or --setup-plan."""
    return any(config.getoption(name, False) for name in ("collectonly", "setuponly", "setupplan"))


def shows_setup(config: pytest.Config) -> bool:
    """Whether --setup-show is on. It prints a line for each item that pytest sets up."""
    return bool(config.getoption("setupshow", False))


def failure_count(config: pytest.Config) -> int:
    """The failures so far. Before any test has run, this is the only count of collection errors."""
    session: Any = config.pluginmanager.get_plugin("session")
    return int(session.testsfailed)


def is_stopping(session: pytest.Session) -> bool:
    """Whether the current item is the last, as after -x. No hook says so before fixtures are torn down."""
    return bool(session.shouldfail or session.shouldstop)


def count_extra_tests(session: pytest.Session, count: int) -> None:
    """Count tests that were reported but never collected, or the progress would pass 100%."""
    session.testscollected += count


def last_failed(config: pytest.Config) -> set[str]:
    """The ids that --lf would run next."""
    plugin = config.pluginmanager.get_plugin("lfplugin")
    # Newer pytests key it by objects, and save them as text.
    return set(map(str, plugin.lastfailed)) if plugin else set()


def add_to_last_failed(config: pytest.Config, nodeids: Iterable[str]) -> None:
    """Make --lf run these too. Writing to the cache would not do: pytest overwrites it as it exits."""
    if plugin := config.pluginmanager.get_plugin("lfplugin"):
        plugin.lastfailed.update(dict.fromkeys(nodeids, True))


# Reports


def mark_xfailed(report: pytest.TestReport, reason: str) -> None:
    """Turn a report into an expected failure. `pytest.xfail` needs a running test, and builds a traceback."""
    report.outcome, report.wasxfail = "skipped", reason


class FailureText:
    """A report's `longrepr` with a separate text for each place where pytest shows a failure.

    A plain string would be shown everywhere. `headline` is for the short summary, `text` is for JUnit, and
    `write` is given the terminal's writer to fill the FAILURES section.
    """

    def __init__(self, headline: str, text: str, write: Callable[[Any], None]) -> None:
        self.message = headline
        self.reprcrash = self  # pytest's one-line forms read its `message`, or print it.
        self.toterminal = write
        self._text = text

    def __str__(self) -> str:
        return self._text


def failure_message(report: Any) -> str:
    """A failed report's message without its traceback, as the short summary would show it."""
    crash = getattr(report.longrepr, "reprcrash", None)
    return str(crash.message if crash else report.longreprtext)


def write_failure(report: Any, writer: Any) -> None:
    """Write a failed report as the FAILURES section would, colours included."""
    report.toterminal(writer)


def filter_failure_sections(config: pytest.Config, choose: Callable[[Sequence[Any]], list[Any]]) -> None:
    """Make the terminal list only the failed reports that `choose` returns.

    No hook filters those lists alone. The reporter's `stats` are swapped while each is written and then put
    back, so the final counts still include every report.
    """
    terminal: Any = config.pluginmanager.get_plugin("terminalreporter")

    def filtered(write_section: Callable[[], None]) -> None:
        whole = {key: terminal.stats[key] for key in ("failed", "error") if key in terminal.stats}
        terminal.stats.update({key: choose(reports) for key, reports in whole.items()})
        try:
            write_section()
        finally:
            terminal.stats.update(whole)

    for name in FAILURE_SECTIONS if terminal else ():
        setattr(terminal, name, functools.partial(filtered, getattr(terminal, name)))


# xdist


def is_worker(config: pytest.Config) -> bool:
    """Whether this process is an xdist worker. xdist's own function needs a session, and xdist installed."""
    return hasattr(config, "workerinput")


def uses_loadgroup(config: pytest.Config) -> bool:
    """Whether this worker runs under --dist loadgroup. xdist resets a worker's `dist` option to "no"."""
    return bool(config.getoption("loadgroup", False))


def worker_output(owner: object) -> dict[str, Any]:
    """What a worker sends as it exits. `owner` is its config, or on the controller its node."""
    return getattr(owner, "workeroutput", {})


def dropped_usage_error(node: object) -> bool:
    """Whether the worker ended on a usage error that xdist, before 3.9, does not report."""
    output = worker_output(node)
    return output.get("exitstatus") == pytest.ExitCode.USAGE_ERROR and "usage_error" not in output


def open_channel(node: Any, receive: Callable[[Any, Any, bytes], None]) -> None:
    """Give a worker that is about to start a channel to the controller. xdist's own takes only its events.

    `receive` gets the node, the channel and each message. It is called from xdist's loop, as the handler of
    an event of our own, so that it runs in the main thread and in order with the worker's reports.
    """
    channel = node.workerinput[_CHANNEL] = node.gateway.newchannel()
    node.config.pluginmanager.get_plugin("dsession").worker_potato_message = lambda args: receive(*args)
    channel.setcallback(lambda message: node.notify_inproc("potato_message", args=(node, channel, message)))


def channel_to_controller(config: Any) -> Any:
    return config.workerinput[_CHANNEL]


def worker_count(config: Any) -> int:
    """How many processes run items: xdist's workers, or else this one."""
    return int(config.workerinput["workercount"]) if is_worker(config) else 1


class Scheduler:
    """The scheduler that xdist has already made, adjusted in place.

    The public hook, `pytest_xdist_make_scheduler`, is called before we know whether there is a suite, and
    answering it would displace a project's own scheduler. `kind` is "each", "worksteal", "load", "scope" or
    "unknown".
    """

    def __init__(self, config: pytest.Config) -> None:
        self._config = config
        self._session: Any = config.pluginmanager.get_plugin("dsession")

    @property
    def kind(self) -> str:
        from xdist import scheduler

        current = self._session.sched
        if isinstance(current, scheduler.EachScheduling):
            return "each"
        if type(current) is scheduler.WorkStealingScheduling:
            return "worksteal"
        if isinstance(current, scheduler.LoadScheduling):
            return "load"
        return "scope" if isinstance(current, scheduler.LoadScopeScheduling) else "unknown"

    def switch_to_load(self) -> None:
        """Replace the scheduler with that of --dist load, for the same workers."""
        from xdist.scheduler import LoadScheduling

        session = self._session
        nodes, session.sched = session.sched.nodes, LoadScheduling(self._config, session.log)
        for node in nodes:
            session.sched.add_node(node)

    def unsent(self, position: int) -> str | None:
        """For "load": the id at this position in the queue of unsent items, or None outside the queue."""
        sched = self._session.sched
        return sched.collection[sched.pending[position]] if 0 <= position < len(sched.pending) else None

    def resize_batches(self, resize: Callable[[int, int], int | None]) -> None:
        """For "load": send `resize(size, items that the worker holds)` items, or nothing for None.

        The function that was given last is applied first.
        """
        sched = self._session.sched
        send = sched._send_tests

        def send_resized(node: Any, num: int) -> None:
            if (size := resize(num, len(sched.node2pending[node]))) is not None:
                send(node, size)

        sched._send_tests = send_resized

    def borrow_scopes(self, lender: Callable[[str], str]) -> None:
        """For "scope": give each item the scope of the item whose id is `lender(its id)`."""
        sched = self._session.sched
        scope_of = sched._split_scope
        sched._split_scope = lambda nodeid: scope_of(lender(nodeid))
