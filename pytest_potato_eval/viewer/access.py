"""Authentication, and host and CSRF checks. They run before every route, so no route can omit them."""

from __future__ import annotations

import hashlib
import hmac
import ipaddress
import re
import secrets
from collections.abc import Iterable
from dataclasses import dataclass, field
from urllib.parse import quote

from flask import Blueprint, Flask, current_app, g, redirect, render_template, request, session, url_for
from flask.sessions import SecureCookieSessionInterface
from flask.typing import ResponseReturnValue
from werkzeug.exceptions import BadRequest, Forbidden, Unauthorized
from werkzeug.wrappers import Response

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.viewer.state import API_PREFIX, is_api, require_datasets, viewer, wants_page

_OPEN_ENDPOINTS = ("static", "shared.static", "access.log_in")
_SAFE_METHODS = ("GET", "HEAD", "OPTIONS")
_HOST = re.compile(r"(?:\[(?P<address>[0-9a-f:.]+)\]|(?P<name>[\w.-]+))(?::(?P<port>\d+))?", re.ASCII)
_LOCAL_PATH = re.compile(r"/(?![/\\])[!-~]*")
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; "
    "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
}

blueprint = Blueprint("access", __name__)


@dataclass(frozen=True)
class _Rules:
    api_key: str = field(repr=False)
    hosts: frozenset[str]
    # The link has its own secret, so that a lasting key is never in a log or a browser's history.
    login_token: str = field(default_factory=lambda: secrets.token_urlsafe(24), repr=False)


class _Sessions(SecureCookieSessionInterface):
    def get_cookie_name(self, app: Flask) -> str:
        """Browsers share cookies between a host's ports, and two viewers must not log each other out."""
        host = _host()
        return f"potato_eval_{host['port'] if host and host['port'] else 'session'}"


def install(app: Flask, api_key: str, allowed_hosts: Iterable[str]) -> None:
    if not re.fullmatch(r"[!-~]([ -~]*[!-~])?", api_key):
        raise PotatoEvalError("The API key must be printable ASCII, with no space at either end.")
    hosts = frozenset({"localhost", *(host.lower() for host in allowed_hosts)})
    app.extensions["access"] = _Rules(api_key, hosts)
    app.config["SESSION_COOKIE_SAMESITE"] = "Lax"
    app.session_interface = _Sessions()
    app.jinja_env.globals.update(csrf_token=_csrf_token, admitted=lambda: g.get("admitted", False))
    app.before_request(_guard)
    app.after_request(_add_headers)
    app.register_blueprint(blueprint)


def login_path(app: Flask) -> str:
    return f"/login?token={app.extensions['access'].login_token}"


@blueprint.route("/login", methods=["GET", "POST"])
def log_in() -> ResponseReturnValue:
    destination = request.values.get("next", "")
    if not _LOCAL_PATH.fullmatch(destination):
        destination = url_for("overview.page")
    if request.method == "POST":
        if not _matches_secret(request.form.get("key", "").strip(), _rules().api_key):
            return _login_page(destination, "That is not this viewer's key."), 401
    elif "token" not in request.args:
        return _login_page(destination)
    elif not _matches_secret(request.args["token"], _rules().login_token):
        return _login_page(destination, "That link is not from this run of the viewer."), 401
    session.setdefault("csrf", secrets.token_urlsafe(24))  # A session with a CSRF token is logged in.
    return redirect(destination, 303)


@blueprint.post("/logout")
def log_out() -> ResponseReturnValue:
    session.clear()
    return redirect(url_for("access.log_in"), 303)


def _guard() -> ResponseReturnValue | None:
    _check_host()
    if request.endpoint in _OPEN_ENDPOINTS:
        return None
    if (key := request.headers.get("X-API-Key")) is not None:
        if not _matches_secret(key, _rules().api_key):
            raise Unauthorized("The X-API-Key header does not hold this viewer's key.")
    elif _csrf_token():
        _check_origin()
    elif request.blueprint == "ingestion" and (sent := request.authorization):
        # Tracing SDKs send a bearer token or, like Langfuse's, the password of basic authentication.
        if not _matches_secret(sent.token or sent.password or "", _rules().api_key):
            raise Unauthorized("The Authorization header does not hold this viewer's key.")
    elif wants_page():
        here = quote(request.path) + "?" + request.query_string.decode("ascii", "replace")
        return _login_page(here.removesuffix("?") if request.method == "GET" else ""), 401
    else:
        raise Unauthorized("Send the viewer's key in the X-API-Key header, or log in.")
    g.admitted = True
    if viewer().read_only and request.method not in _SAFE_METHODS and request.endpoint != "access.log_out":
        raise Forbidden("This viewer is read-only: it was started with --read-only.")
    if request.path.startswith(f"{API_PREFIX}/"):
        require_datasets()
    return None


def _check_host() -> None:
    """Guard against DNS rebinding by accepting only known host names and IP addresses."""
    host = _host()
    name = (host["address"] or host["name"]) if host else ""
    if name in _rules().hosts:
        return
    try:
        ipaddress.ip_address(name)
    except ValueError:
        raise BadRequest(
            f"This viewer does not answer to the host {name!r}. To allow a name, serve with --allow-host."
        ) from None


def _check_origin() -> None:
    """Guard against CSRF: writes need the session's token, and other sites may not call the API."""
    if request.method not in _SAFE_METHODS:
        sent = request.headers.get("X-CSRF-Token") or request.form.get("csrf_token", "")
        if not _matches_secret(sent, _csrf_token()):
            raise Forbidden("The CSRF token is missing or out of date. Load the page again and retry.")
    elif is_api() and request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site"):
        raise Forbidden("Another site cannot call the API with your login.")  # Some reads call a model.


def _add_headers(response: Response) -> Response:
    response.headers.update(_HEADERS)
    response.headers.setdefault("Cache-Control", "no-store")
    return response


def _matches_secret(given: str, secret: str) -> bool:
    """Compare in constant time. Comparing digests also hides the secret's length."""
    digests = [hashlib.sha256(text.encode("utf-8", "surrogatepass")).digest() for text in (given, secret)]
    return hmac.compare_digest(digests[0], digests[1])


def _host() -> re.Match[str] | None:
    return _HOST.fullmatch(request.headers.get("Host", "").lower())


def _csrf_token() -> str:
    return str(session.get("csrf", ""))


def _login_page(destination: str, problem: str = "") -> str:
    return render_template("login.html", destination=destination, problem=problem)


def _rules() -> _Rules:
    rules: _Rules = current_app.extensions["access"]
    return rules
