"""The hooks by which a conftest.py or an installed package extends us, and finding those who implement them.

pluggy and importlib.metadata are slow to import, so they are loaded only where there is a plugin.
"""

from __future__ import annotations

import ast
import contextlib
import difflib
import functools
import importlib.machinery
import importlib.util
import inspect
import os
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.eventloop import result_of
from pytest_potato_eval.text import printable

if TYPE_CHECKING:
    import pluggy

    hookimpl: pluggy.HookimplMarker

PROJECT = "pytest_potato_eval"  # Also the entry-point group.
UNANNOUNCED = "POTATO_EVAL_UNANNOUNCED"
"""The variable that keeps a run which will be thrown away from calling `potato_verdict`."""
_DEEPEST_CONFTEST = 3
_MAY_BE_A_FUNCTION = (ast.Attribute, ast.Call, ast.Lambda, ast.Name)
_NOT_SEARCHED = ("__pycache__", "build", "dist", "eval_store", "node_modules", "venv")


def potato_evaluators() -> Mapping[str, Callable[..., Any]] | None:
    """Return Evaluator classes or evaluator functions, by the name to register each under."""


def potato_verdict(verdict: Any) -> None:
    """Receive a copy of each verdict, once its run is saved and the reports are written."""


def potato_report_formats() -> Mapping[str, Callable[..., str | bytes]] | None:
    """Return, by a file's suffix, the function that turns the list of verdicts into the file's content."""


def potato_read_results(path: Path) -> Iterable[Mapping[str, Any]] | None:
    """Return a file's results as the rows of a table of scores, or None if it is of another kind."""


_SPECS: dict[str, Callable[..., Any]] = {
    spec.__name__: spec
    for spec in (potato_evaluators, potato_verdict, potato_report_formats, potato_read_results)
}


def __getattr__(name: str) -> Any:
    if name != "hookimpl":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    import pluggy

    return pluggy.HookimplMarker(PROJECT)


class Hook(NamedTuple):
    """One plugin's implementation of a hook. Only one that is marked with `hookimpl` has a `caller`."""

    plugin: str
    function: Callable[..., Any]
    caller: pluggy.HookCaller | None = None

    def call(self, **arguments: Any) -> list[Any]:
        """Its results other than None. A plugin may implement a hook more than once."""
        results = self.caller(**arguments) if self.caller else [self.function(**arguments)]
        awaited = (result_of(result) if inspect.isawaitable(result) else result for result in results)
        return [result for result in awaited if result is not None]

    def naming_errors(self) -> contextlib.AbstractContextManager[None]:
        """Report what the block raises as this plugin's failure. Our own hooks word their own errors."""
        if self.plugin == PROJECT:
            return contextlib.nullcontext()
        return _naming_errors(f"{getattr(self.function, '__name__', 'a hook')} of the plugin {self.plugin}")


@contextlib.contextmanager
def _naming_errors(what: str) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # A plugin that calls sys.exit(0) must not end the run green.
        raise PotatoEvalError(f"{what} failed: {type(error).__name__}: {error}") from error


class _Source(NamedTuple):
    """A plugin, which is not loaded until one of the hooks that it `may_have` is wanted."""

    name: str
    load: Callable[[], Any]
    may_have: Collection[str] = tuple(_SPECS)


