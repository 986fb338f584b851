"""The `potato-eval` command. Each subcommand's module is imported only when it is used."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable
from typing import Any

import click

from pytest_potato_eval import hooks
from pytest_potato_eval.config.loading import project_folder
from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.text import printable

EXIT_INTERRUPTED = 2
EXIT_USAGE = 4

# Each section of the help is a subpackage, in which each name is a module with a click `command`.
_SECTIONS = {
    "gating": ("The gate", "init run accept estimate power experiment evaluators serve github"),
    "data": ("Data", "dataset store"),
    "production": ("From production to tests", "traces review labels"),
    "improving": ("Improving the app", "metrics prompt rewards arena"),
}
_COMMANDS = {
    name: f"{__name__}.{package}.{name}"
    for package, (_, names) in _SECTIONS.items()
    for name in names.split()
}


Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def stacked(*options: Decorator) -> Decorator:
    """Several options as one decorator. The help lists them in this order."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = importlib.import_module(_COMMANDS[cmd_name]).command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, names in _SECTIONS.values():
            commands = [(name, self.get_command(ctx, name)) for name in names.split()]
            with formatter.section(title):
                formatter.write_dl([(f"{n:10}", c.get_short_help_str(200)) for n, c in commands if c])


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="pytest-potato-eval")
def cli() -> None:
    """Gate CI on LLM and agent evaluations."""
    hooks.use_project(project_folder())


def main() -> None:
    """Run the command with pytest's exit codes. Bad usage exits 4, because click's 2 means "interrupted"."""
    try:
        status = cli.main(prog_name="potato-eval", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        status = EXIT_USAGE
    except click.Abort:
        click.echo("Interrupted.", err=True)
        status = EXIT_INTERRUPTED
    except (PotatoEvalError, OSError) as error:
        click.echo(f"Error: {printable(str(error))}", err=True)
        status = EXIT_USAGE
    sys.exit(status or 0)
