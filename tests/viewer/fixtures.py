"""The viewer's doors, for any test folder. Its conftest.py needs only:

    from tests.viewer.fixtures import *  # noqa: F403

Each fixture opens the project in `workspace`, as it is when the fixture (or its function) is called.
"""

import contextlib
import json
import os
import shutil
import urllib.error
import urllib.request
from dataclasses import dataclass
from subprocess import Popen

import pytest

from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.viewer import create_app

__all__ = ["browser", "client", "make_client", "page", "serve"]

KEY = "key-for-tests"
AS_BROWSER = {"Accept": "text/html"}
MARKUP = "<img src=x onerror=alert(1)><script>alert(2)</script>"
QUIET_CHROMIUM = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-sync"]


@pytest.fixture
def make_client(workspace):
    """Make a Flask test client that sends the key (unless `key=None`). Keywords go to `create_app`."""

    def make(key=KEY, **options):
        app = create_app(Project.at(workspace.path), api_key=KEY, **options)
        app.testing = True
        made = app.test_client()
        if key is not None:
            made.environ_base["HTTP_X_API_KEY"] = key
        return made

    return make


@pytest.fixture
def client(make_client):
    return make_client()


@dataclass
class Served:
    process: Popen
    printed: str
    login_url: str

    @property
    def url(self):
        return self.login_url.partition("/login")[0]

    def call(self, method, path, body=None, key=KEY):
        """The status and the JSON of an API call."""
        data = body if isinstance(body, bytes | None) else json.dumps(body).encode()
        headers = {"X-API-Key": key, "Content-Type": "application/json"}
        request = urllib.request.Request(self.url + path, data, headers, method=method)
        try:
            response = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=120)
        except urllib.error.HTTPError as error:
            response = error
        with response:
            return response.status, json.load(response)


@pytest.fixture
def serve(workspace):
    """Start the real `potato-eval serve` on a free port. Arguments go to the command."""
    with contextlib.ExitStack() as stack:

        def start(*args, env=None):
            env = {"POTATO_EVAL_API_KEY": KEY, **(env or {})}
            process = stack.enter_context(workspace.start("potato-eval", "serve", "--port=0", *args, env=env))
            stack.callback(process.kill)
            printed = ""
            for line in process.stdout:
                printed += line
                if line.startswith("Log in:"):
                    return Served(process, printed, line.split()[-1])
            raise AssertionError(f"the viewer did not start:\n{printed}{process.stderr.read()}")

        yield start


def find_chromium():
    names = [os.environ.get("POTATO_EVAL_CHROMIUM", ""), "google-chrome", "chromium", "chromium-browser"]
    return next(filter(None, map(shutil.which, names)), None)


@pytest.fixture(scope="module")
def browser():
    """Not for the session: while Playwright is open, its event loop stops other tests from starting one."""
    if not (chromium := find_chromium()):
        pytest.skip("no Chromium on PATH; install it, or set POTATO_EVAL_CHROMIUM")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET_CHROMIUM)


@pytest.fixture
def page(browser):
    """A tab that fails its test on a script error, a dialog or a breach of the content security policy."""
    faults = []
    with browser.new_context(viewport={"width": 1280, "height": 900}) as context:
        tab = context.new_page()
        tab.set_default_timeout(60_000)
        tab.on("pageerror", lambda error: faults.append(str(error)))
        tab.on("dialog", lambda dialog: (faults.append(f"dialog: {dialog.message}"), dialog.dismiss()))
        tab.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
        yield tab
    assert faults == []
