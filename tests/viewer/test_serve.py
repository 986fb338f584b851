"""The real command, and the files that it needs."""

import contextlib
import http.client
import json
import re
import signal
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from pytest_potato_eval.viewer.request_bodies import MAX_BODY_BYTES
from tests.viewer.runs import API

ROOT = Path(__file__).parents[2]


def test_it_serves_on_loopback_with_a_key_of_its_own_until_interrupted(workspace, serve):
    served = serve("--read-only", env={"POTATO_EVAL_API_KEY": ""})
    key = re.search(r"API key: (\S{32})", served.printed)[1]
    assert served.url.startswith("http://127.0.0.1:")
    assert served.call("GET", f"{API}/datasets", key="")[0] == 401
    assert served.call("GET", f"{API}/datasets", key=key) == (200, [])
    assert served.call("POST", f"{API}/datasets", {"name": "qa"}, key=key)[0] == 403
    taken = workspace.cli("serve", "--port", served.url.rpartition(":")[2], code=4)
    assert "cannot listen" in taken.stderr
    served.process.send_signal(signal.SIGINT)
    assert (served.process.wait(60), served.process.stderr.read()) == (0, "")


def test_neither_a_large_body_nor_a_slow_pattern_stops_it(runs, serve):
    runs.store.put_examples("slow", [{"inputs": 1, "metadata": {"outputs": "a" * 60 + "!"}}])
    served = serve()
    status, answer = served.call("POST", f"{API}/datasets", b" " * (MAX_BODY_BYTES + 1))
    assert (status, "32 MiB" in answer["error"]) == (413, True)
    with contextlib.closing(http.client.HTTPConnection(served.url.removeprefix("http://"))) as connection:
        connection.request("POST", f"{API}/datasets", headers={"Content-Length": str(10**10)})
        assert json.load(connection.getresponse()) == answer

    body = {"dataset": "slow", "evaluators": [{"name": "regex_match", "params": {"pattern": "(a|aa)+$"}}]}
    with ThreadPoolExecutor() as pool:
        run = pool.submit(served.call, "POST", f"{API}/experiments/run", body)
        assert served.call("GET", f"{API}/datasets/quiz")[0] == 200
    status, experiment = run.result()
    assert (status, experiment["passed"]) == (201, False)
    assert "too slow" in experiment["results"][0]["results"][0]["error"]


def test_the_wheel_holds_every_template_and_static_file(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        packed = set(wheel.namelist())
    package = ROOT / "pytest_potato_eval"
    needed = {
        f.relative_to(ROOT).as_posix()
        for kind in ("templates", "static")
        for f in package.glob(f"**/{kind}/*")
    }
    assert "pytest_potato_eval/reports/html/static/style.css" in needed
    assert needed <= packed
