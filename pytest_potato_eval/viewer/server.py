"""Serving the app with waitress."""

from __future__ import annotations

import json
import logging
import socket
from typing import Any

from flask import Flask
from waitress.channel import HTTPChannel
from waitress.server import create_server
from waitress.task import ErrorTask

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.viewer.request_bodies import MAX_BODY_BYTES, TOO_LARGE

THREADS = 16
_EVERY_INTERFACE = {"0.0.0.0": "127.0.0.1", "::": "::1"}


class Server:
    """The HTTP server. Creating it binds the port, so `url` can be printed before `run` is called."""

    def __init__(self, app: Flask, host: str, port: int) -> None:
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            listener = socket.create_server((host, port), family=family)
        except OSError as error:
            raise PotatoEvalError(
                f"cannot listen on {host}, port {port}: {error.strerror}. Change --host or --port."
            ) from None
        self.address, port = listener.getsockname()[:2]
        name = _EVERY_INTERFACE.get(host, host)
        self.url = f"http://[{name}]:{port}" if ":" in name else f"http://{name}:{port}"
        logging.getLogger("waitress.queue").setLevel(logging.ERROR)
        # Past its own limit waitress hangs up, and a client that is still sending never reads the 413.
        # So it takes in somewhat more than the app will accept.
        waitress: Any = create_server(
            app,
            sockets=[listener],
            threads=THREADS,
            ident="potato-eval",
            max_request_body_size=8 * MAX_BODY_BYTES,
            asyncore_use_poll=True,
        )
        waitress.channel_class = _Channel
        self._waitress = waitress

    def run(self) -> None:
        """Serve requests until Ctrl-C."""
        self._waitress.run()


class _JSONErrorTask(ErrorTask):
    """Answer requests that waitress itself rejects with the API's JSON error format.

    waitress has no documented hook for this. `ErrorTask`, `error_task_class` and `channel_class` are its
    internals, so check them when upgrading it.
    """

    def execute(self: Any) -> None:
        error = self.request.error
        body = json.dumps({"error": TOO_LARGE if error.code == 413 else f"{error.reason}: {error.body}"})
        self.status = f"{error.code} {error.reason}"
        self.response_headers.append(("Content-Type", "application/json"))
        self.set_close_on_finish()
        self.content_length = len(body)
        self.write(body.encode("ascii"))


class _Channel(HTTPChannel):
    error_task_class = _JSONErrorTask
