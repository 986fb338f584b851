"""`potato-eval serve`: the viewer and the HTTP API."""

from __future__ import annotations

import ipaddress
import os
import secrets
from collections.abc import Sequence

import click

from pytest_potato_eval.cli.output import say
from pytest_potato_eval.pipeline.project import Project

KEY_VARIABLE = "POTATO_EVAL_API_KEY"


@click.command("serve")
@click.option("--port", default=8000, type=click.IntRange(0, 65535), show_default=True, help="0 picks one.")
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option("--allow-host", "allowed", multiple=True, metavar="NAME", help="Also answer to this host name.")
@click.option("--read-only", is_flag=True, help="Refuse every change.")
def command(port: int, host: str, allowed: Sequence[str], read_only: bool) -> None:
    """Serve the viewer and the HTTP API.

    The API key is $POTATO_EVAL_API_KEY, or else a new one, which is printed.
    """
    from pytest_potato_eval.viewer import create_app
    from pytest_potato_eval.viewer.access import login_path
    from pytest_potato_eval.viewer.server import Server

    if not host.strip():  # To a socket, an empty host means every interface.
        raise click.BadParameter("give an address, such as 127.0.0.1.", param_hint="--host")
    project, given = Project.find(), os.environ.get(KEY_VARIABLE, "").strip()
    key = given or secrets.token_urlsafe(24)
    app = create_app(project, api_key=key, read_only=read_only, allowed_hosts=[host, *allowed])
    server = Server(app, host, port)
    say(f"Store:   {project.store.path}{' (read-only)' if read_only else ''}")
    say(f"API key: {f'from ${KEY_VARIABLE}' if given else key}")
    say(f"Log in:  {server.url}{login_path(app)}")
    if not ipaddress.ip_address(server.address).is_loopback:
        say("Warning: other machines can connect, over plain HTTP. Put a TLS proxy in front.", err=True)
    say("Press Ctrl-C to stop.")
    server.run()
