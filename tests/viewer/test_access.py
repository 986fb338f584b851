import re

import pytest

from pytest_potato_eval.viewer.access import login_path
from tests.viewer.fixtures import AS_BROWSER, KEY


def logged_in(client):
    """The CSRF token of a new login."""
    page = client.get(login_path(client.application), follow_redirects=True)
    return re.search(r'name="csrf_token" value="([^"]+)"', page.text)[1]


def routes(client):
    """A request for each method of each route that is not open to all, whoever added it."""
    for rule in client.application.url_map.iter_rules():
        if rule.endpoint not in ("static", "shared.static", "access.log_in"):
            for method in rule.methods - {"HEAD", "OPTIONS"}:
                yield method, re.sub("<[^>]+>", "1", rule.rule)


@pytest.mark.parametrize("key", [None, "", "wrong", KEY + "x", "clé"])
def test_every_route_needs_the_key(make_client, key):
    client = make_client(key)
    for method, path in [*routes(client), ("GET", "/no/such/page")]:
        response = client.open(path, method=method)
        assert (response.status_code, list(response.json)) == (401, ["error"]), path


def test_a_login_needs_its_token_for_every_write(make_client):
    client = make_client(None)
    token = logged_in(client)
    for method, path in routes(client):
        if method != "GET":
            for sent in ({}, {"csrf_token": "stale"}):
                response = client.open(path, method=method, data=sent)
                assert (response.status_code, "CSRF" in response.json["error"]) == (403, True), path
    assert client.post("/logout", data={"csrf_token": token}).status_code == 303
    assert client.get("/").status_code == 401


def test_read_only_refuses_every_write(make_client):
    client = make_client(read_only=True)
    assert "read-only" in client.get("/").text
    for method, path in routes(client):
        if method != "GET" and path != "/logout":
            response = client.open(path, method=method, json={})
            assert (response.status_code, "read-only" in response.json["error"]) == (403, True), path


def test_the_login_form_returns_to_the_page_asked_for(make_client):
    client = make_client(None)
    page = client.get("/compare?ids=a&ids=b", headers=AS_BROWSER)
    assert page.status_code == 401
    assert 'name="next" value="/compare?ids=a&amp;ids=b"' in page.text
    assert client.post("/login", data={"key": "wrong"}).status_code == 401
    assert client.get("/login?token=wrong").status_code == 401
    assert client.get("/").status_code == 401
    response = client.post("/login", data={"key": KEY, "next": "/compare?ids=a"})
    assert response.location == "/compare?ids=a"
    assert "HttpOnly" in response.headers["Set-Cookie"]
    assert "SameSite=Lax" in response.headers["Set-Cookie"]
    assert client.get("/").status_code == 200


@pytest.mark.parametrize("elsewhere", ["//a.example", "https://a.example", "/\\a.example", "/\t/a.example"])
def test_a_login_never_leaves_the_viewer(make_client, elsewhere):
    assert make_client(None).post("/login", data={"key": KEY, "next": elsewhere}).location == "/"


def test_another_site_cannot_read_the_api_with_a_login(make_client):
    client = make_client(None)
    logged_in(client)
    from_elsewhere = {"Sec-Fetch-Site": "cross-site"}
    assert client.get("/datasets/api/datasets", headers=from_elsewhere).status_code == 403
    assert client.get("/", headers=from_elsewhere).status_code == 200


def test_only_known_hosts_are_answered(make_client):
    client = make_client(allowed_hosts=["Evals.example"])
    for host in ("localhost:8000", "127.0.0.1:1", "[::1]:8000", "evals.example"):
        assert client.get("/", headers={"Host": host}).status_code == 200
    for host in ("other.example", "localhost.other.example", "127.0.0.1.other.example", "a@localhost"):
        for path in ("/", "/login"):
            response = client.get(path, headers={"Host": host})
            assert (response.status_code, "--allow-host" in response.json["error"]) == (400, True)


def test_every_answer_has_the_policy(client):
    for path in ("/", "/login", "/missing", "/shared/style.css"):
        with client.get(path, headers=AS_BROWSER) as response:
            policy = response.headers["Content-Security-Policy"]
            assert "default-src 'none'" in policy
            assert "unsafe" not in policy
            assert response.headers["X-Content-Type-Options"] == "nosniff"


def test_the_printed_link_logs_a_browser_in(serve, page):
    served = serve()
    assert KEY not in served.printed
    page.goto(served.url)
    assert page.inner_text("h1") == "Log in"
    page.goto(served.login_url)
    assert page.url == served.url + "/"
    page.get_by_role("button", name="Log out").click()
    page.get_by_label("API key").fill(KEY)
    page.keyboard.press("Enter")
    page.get_by_role("navigation", name="Main").wait_for()
