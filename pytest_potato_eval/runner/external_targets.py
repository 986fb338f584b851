"""Targets that are not Python: a URL to post to, and a command to run."""

from __future__ import annotations

import atexit
import contextlib
import dataclasses
import http.client
import json
import os
import re
import signal
import subprocess
import sys
import threading
import urllib.error
import urllib.request
from collections.abc import Mapping
from email.message import Message
from pathlib import Path
from typing import Any
from urllib.parse import quote, urljoin, urlsplit

from pytest_potato_eval.errors import PotatoEvalError, did_you_mean
from pytest_potato_eval.evaluators.toolkit.answers import ABSENT, lookup
from pytest_potato_eval.jsonvalues import to_json_value
from pytest_potato_eval.masking import hide_variable
from pytest_potato_eval.outputs.streams import HTTPStatusError
from pytest_potato_eval.records import Example
from pytest_potato_eval.records.examples import CaseExample
from pytest_potato_eval.runner.calling import time_left, timed_out
from pytest_potato_eval.text import one_line

_MOST_REDIRECTS = 5
# One pass fills in both kinds, so a value is never read as a template itself.
_SLOT = re.compile(r"\$\{(?P<variable>\w+)\}|\{\{\s*(?P<field>[\w.-]+)\s*\}\}")


class TargetError(Exception):
    """A url or a command gave no usable reply."""


class _StatusError(HTTPStatusError):
    def __init__(self, status_code: int, body: str, headers: Message) -> None:
        super().__init__(status_code, body)
        self.headers = headers  # `outages` reads Retry-After here.


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *args: Any, **kwargs: Any) -> None:
        """urllib would turn the POST into a GET, and send the headers to any host."""


class Templates:
    """Fills in a target's `{{field}}` and `${VARIABLE}`. An unset variable or unused argument is refused."""

    def __init__(self, settings: Mapping[str, Any], arguments: Mapping[str, Any]) -> None:
        slots = list(_SLOT.finditer(json.dumps(to_json_value(settings), ensure_ascii=False)))
        self._variables = {name: _variable(name) for slot in slots if (name := slot["variable"])}
        self._arguments = to_json_value(dict(arguments))
        named = {slot["field"].partition(".")[0] for slot in slots if slot["field"]}
        if unused := [name for name in arguments if name not in named]:
            raise PotatoEvalError(f"no template names {{{{{unused[0]}}}}}, so it would change nothing.")

    def data(self, template: Any, fields: Mapping[str, Any]) -> Any:
        """A JSON value with its texts filled in. A text that is only a field takes that field's type."""
        if isinstance(template, Mapping):
            return {key: self.data(item, fields) for key, item in template.items()}
        if isinstance(template, list | tuple):
            return [self.data(item, fields) for item in template]
        if not isinstance(template, str):
            return to_json_value(template)
        slot = _SLOT.fullmatch(template)
        return self._field(slot["field"], fields) if slot and slot["field"] else self.text(template, fields)

    def text(self, template: str, fields: Mapping[str, Any], *, is_url: bool = False) -> str:
        """The text filled in. In a URL a field is percent-encoded, unless it is an argument at the start."""

        def fill(slot: re.Match[str]) -> str:
            if slot["variable"]:
                return self._variables[slot["variable"]]
            value = self._field(slot["field"], fields)
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            is_base = slot.start() == 0 and slot["field"].partition(".")[0] in self._arguments
            return quote(text, safe="") if is_url and not is_base else text

        return _SLOT.sub(fill, template)

    def quoted(self, said: str | bytes) -> str:
        """What a server or a command said, as one line of an error, without the value of any variable."""
        text = said if isinstance(said, str) else said.decode("utf-8", "replace")
        names = {
            spelling: name
            for name, value in self._variables.items()
            for spelling in (value, json.dumps(value)[1:-1], repr(value)[1:-1], quote(value, safe=""))
        }
        if names:
            pattern = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
            text = re.sub(pattern, lambda found: f"[masked:{names[found[0]]}]", text)
        return one_line(text if len(text) <= 500 else f"{text[:150]} ... {text[-340:]}", 500)

    def _field(self, path: str, fields: Mapping[str, Any]) -> Any:
        if (name := path.partition(".")[0]) in self._arguments and name in fields:
            raise LookupError(f"{{{{{name}}}}} is both an argument of the target and a field of the inputs.")
        known = {**fields, **self._arguments}
        if (value := lookup(known, path)) is ABSENT:
            raise LookupError(f"the example has no field for {{{{{path}}}}}.{did_you_mean(path, known)}")
        return value


