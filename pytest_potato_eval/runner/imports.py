"""Loading the `module:function` names in a suite."""

from __future__ import annotations

import functools
import importlib
import sys
from pathlib import Path
from typing import Any

from pytest_potato_eval.errors import PotatoEvalError, did_you_mean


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
    if not callable(found) and not hasattr(found, "evaluate"):
        raise PotatoEvalError(f"{name!r} is a {type(found).__name__}, which cannot be called.")
    return found
