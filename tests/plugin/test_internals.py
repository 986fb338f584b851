"""The private names of pytest and xdist in plugin/internals.py. A failure here names the one that changed."""

import io
import types
from unittest.mock import Mock

import pytest
from _pytest.terminal import TerminalReporter
from xdist import scheduler

from pytest_potato_eval.plugin import internals


@pytest.fixture
def item(request):
    return request.node


def test_getobj_and_funcnamefilter_are_still_there_to_override(item, tmp_path):
    assert callable(pytest.Module._getobj)
    assert callable(pytest.Module.funcnamefilter)
    module = internals.SyntheticModule.from_parent(item.parent, path=tmp_path / "x.yaml", nodeid="x.yaml")
    assert module.obj.__name__ == "x.yaml"
    assert module.istestfunction(lambda: None, "any_name")


def test_getmodpath(item):
    assert internals.dotted_name(item) == "test_getmodpath"


@pytest.mark.parametrize("second", [pytest.param("c", marks=pytest.mark.filterwarnings("default"))])
@pytest.mark.parametrize("first", ["a-b"])
def test_callspec_params_marks_and_idlist(item, first, second):
    assert internals.parameters(item) == {"first": first, "second": second}
    assert [mark.name for mark in internals.parameter_marks(item)] == ["filterwarnings"]
    assert internals.parameter_ids(item) == ["a-b", "c"]
    assert internals.parameter_id(item) == "a-b-c"


def test_evaluate_skip_marks(item):
    assert not internals.is_marked_to_skip(item)
    item.add_marker(pytest.mark.skipif("1 + 1 == 2", reason="it holds"))
    assert internals.is_marked_to_skip(item)
    assert internals.skip_reason(item) == "it holds"


@pytest.mark.parametrize(("expression", "holds"), [("", True), ("a and not b", True), ("b(n=1)", False)])
def test_expression(expression, holds):
    assert internals.matches(expression, lambda name: name == "a") is holds


def test_location_is_a_cached_property(item):
    other = pytest.Function.from_parent(item.parent, name=item.name)
    internals.preset_location(other, ("file", 1, "title"))
    assert other.location == ("file", 1, "title")


def test_fixtureinfo_and_funcargs(item, tmp_path):
    assert list(internals.argument_names(item)) == ["item", "tmp_path"]
    assert internals.fixture_values(item)["tmp_path"] == tmp_path
    assert internals.fixture_definitions(item)["tmp_path"].scope == "function"


@pytest.mark.parametrize("plain", [1])
def test_get_direct_param_fixture_func(item, plain):
    assert "plain" not in internals.fixture_definitions(item)


def test_the_package_of_builtin_plugins(pytestconfig):
    assert pytestconfig.pluginmanager.get_plugin("runner").__package__ == internals.PYTEST_PACKAGE


@pytest.mark.parametrize("name", ["collectonly", "setuponly", "setupplan", "setupshow"])
def test_option_names(pytestconfig, name):
    assert hasattr(pytestconfig.option, name)


@pytest.mark.parametrize("name", ["testsfailed", "testscollected", "shouldfail", "shouldstop"])
def test_session_attributes(pytestconfig, name):
    assert hasattr(pytestconfig.pluginmanager.get_plugin("session"), name)


def test_wasxfail(pytestconfig):
    report = pytest.TestReport("a", ("a", 0, "a"), {}, "passed", None, "call")
    internals.mark_xfailed(report, "a miss")
    assert pytestconfig.hook.pytest_report_teststatus(report=report, config=pytestconfig)[0] == "xfailed"


def test_reprcrash_and_toterminal(item):
    report = pytest.TestReport.from_item_and_call(item, pytest.CallInfo.from_call(lambda: 1 / 0, "call"))
    assert internals.failure_message(report) == "ZeroDivisionError: division by zero"
    report.longrepr = internals.FailureText("headline", "text", lambda writer: writer.write("section"))
    internals.write_failure(report, writer := io.StringIO())
    assert writer.getvalue() == "section"


@pytest.mark.parametrize("name", [*internals.FAILURE_SECTIONS, "stats"])
def test_terminal_reporter_sections(pytestconfig, name):
    assert hasattr(TerminalReporter(pytestconfig, io.StringIO()), name)