def _variable(name: str) -> str:
    # CI gives a fork's pull request an empty secret, which is as good as unset.
    if not (value := os.environ.get(name, "").strip()):
        raise PotatoEvalError(f"it needs the environment variable {name}, which is not set.")
    hide_variable(name)
    return value


class ExternalTarget:
    """Posts an example to a `url` or gives it to a `command`, and returns the reply.

    It uses urllib because httpx is watched, and the app under test must never be replayed.
    """

    def __init__(
        self, settings: Mapping[str, Any], root: Path, arguments: Mapping[str, Any], *, converses: bool
    ) -> None:
        if ("url" in settings) == ("command" in settings):
            raise PotatoEvalError("give either url or command.")
        if "command" in settings and "headers" in settings:
            raise PotatoEvalError("a command takes no headers.")
        self._settings, self._root, self._converses = settings, root, converses
        self._templates = Templates(settings, arguments)
        if "command" in settings:
            _end_commands_with_this_process()

    def __call__(self, example: Example, repeat: int) -> Any:
        if isinstance(example, CaseExample):
            example = dataclasses.replace(example, inputs=to_json_value(example.inputs))
        fields, body = self._fields(example), example.inputs
        if "body" in self._settings:
            body = self._templates.data(self._settings["body"], fields)
        send = self._post if "url" in self._settings else self._run
        return send(json.dumps(body).encode(), fields)

    def _fields(self, example: Example) -> dict[str, Any]:
        inputs, turn = example.inputs, {}
        if self._converses:
            turn = {"messages": inputs, "message": inputs[-1]["content"]}
            turn["conversation_id"] = example.metadata["conversation_id"]
        own = example.metadata["inputs"] if self._converses else inputs
        return {**(own if isinstance(own, dict) else {}), "inputs": inputs, **turn}

    def _post(self, body: bytes, fields: Mapping[str, Any]) -> Any:
        url = self._templates.text(self._settings["url"], fields, is_url=True)
        if not url.lower().startswith(("http://", "https://")):
            raise TargetError("the url must start with http:// or https://.")
        headers = {"Content-Type": "application/json"}
        for name, value in self._settings.get("headers", {}).items():
            headers[name] = self._templates.text(value, fields)
        for _ in range(_MOST_REDIRECTS + 1):
            status, replied, content = self._exchange(url, headers, body)
            if status >= 400:
                raise _StatusError(status, self._templates.quoted(content), replied)
            if status < 300:
                return self._reply(content, replied)
            moved = urljoin(url, replied.get("Location", ""))
            if status not in (307, 308) or urlsplit(moved)[:2] != urlsplit(url)[:2]:
                raise TargetError(
                    f"the url redirects ({status}) in a way that would drop the body or take the headers to "
                    "another server. Set url to the final address."
                )
            url = moved
        raise TargetError(f"the url redirects more than {_MOST_REDIRECTS} times.")

    def _exchange(self, url: str, headers: dict[str, str], body: bytes) -> tuple[int, Message, bytes]:
        left, timeout = time_left()
        try:
            try:
                request = urllib.request.Request(url, body, headers)
                response = urllib.request.build_opener(_NoRedirects).open(request, timeout=left)
            except urllib.error.HTTPError as refusal:
                response = refusal
            with response:
                return response.status, response.headers, response.read()
        except (OSError, ValueError, http.client.HTTPException) as error:
            if timeout and isinstance(error, TimeoutError):
                raise timed_out(timeout) from None
            # The original error may quote the address or a header.
            raise TargetError(f"the request failed: {self._templates.quoted(str(error))}") from None

    def _reply(self, content: bytes, headers: Message) -> Any:
        kind = headers.get_content_type()
        if kind in ("text/event-stream", "application/x-ndjson"):
            raise TargetError(f"the reply is a stream ({kind}). Ask the server for a whole reply.")
        if kind.endswith("json") or not content.strip():
            return self._parsed(content, "the reply")
        text = content.decode(headers.get_content_charset() or "utf-8", "replace")
        with contextlib.suppress(ValueError):
            return json.loads(text) if text.lstrip().startswith(("{", "[")) else text
        return text

    def _run(self, body: bytes, fields: Mapping[str, Any]) -> Any:
        command = [self._templates.text(str(part), fields) for part in self._settings["command"]]
        left, timeout = time_left()
        try:
            process = _start(command, self._root)
        except (OSError, ValueError) as error:
            raise TargetError(f"the command did not start: {self._templates.quoted(str(error))}") from None
        with process:
            try:
                printed, complaint = process.communicate(body + b"\n", left)
                _stop_if_ending()
            except BaseException as error:
                _kill(process.pid)
                if isinstance(error, subprocess.TimeoutExpired):
                    raise timed_out(timeout) from None
                raise
            finally:
                _running.discard(process.pid)
        if process.returncode:
            said = self._templates.quoted(complaint or printed)
            raise TargetError(f"the command exited with {process.returncode}: {said}")
        return self._parsed(printed, "what the command printed")

    def _parsed(self, content: bytes, what: str) -> Any:
        with contextlib.suppress(ValueError):
            return json.loads(content)
        raise TargetError(f"{what} is not one JSON value: {self._templates.quoted(content) or 'it is empty'}")