class Plugins:
    """The plugins of the project in `root`: its conftest.py files, and the installed packages.

    Args:
        root: The project's folder. Its conftest.py counts, and so do those of its test* folders, which are
            the ones that pytest loads as it starts there.
        in_pytest: Whether pytest will add the deeper ones and show `warnings`. If not, those are printed.
    """

    def __init__(self, root: Path | None = None, *, in_pytest: bool = False) -> None:
        self.root = root
        self.warnings: list[str] = []
        self._in_pytest = in_pytest
        self._imported: set[Path] = set()
        self._conftests: dict[Path, _Source] = {}
        self._installed: list[_Source] | None = None
        self._hooks: dict[_Source, dict[str, Hook]] = {}

    def add_module(self, path: Path, module: ModuleType) -> None:
        """Add a module that pytest has imported."""
        self._imported.add(path)
        if own := {name: value for name, value in vars(module).items() if name.startswith("potato_")}:
            self._conftests[path] = _Source(self._name_of(path), lambda: SimpleNamespace(**own))

    def add_conftest(self, path: Path, only: Collection[str] = tuple(_SPECS)) -> None:
        """Add those of a file's hooks that are in `only`, unless pytest has imported it."""
        if path not in self._imported and (names := self._defined_in(path).intersection(only)):
            load = functools.partial(_import_conftest, path, self.root)
            self._conftests[path] = _Source(self._name_of(path), load, tuple(names))

    def implementations(self, name: str, own: Callable[..., Any] | None = None) -> list[Hook]:
        """The hooks of this name: the project's, then those of installed packages, and last our `own`."""
        if self._installed is None:  # Nothing is looked for until a hook is wanted.
            if self.root:
                self._add_own_conftests(self.root)
            self._installed = [_Source(point.value, point.load) for point in _entry_points()]
        found = []
        for source in (*self._conftests.values(), *self._installed):
            try:
                if name in source.may_have and (hook := self._load(source).get(name)):
                    found.append(hook)
            except PotatoEvalError as error:
                # A broken package may not fail the runs that need nothing from it.
                if name == "potato_evaluators" or source not in self._installed:
                    raise
                self.warn(f"{error}. Its hooks are not called.")
        once = {hook.function: hook for hook in found}  # One plugin may import another's hook.
        return [*once.values(), *([Hook(PROJECT, own)] if own else [])]

    def warn(self, text: str) -> None:
        if (line := printable(f"Warning: {text}")) not in self.warnings:
            self.warnings.append(line)
            if not self._in_pytest:
                print(line, file=sys.stderr)

    def _add_own_conftests(self, root: Path) -> None:
        for path in (root / "conftest.py", *sorted(root.glob("test*/conftest.py"))):
            self.add_conftest(path)
        if self._in_pytest:
            return
        for path in conftests_under(root):
            if path not in self._conftests and self._defined_in(path):
                self.warn(
                    f"the hooks in {self._name_of(path)} are called only for the suites that pytest "
                    f"collects. To have them called here too, move them to {root / 'conftest.py'}."
                )

    def _name_of(self, path: Path) -> str:
        root = self.root or Path.cwd()
        return (path.relative_to(root) if path.is_relative_to(root) else path).as_posix()

    def _load(self, source: _Source) -> dict[str, Hook]:
        import pluggy

        if source not in self._hooks:
            manager, mark, hooks = pluggy.PluginManager(PROJECT), pluggy.HookspecMarker(PROJECT), {}
            specs: Any = SimpleNamespace(**{name: mark(spec) for name, spec in _SPECS.items()})
            manager.add_hookspecs(specs)
            with _naming_errors(f"loading the plugin {source.name}"):
                manager.register(plugin := source.load(), source.name)
                manager.check_pending()
            for name in dir(plugin):
                is_plain = name.startswith("potato_") and _is_plain_function(value := getattr(plugin, name))
                if is_plain and self._is_hook(source.name, name, list(inspect.signature(value).parameters)):
                    hooks[name] = Hook(source.name, value)
            for name in _SPECS:
                if marked := (caller := getattr(manager.hook, name)).get_hookimpls():
                    hooks[name] = Hook(source.name, marked[0].function, caller)
            self._hooks[source] = hooks
        return self._hooks[source]

    def _defined_in(self, path: Path) -> set[str]:
        """The hooks that a file may have, going by its text alone."""
        plugin, names = self._name_of(path), set[str]()
        try:
            text = path.read_bytes()
            nodes: list[ast.AST] = [ast.parse(text)] if b"potato_" in text else []
        except FileNotFoundError:
            return names
        except (OSError, SyntaxError, ValueError) as error:
            self.warn(f"{plugin} cannot be read, so no hook in it is called: {error}")
            return names
        for node in nodes:
            if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
                decorators = " ".join(map(ast.unparse, node.decorator_list))
                if node.name.startswith("potato_") and "fixture" not in decorators:
                    if "hookimpl" in decorators:
                        return set(_SPECS)
                    parameters = (*node.args.posonlyargs, *node.args.args, *node.args.kwonlyargs)
                    if self._is_hook(plugin, node.name, [one.arg for one in parameters]):
                        names.add(node.name)
            elif isinstance(node, ast.alias):
                names.add(node.asname or node.name)
            elif isinstance(node, ast.Assign) and isinstance(node.value, _MAY_BE_A_FUNCTION):
                names.update(map(ast.unparse, node.targets))
            elif isinstance(node, ast.AnnAssign) and isinstance(node.value, _MAY_BE_A_FUNCTION):
                names.add(ast.unparse(node.target))
            elif not isinstance(node, ast.ClassDef):
                nodes.extend(ast.iter_child_nodes(node))
        return names.intersection(_SPECS)

    def _is_hook(self, plugin: str, name: str, parameters: list[str]) -> bool:
        """Whether a function with no marker is a hook. One that is nearly a hook may be a user's helper."""
        for nearest in difflib.get_close_matches(name, _SPECS, n=1, cutoff=0.8):
            wanted = list(inspect.signature(_SPECS[nearest]).parameters)
            if (name, parameters) == (nearest, wanted):
                return True
            self.warn(
                f"{name}({', '.join(parameters)}) in {plugin} is not a hook, so it is not called. "
                f"Did you mean {nearest}({', '.join(wanted)})?"
            )
        return False


