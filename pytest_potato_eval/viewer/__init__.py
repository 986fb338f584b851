"""The viewer and the HTTP API: a Flask app over a project's store."""

from pytest_potato_eval.viewer.app import create_app

__all__ = ["create_app"]
