"""Targets that are a URL or a command."""

import json
import shutil
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest

from pytest_potato_eval import Example, PotatoEvalError
from pytest_potato_eval.llm import ModelSettings
from pytest_potato_eval.runner.limits import is_outage, retry_after_of
from pytest_potato_eval.runner.suite import build_suite


@pytest.fixture
def server():
    """It echoes requests, with each status and headers in `script` and then with 200."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            status, headers = http.script.pop(0) if http.script else (200, {})
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(
                json.dumps({"path": self.path, "body": body, "who": self.headers["Who"]}).encode()
            )

    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        http.script, http.url = [], f"http://127.0.0.1:{http.server_port}"
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        yield http
        http.shutdown()


def suite_of(target, **arguments):
    settings = {"target": target, "evaluators": []}
    return build_suite("s", settings, source="", root=Path(), models=ModelSettings(), arguments=arguments)


def call(target, inputs, **arguments):
    return suite_of(target, **arguments).target(Example(id="a", inputs=inputs), 0)


def configure(workspace, target, **settings):
    workspace.write_jsonl("d.jsonl", [{"inputs": "hi", "reference_outputs": "hi"}])
    suite = {"dataset": "d.jsonl", "target": target, "evaluators": ["json_valid"], **settings}
    workspace.write("potato.yaml", json.dumps({"suites": {"s": suite}}))


def test_the_example_project(workspace):
    shutil.copytree(Path(__file__).parents[2] / "examples/any_language", workspace.path, dirs_exist_ok=True)
    env = {"APP_TOKEN": "let-me-in-please"}
    assert "APP_URL" in workspace.cli("run", "capitals.jsonl", env=env, code=4).text
    with workspace.start(sys.executable, "app.py", 0, env=env) as app:
        try:
            workspace.cli("run", "capitals.jsonl", env={**env, "APP_URL": app.stdout.readline().strip()})
        finally:
            app.kill()


def test_templates_are_filled_as_data(server):
    target = {"url": "{{base}}/{{q}}", "body": {"n": "{{n}}", "text": "Say {{q}}"}}
    reply = call(target, {"q": '"/${HOME}', "n": [1]}, base=server.url)
    assert reply["path"] == "/%22%2F%24%7BHOME%7D"
    assert reply["body"] == {"n": [1], "text": 'Say "/${HOME}'}
    with pytest.raises(LookupError, match=r"no field for \{\{n\}\}"):
        call(target, {"q": ""}, base=server.url)
    with pytest.raises(PotatoEvalError, match="would change nothing"):
        suite_of(target, model="small")


def test_arguments_are_keywords_of_a_function():
    def target(inputs, model):
        return inputs + model

    assert call(target, "a", model="b") == "ab"
    assert suite_of(target, model="b").target_digest != suite_of(target, model="c").target_digest
    with pytest.raises(PotatoEvalError, match="size"):
        suite_of(target, model="b", size=1)


def test_redirects_and_rate_limits(server):
    target = {"url": server.url}
    server.script = [(307, {"Location": "/new"})]
    assert call(target, [1]) == {"path": "/new", "body": [1], "who": None}
    for status, place in ((302, "/new"), (307, server.url.replace("127.0.0.1", "localhost"))):
        server.script = [(status, {"Location": place})]
        with pytest.raises(Exception, match="final address"):
            call(target, [1])
    server.script = [(429, {"Retry-After": "7"})]
    with pytest.raises(Exception, match="429") as refusal:
        call(target, [1])
    assert (is_outage(refusal.value), retry_after_of(refusal.value)) == (True, 7)


@pytest.mark.parametrize(("status", "value", "code"), [(200, "open-sesame-42", 0), (500, "zq7x", 1)])
def test_an_echoed_variable_is_never_stored_or_shown(workspace, server, status, value, code):
    server.script = [(status, {})]
    configure(workspace, {"url": server.url, "headers": {"Who": "${TENANT}"}})
    ran = workspace.cli("run", "d.jsonl", "--report", "r.json", env={"TENANT": value}, code=code)
    kept = ran.text + "".join(file.read_text() for file in workspace.path.rglob("*.json*"))
    assert "[masked:" in kept
    assert value not in kept


@pytest.mark.parametrize(
    ("script", "said"),
    [
        ("echo 1; echo broken >&2; exit 3", "exited with 3: broken"),
        ("echo starting; echo 1", "not one JSON value"),
        ("(sleep 1; touch survived) & wait", "timeout of 0.5 s"),
    ],
)
def test_a_command_that_fails_or_hangs(workspace, script, said):
    configure(workspace, {"command": ["sh", "-c", script]}, timeout=0.5)
    assert said in workspace.cli("run", "d.jsonl", code=1).text
    time.sleep(0.8 * ("sleep" in script))
    assert not (workspace.path / "survived").exists()


def test_the_http_api_takes_no_target(workspace):
    from pytest_potato_eval.pipeline.project import Project
    from pytest_potato_eval.viewer.app import create_app

    body = {"dataset": "d", "evaluators": ["exact_match"], "target": {"command": ["true"]}}
    response = (
        create_app(Project.at(workspace.path), api_key="key")
        .test_client()
        .post("/datasets/api/experiments/run", json=body, headers={"X-API-Key": "key"})
    )
    assert response.status_code == 400
    assert "'target'" in response.text
