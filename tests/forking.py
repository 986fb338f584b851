"""Runs an installed script in a process forked from one that has already done the slow imports.

Those are most of what a short pytest or potato-eval run costs, and xdist's workers are forked too. The
script, its process, folder, environment, streams and exit code are real. Forked processes share one hash
seed. The tests of the README, the entry points, start-up and what may differ between processes use a cold
start.
"""

import contextlib
import gc
import json
import multiprocessing
import operator
import os
import re
import runpy
import signal
import socket
import socketserver
import sys
import tempfile
import threading
import traceback
from multiprocessing.reduction import DupFd
from pathlib import Path

from _pytest.config import default_plugins

_FORKS = multiprocessing.get_context("forkserver")
# Not the plugins: pytest imports those itself, to rewrite their asserts.
_OURS = (
    "api cli.gating.run cli.gating.experiment evaluators.library.strings evaluators.library.numeric "
    "evaluators.reach files.yaml"
)
_FORKS.set_forkserver_preload(
    [
        *("pytest", "pdb", "asyncio", "click", "execnet", "filelock", "jinja2", "jsonschema", "numpy.random"),
        *(
            "junit_xml",
            "openai.resources.chat",
            "rapidfuzz",
            "rich.table",
            "scipy.special",
            "sqlite3",
            "yaml",
        ),
        *(f"_pytest.{name}" for name in default_plugins),
        *(f"pytest_potato_eval.{name}" for name in _OURS.split()),
    ]
)

_STAND_IN = """#!{python} -IS
import json, os, socket, sys

with socket.socket(socket.AF_UNIX) as server:
    server.connect({address!r})
    socket.send_fds(server, [b"."], [0, 1, 2])
    server.sendall(json.dumps([[{script!r}, *sys.argv[1:]], os.getcwd(), dict(os.environ)]).encode() + b"\\n")
    sys.exit(int(server.recv(8)))
"""


def run_forked(command, cwd, env, stdin, timeout):
    """The exit code, standard output and standard error."""
    with tempfile.TemporaryDirectory() as folder:
        streams = [Path(folder, name) for name in ("in", "out", "err")]
        streams[0].write_text(stdin, encoding="utf-8")
        code = _run(command, cwd, env, [os.open(path, os.O_RDWR | os.O_CREAT) for path in streams], timeout)
        return code, *(path.read_text("utf-8", "replace") for path in streams[1:])


@contextlib.contextmanager
def forked_scripts(scripts, timeout):
    """A folder for a shell's PATH. It has a stand-in for each script, which asks us to fork that script."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            _, streams, *_ = socket.recv_fds(self.request, 1, 3)
            with self.request.makefile() as asked:
                self.request.sendall(b"%d" % _run(*json.loads(asked.readline()), streams, timeout))

    with tempfile.TemporaryDirectory() as folder:
        address = f"{folder}/socket"
        for script in scripts:
            stand_in = Path(folder, script.name)
            stand_in.write_text(_STAND_IN.format(python=sys.executable, address=address, script=str(script)))
            stand_in.chmod(0o755)
        with socketserver.ThreadingUnixStreamServer(address, Handler) as server:
            threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
            try:
                yield folder
            finally:
                server.shutdown()


def _run(command, cwd, env, streams, timeout):
    """Run the script on these file descriptors, close them, and return its exit code."""
    process = _FORKS.Process(target=_become, args=(command, cwd, env, list(map(_Passed, streams))))
    process.start()
    for stream in streams:
        os.close(stream)
    process.join(timeout)
    process.kill()
    process.join()
    return process.exitcode


class _Passed(int):
    """A file descriptor that is unpickled as a copy of itself in the new process."""

    def __reduce__(self):
        return operator.methodcaller("detach"), (DupFd(int(self)),)


def _become(command, cwd, env, streams):
    gc.freeze()  # Collecting would touch, and so copy, every inherited page.
    _enter(cwd, env, streams)
    sys.dont_write_bytecode = False
    if workers := [int(arg[2:]) for arg in command if re.fullmatch(r"-n\d", arg)]:
        _fork_workers(workers[-1])
    sys.argv = command
    runpy.run_path(command[0], run_name="__main__")


def _enter(cwd, env, streams):
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    for descriptor, stream in enumerate(streams):
        os.dup2(stream, descriptor)
        os.close(stream)
    if streams:
        sys.stdin = sys.__stdin__ = open(0, closefd=False)  # noqa: SIM115


def _fork_workers(count):
    """Give execnet these processes in place of new ones. A worker that replaces a dead one starts cold."""
    from execnet import gateway_io

    spares, start_cold = [], gateway_io.Popen2IOMaster.__init__
    for _ in range(count):
        spares.append(_Worker(spares))

    def start(io, args, execmodel):
        if not spares:
            return start_cold(io, args, execmodel)
        io.popen = worker = spares.pop()
        worker.stdin.write(f"{json.dumps([str(Path.cwd()), dict(os.environ)])}\n".encode())
        return gateway_io.Popen2IO.__init__(io, worker.stdin, worker.stdout, execmodel)

    gateway_io.Popen2IOMaster.__init__ = start


class _Worker:
    """A process that waits for its folder and environment, then runs what execnet sends, as its own do."""

    def __init__(self, others):
        (theirs_in, ours_out), (ours_in, theirs_out) = os.pipe(), os.pipe()
        self.stdin, self.stdout = os.fdopen(ours_out, "wb"), os.fdopen(ours_in, "rb")
        self.pid, self.returncode = os.fork(), None
        if self.pid:
            os.close(theirs_in)
            os.close(theirs_out)
            return
        try:
            for worker in (self, *others):
                worker.stdin.close()
                worker.stdout.close()
            _enter(".", dict(os.environ), [theirs_in, theirs_out])
            if place := sys.stdin.readline():
                _enter(*json.loads(place), [])
                exec(eval(sys.stdin.readline()), {})
        except Exception:
            traceback.print_exc()
        finally:
            os._exit(0)

    def wait(self):
        if self.returncode is None:
            self.returncode = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        return self.returncode

    def kill(self):
        if self.returncode is None:
            os.kill(self.pid, signal.SIGKILL)
