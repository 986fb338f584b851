"""The hook by which other packages add evaluators."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pluggy

from pytest_potato_eval.errors import PotatoEvalError

PROJECT = "pytest_potato_eval"  # Also the entry-point group.

hookimpl = pluggy.HookimplMarker(PROJECT)


class _Hooks:
    @pluggy.HookspecMarker(PROJECT)
    def potato_evaluators(self) -> Mapping[str, Callable[..., Any]] | None:
        """Return Evaluator classes or evaluator functions, by the name to register each under."""


def installed_evaluators() -> Iterator[tuple[str, Callable[..., Any]]]:
    manager = pluggy.PluginManager(PROJECT)
    manager.add_hookspecs(_Hooks)
    try:
        manager.load_setuptools_entrypoints(PROJECT)
        manager.check_pending()
        offers = [dict(offer) for offer in manager.hook.potato_evaluators()]
    except Exception as error:
        raise PotatoEvalError(
            f"an evaluator plugin (entry-point group {PROJECT}) failed: {type(error).__name__}: {error}"
        ) from error
    for offer in offers:
        yield from offer.items()
