"""What is public stays supported for good. surface.txt lists it: add lines, and never remove one."""

import inspect
import json
from pathlib import Path

import click

import pytest_potato_eval
from pytest_potato_eval import evaluators, hooks, run_suite
from pytest_potato_eval.cli import cli
from pytest_potato_eval.config.loading import SCHEMA_PATH
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.viewer import create_app


def parameters(function):
    """Names, and how they may be passed. Types and defaults' values are left out."""
    signature = inspect.signature(function)
    bare = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else ...)
        for p in signature.parameters.values()
        if p.name != "self"
    ]
    return str(inspect.Signature(bare)).replace("Ellipsis", "_")


def python_names(store):
    for module in (pytest_potato_eval, evaluators):
        for name in module.__all__:
            value = getattr(module, name)
            has_signature = inspect.isfunction(value) or (
                inspect.isclass(value) and name != "PotatoEvalError"
            )
            yield f"{module.__name__}.{name}{parameters(value) if has_signature else ''}"
    for prefix, owner in (("Store", store), ("Store.experiments", store.experiments)):
        for name, method in inspect.getmembers(owner, inspect.ismethod):
            if not name.startswith("_") and name not in ("scratch", "save"):
                yield f"{prefix}.{name}{parameters(method)}"
    for entry in evaluators.list_evaluators():
        yield f"evaluator {entry['name']}"
    for name, spec in vars(hooks).items():
        if name.startswith("potato_"):
            yield f"hook {name}{parameters(spec)}"


def commands(command, path):
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from commands(command.get_command(context, name), f"{path} {name}")
        return
    arguments = [p.name.upper() for p in command.params if isinstance(p, click.Argument)]
    yield " ".join([path, *arguments])
    # A command may gain an optional argument, and is then still called as it was pinned.
    if arguments and not next(p for p in reversed(command.params) if isinstance(p, click.Argument)).required:
        yield " ".join([path, *arguments[:-1]])
    yield from (f"{path} {flag}" for p in command.params if isinstance(p, click.Option) for flag in p.opts)


def routes(project):
    for rule in create_app(project, api_key="key").url_map.iter_rules():
        is_for_sdks = rule.rule in ("/v1/traces", "/info", "/runs/batch", "/feedback")
        if (
            is_for_sdks
            or "/api/" in rule.rule
            or (rule.rule.startswith("/admin/") and not rule.rule.endswith("/form"))
        ):
            yield from (f"{method} {rule.rule}" for method in rule.methods - {"HEAD", "OPTIONS"})


def settings(schema, path, definitions):
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    for key, child in schema.get("properties", {}).items():
        yield f"potato.yaml {path}{key}"
        yield from settings(child, f"{path}{key}.", definitions)
    for key in ("items", "additionalProperties"):
        if isinstance(schema.get(key), dict):
            yield from settings(schema[key], f"{path}*.", definitions)


def fields(value, path):
    if isinstance(value, list) and value:
        yield from fields(value[0], path)
    elif isinstance(value, dict):
        for key, child in value.items():
            yield f"report {path}{key}"
            yield from fields(child, f"{path}{key}.")


def test_the_public_surface_is_as_pinned(quiz, pytestconfig, monkeypatch):
    monkeypatch.chdir(quiz.path)
    suite = {"evaluators": [lambda outputs: outputs == "a"], "report": "report.json"}
    quiz.add_dataset("plain", [{"id": f"e{n}", "inputs": n} for n in range(30)])
    run_suite("plain", target=lambda inputs: "a", tag="baseline", **suite)
    run_suite("plain", target=lambda inputs: "b", **suite)
    schema = json.loads(SCHEMA_PATH.read_text())
    found = {
        *python_names(quiz.store),
        *(
            f"pytest --{name.replace('_', '-')}"
            for name in vars(pytestconfig.option)
            if name.startswith("potato_")
        ),
        *commands(cli, "potato-eval"),
        *routes(Project.at(quiz.path)),
        *settings(schema, "", schema["$defs"]),
        *fields(quiz.report, ""),
    }
    pinned = set(Path(__file__).with_name("surface.txt").read_text().splitlines())
    assert not pinned - found, "These are released, and must keep working."
    assert not found - pinned, "If these are meant to be public for good, add them to surface.txt."
