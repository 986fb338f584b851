"""`potato-eval evaluators`: what can be named in potato.yaml."""

from __future__ import annotations

import json
from typing import Any

import click

from pytest_potato_eval.cli.output import json_option, print_json, say, stdout_kept_clean
from pytest_potato_eval.errors import NotFoundError, did_you_mean
from pytest_potato_eval.evaluators import list_evaluators


@click.command("evaluators")
@click.argument("name", required=False)
@json_option
def command(name: str | None, as_json: bool) -> None:
    """List the evaluators and their parameters, or only NAME."""
    with stdout_kept_clean():
        known = list_evaluators()
    entries = [entry for entry in known if name is None or entry["name"] == name]
    if not entries:
        raise NotFoundError(
            f"there is no evaluator {name!r}.{did_you_mean(str(name), (e['name'] for e in known))}"
        )
    if as_json:
        print_json(entries)
        return
    formatter = click.HelpFormatter()
    for entry in entries:
        with formatter.section(entry["name"]):
            formatter.write_text(entry["description"])
            formatter.write_text(f"params: {', '.join(map(_param_text, entry['params'])) or 'none'}")
    say(formatter.getvalue().rstrip())


def _param_text(param: dict[str, Any]) -> str:
    if param["required"]:
        return f"{param['name']} (required)"
    if param["choices"]:
        return f"{param['name']}={'|'.join(sorted(param['choices'], key=lambda c: c != param['default']))}"
    return (
        str(param["name"]) if param["default"] is None else f"{param['name']}={json.dumps(param['default'])}"
    )