_running: set[int] = set()
_starting: set[int] = set()
"""The threads that are starting a command, and do not yet know its process id."""
_put_off: list[int] = []
_ending = threading.Event()


def _start(command: list[str], folder: Path) -> subprocess.Popen[bytes]:
    _starting.add(threading.get_ident())
    try:
        _stop_if_ending()
        pipe = subprocess.PIPE
        process = subprocess.Popen(
            command, cwd=folder, stdin=pipe, stdout=pipe, stderr=pipe, start_new_session=True
        )
        _running.add(process.pid)
        return process
    finally:
        _starting.discard(threading.get_ident())
        for number in _put_off:
            os.kill(os.getpid(), number)


def _kill(pid: int) -> None:
    """Kill a command and its children."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(pid)], capture_output=True, check=False)
    else:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, signal.SIGKILL)


@atexit.register
def kill_commands() -> None:
    """No signal reaches a command in a group of its own, and the thread that waits for it is a daemon."""
    _ending.set()
    for pid in list(_running):
        _kill(pid)


def _stop_if_ending() -> None:
    """A command that we killed has not failed, so its trial must not be recorded."""
    if _ending.is_set():
        raise KeyboardInterrupt


def _end_commands_with_this_process() -> None:
    """SIGTERM and SIGHUP end a process without running `atexit`, unless the program handles them itself."""

    def end(number: int, _: object) -> None:
        _ending.set()
        _put_off[:] = [number]
        if _starting:  # Each of those threads sends the signal again.
            return
        kill_commands()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    if threading.current_thread() is threading.main_thread():
        for number in filter(None, (signal.SIGTERM, getattr(signal, "SIGHUP", None))):
            if signal.getsignal(number) is signal.SIG_DFL:
                signal.signal(number, end)


if hasattr(os, "register_at_fork"):  # A forked child that is terminated must leave its parent's commands.
    os.register_at_fork(after_in_child=_running.clear)