def run_with(workspace, conftest, *args, code=0):
    """Run one test, which takes no arguments, beside this conftest."""
    workspace.write("pytest.ini", "[pytest]\n")
    workspace.write(
        "conftest.py", f"import pytest\nfrom pytest_potato_eval.plugin import internals\n{conftest}"
    )
    workspace.write("test_it.py", "def test_it(): pass")
    return workspace.pytest(*args, code=code).stdout


def test_metafunc_fixturenames(workspace):
    conftest = """
def pytest_generate_tests(metafunc):
    internals.allow_parameter(metafunc, "extra")
    metafunc.parametrize("extra", [1, 2])
"""
    assert "2 passed" in run_with(workspace, conftest)


def test_lfplugin_lastfailed(workspace):
    conftest = """
def pytest_runtest_logfinish():
    internals.add_to_last_failed(CONFIG, ["test_it.py::test_it"])
    assert internals.last_failed(CONFIG) == {"test_it.py::test_it"}, "lfplugin.lastfailed has changed"

def pytest_configure(config):
    global CONFIG
    CONFIG = config
"""
    run_with(workspace, conftest)
    assert "test_it" in (workspace.path / ".pytest_cache/v/cache/lastfailed").read_text()


def test_dsession_workerinput_workeroutput_and_loadgroup(workspace):
    conftest = """
def pytest_collection_finish(session):
    config = session.config
    internals.worker_output(config)["seen"] = [internals.is_worker(config), internals.uses_loadgroup(config)]

def pytest_testnodedown(node):
    output = internals.worker_output(node)
    assert output.get("seen") == [True, True], "workeroutput, workerinput or loadgroup has changed"
    assert "exitstatus" in output
    scheduler = internals.Scheduler(node.config)
    print("kind:", scheduler.kind)
    assert hasattr(node.config.pluginmanager.get_plugin("dsession"), "log")
"""
    assert "kind: scope" in run_with(workspace, conftest, "-n1", "--dist=loadgroup")


def test_workerinput_carries_a_channel_whose_messages_reach_the_controllers_loop(workspace):
    conftest = """
import threading

@pytest.hookimpl(trylast=True)
def pytest_configure_node(node):
    def receive(node, channel, message):
        print("heard", message, threading.current_thread().name)
        channel.send(message * 2)

    internals.open_channel(node, receive)

def pytest_runtest_setup(item):
    channel = internals.channel_to_controller(item.config)
    channel.send(internals.worker_count(item.config))
    assert channel.receive() == 4
"""
    assert "heard 2 MainThread" in run_with(workspace, conftest, "-n2")


def scheduler_of(kind):
    """Our wrapper around a real scheduler, with the scheduler's session and its one worker."""
    config = Mock(getvalue=lambda name: ["popen"], getoption=lambda name: None)
    session = types.SimpleNamespace(sched=kind(config), log=None)
    config.pluginmanager.get_plugin.return_value = session
    session.sched.add_node(node := Mock(shutting_down=False))
    return internals.Scheduler(config), session, node


def test_scheduler_classes_and_nodes():
    assert scheduler_of(scheduler.EachScheduling)[0].kind == "each"
    ours, session, node = scheduler_of(scheduler.WorkStealingScheduling)
    assert ours.kind == "worksteal"
    ours.switch_to_load()
    assert (ours.kind, session.sched.nodes) == ("load", [node])


def test_send_tests_pending_collection_and_node2pending():
    ours, session, node = scheduler_of(scheduler.LoadScheduling)
    ours.resize_batches(lambda size, held: None if held else 1)
    session.sched.add_node_collection(node, list("abcdefgh"))
    session.sched.schedule()
    session.sched.mark_test_complete(node, 0)
    assert [call.args[0] for call in node.send_runtest_some.call_args_list] == [[0], [1]]
    assert ours.unsent(0) == "c"


def test_split_scope():
    ours, session, node = scheduler_of(scheduler.LoadScopeScheduling)
    ours.borrow_scopes(lambda nodeid: "shared.py::test")
    session.sched.add_node_collection(node, ["a.py::test", "b.py::test"])
    session.sched.schedule()
    node.send_runtest_some.assert_called_once_with([0, 1])


def test_runtestprotocol_can_run_an_item_again_without_logging_it(workspace):
    conftest = """
@pytest.hookimpl(tryfirst=True)
def pytest_runtest_protocol(item):
    print("PHASES", *(report.when for report in internals.run_unreported(item)))
"""
    stdout = run_with(workspace, conftest, "-s")
    assert "PHASES setup call teardown" in stdout
    assert "1 passed" in stdout
