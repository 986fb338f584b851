"""Importing the code that settings name as `module:function`."""

from __future__ import annotations

import functools
import importlib
import sys
from pathlib import Path
from typing import Any

from pytest_potato_eval.config.loading import project_folder
from pytest_potato_eval.errors import PotatoEvalError, did_you_mean

_loaded: dict[str, Any] = {}


def is_code(value: Any) -> bool:
    """Whether it is a function, or an evaluator of ours or of a library such as DeepEval or Ragas."""
    methods = ("evaluate", "measure", "ascore", "single_turn_ascore")
    return callable(value) or any(hasattr(value, method) for method in methods)


def load_callable(name: str, root: Path) -> Any:
    """Import `module:attribute`, looking in the project's folder first."""
    module_name, _, attribute = name.partition(":")
    if not module_name or not attribute:
        raise PotatoEvalError(f"{name!r} must have the form module:function.")
    if str(root) not in sys.path:
        sys.path.insert(0, str(root))
    try:
        module = importlib.import_module(module_name)
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # A module that calls sys.exit(0) must not end the run green.
        raise PotatoEvalError(f"cannot import {module_name!r}: {type(error).__name__}: {error}") from error
    try:
        found = functools.reduce(getattr, attribute.split("."), module)
    except AttributeError:
        hint = did_you_mean(attribute, (name for name in vars(module) if not name.startswith("_")))
        raise PotatoEvalError(f"{module_name!r} has no {attribute!r}.{hint}") from None
    if not is_code(found):
        raise PotatoEvalError(f"{name!r} is a {type(found).__name__}, which cannot be called.")
    _loaded[name] = found
    return found


def load_aggregate(name: str) -> Any:
    """The function that an experiment names as a metric's aggregate.

    A stored experiment is data, so it may not import whatever it likes. The function must be one that this
    process has loaded for a suite, or one in the project's own folder or in `statistics` or `numpy`.
    """
    if name in _loaded:
        return _loaded[name]
    root = project_folder()
    package = name.partition(":")[0].partition(".")[0]
    places = [
        folder / f"{package}{end}" for folder in (root, root / "src") for end in (".py", "/__init__.py")
    ]
    if package in ("statistics", "numpy") or (package.isidentifier() and any(map(Path.is_file, places))):
        return load_callable(name, root)
    raise PotatoEvalError(
        f"a stored experiment has the aggregate {name}, which is not in {root}, so it was not imported. "
        "Run this from the project's folder, or define the function there."
    )