active = Plugins(Path.cwd())
"""The plugins that evaluators' names are looked up in. Each door sets it."""


def use_project(root: Path) -> Plugins:
    """Make this project's plugins the active ones, and return them."""
    global active
    if active.root != root:
        active = Plugins(root)
    return active


def conftests_under(folder: Path, depth: int = _DEEPEST_CONFTEST) -> Iterator[Path]:
    """The conftest.py files in a project's subfolders, leaving out environments and other projects."""
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir() and not entry.name.startswith(".") and entry.name not in _NOT_SEARCHED:
                inner = Path(entry)
                if not any(os.path.lexists(inner / name) for name in ("pyvenv.cfg", "potato.yaml")):
                    yield from filter(os.path.isfile, [inner / "conftest.py"])
                    yield from conftests_under(inner, depth - 1) if depth > 1 else ()


def _is_plain_function(value: Any) -> bool:
    """Whether it is a function that is neither marked with `hookimpl` nor a pytest fixture."""
    marks = (f"{PROJECT}_impl", "_pytestfixturefunction", "_fixture_function_marker")
    is_function = inspect.isroutine(value) or isinstance(value, functools.partial)
    return is_function and not inspect.isbuiltin(value) and not any(hasattr(value, mark) for mark in marks)


@functools.cache
def _import_conftest(path: Path, root: Path | None) -> ModuleType:
    """Import it under the name and with the `sys.path` that pytest would give it."""
    top = next(folder for folder in path.parents if not (folder / "__init__.py").is_file())
    sys.path[:0] = [
        str(folder) for folder in dict.fromkeys([top, root or top]) if str(folder) not in sys.path
    ]
    name = ".".join(path.relative_to(top).with_suffix("").parts)
    if getattr(sys.modules.get(name), "__file__", None) == str(path):
        return sys.modules[name]
    loader = importlib.machinery.SourceFileLoader(name, str(path))
    spec = importlib.util.spec_from_loader(name, loader)
    assert spec
    module = importlib.util.module_from_spec(spec)
    sys.modules.setdefault(name, module)  # Several files may have the name conftest.
    try:
        loader.exec_module(module)
    except BaseException:
        if sys.modules[name] is module:
            del sys.modules[name]
        raise
    return module


def _entry_points() -> Iterable[Any]:
    """Our group's entry points. A glance at the files, which is far quicker, usually shows none."""
    finders = [finder for finder in sys.meta_path if hasattr(finder, "find_distributions")]
    if finders == [importlib.machinery.PathFinder] and not any(map(_may_hold_a_plugin, sys.path)):
        return ()
    from importlib import metadata

    return metadata.entry_points(group=PROJECT)


def _may_hold_a_plugin(entry: str) -> bool:
    try:
        with os.scandir(entry or ".") as inside:
            folders = [one for one in inside if one.name.lower().endswith("-info")]
    except OSError as error:
        return isinstance(error, NotADirectoryError)  # It is an archive.
    for folder in folders:
        with contextlib.suppress(OSError):
            if f"[{PROJECT}]".encode() in Path(folder, "entry_points.txt").read_bytes():
                return True
    return False
