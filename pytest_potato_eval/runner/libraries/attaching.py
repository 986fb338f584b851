"""Putting the listeners in place, in libraries that the user has imported or imports later.

We import none of them. A listener stays, and does nothing outside a test whose asserts are counted.
"""

from __future__ import annotations

import contextvars
import functools
import inspect
import sys
import threading
import types
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.machinery import ModuleSpec, PathFinder
from typing import Any

from pytest_potato_eval.runner.libraries.listeners import LISTENERS, Original
from pytest_potato_eval.runner.libraries.logged import Logged


class Libraries:
    """Hands what the libraries are told to the `Logged` in `current`. It is also an import hook."""

    def __init__(self, current: contextvars.ContextVar[Any]) -> None:
        self._current = current
        self._lock = threading.Lock()
        self._is_listening = self._follows_threads = False

    def listen(self) -> None:
        """Begin, unless that is done."""
        with self._lock:
            if not self._is_listening:
                self._is_listening = True
                sys.meta_path.insert(0, self)
                for module in filter(None, map(sys.modules.get, LISTENERS)):
                    self._attach(module)

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        """Attach to a module as soon as it is imported, which may be in the middle of a test."""
        if name not in LISTENERS or not (spec := PathFinder.find_spec(name, path)) or not spec.loader:
            return None
        execute = spec.loader.exec_module

        def exec_module(module: types.ModuleType) -> None:
            execute(module)
            self._attach(module)

        vars(spec.loader)["exec_module"] = exec_module
        return spec

    def _attach(self, module: types.ModuleType) -> None:
        for path, listener in LISTENERS[module.__name__].items():
            holder, _, name = path.rpartition(".")
            owner = getattr(module, holder, None) if holder else module
            if isinstance(owner, contextvars.ContextVar):  # Its methods cannot be replaced.
                owner = vars(module)[holder] = types.SimpleNamespace(get=owner.get)
            if hasattr(owner, name):
                self._wrap(owner, name, listener)
        if not self._follows_threads:  # A thread does not inherit the try, and its scores would be lost.
            self._follows_threads = True
            self._wrap(threading.Thread, "start", self._start_thread)
            self._wrap(ThreadPoolExecutor, "submit", self._submit)

    def _wrap(self, owner: Any, name: str, listener: Callable[..., Any]) -> None:
        function = getattr(owner, name)
        # `from library import function` has bound the function itself, so its code is what must change.
        is_in_place = inspect.ismodule(owner) and _is_plain(function)
        original = _copy_of(function) if is_in_place else function

        @functools.wraps(original)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            logged = self._current.get()
            return listener(logged, original, *args, **kwargs) if logged else original(*args, **kwargs)

        if is_in_place:
            function.__code__, function.__kwdefaults__ = _forward.__code__, {"_potato_wrapper": wrapper}
            function.__wrapped__ = original
        else:
            is_static = isinstance(inspect.getattr_static(owner, name), staticmethod)
            setattr(owner, name, staticmethod(wrapper) if is_static else wrapper)

    def _start_thread(self, logged: Logged, original: Original, thread: Any, /) -> Any:
        thread.run = functools.partial(self._within, logged, thread.run)
        return original(thread)

    def _submit(self, logged: Logged, original: Original, pool: Any, /, *args: Any, **kwargs: Any) -> Any:
        return original(pool, self._within, logged, *args, **kwargs)

    def _within(self, logged: Logged, function: Original, /, *args: Any, **kwargs: Any) -> Any:
        token = self._current.set(logged)
        try:
            return function(*args, **kwargs)
        finally:
            self._current.reset(token)


def _forward(*args: Any, _potato_wrapper: Original, **kwargs: Any) -> Any:
    return _potato_wrapper(*args, **kwargs)


def _is_plain(function: Any) -> bool:
    """Whether Python lets the function take `_forward`'s code."""
    return inspect.isfunction(function) and not (
        function.__closure__ or inspect.iscoroutinefunction(function)
    )


def _copy_of(function: Any) -> Any:
    twin = types.FunctionType(function.__code__, function.__globals__, None, function.__defaults__)
    twin.__kwdefaults__ = function.__kwdefaults__
    return twin
