"""Where verdicts go once a run is saved: to report files, whose suffix selects their format, and to hooks."""

from __future__ import annotations

import contextlib
import copy
import inspect
import itertools
import json
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.files.atomic import write_atomic
from pytest_potato_eval.gate import Verdict
from pytest_potato_eval.gate.side_by_side import SideBySide
from pytest_potato_eval.hooks import UNANNOUNCED, Hook, Plugins
from pytest_potato_eval.reports.data import report_json
from pytest_potato_eval.reports.markdown import LIMIT, render_markdown
from pytest_potato_eval.reports.not_run import NotRun, not_run_markdown
from pytest_potato_eval.store import Store

_Renderer = Callable[..., str | bytes]


def _json(verdicts: Sequence[Verdict], tables: Sequence[SideBySide], not_run: Sequence[NotRun]) -> str:
    return json.dumps(report_json(verdicts, tables, not_run), indent=2) + "\n"


def _markdown(verdicts: Sequence[Verdict], tables: Sequence[SideBySide], not_run: Sequence[NotRun]) -> str:
    start = not_run_markdown(not_run)
    return start + render_markdown(verdicts, LIMIT - len(start.encode()), tables)


def _html(
    verdicts: Sequence[Verdict], store: Store, tables: Sequence[SideBySide], not_run: Sequence[NotRun]
) -> str:
    from pytest_potato_eval.reports.html.report import render_html

    return render_html(verdicts, store, tables, not_run)


def potato_report_formats() -> dict[str, _Renderer]:
    return {".json": _json, ".html": _html, ".md": _markdown}


class Outlets:
    """The report files that one invocation asks for, as absolute paths, and the plugins that it tells."""

    def __init__(self, paths: Sequence[Path], plugins: Plugins) -> None:
        self.paths, self.plugins = paths, plugins
        self._formats: dict[Path, tuple[Hook, _Renderer]] = {}

    def prepare(self) -> None:
        """Before a run: delete what an earlier one left, and fail now on a bad suffix or a broken plugin."""
        for path in self.paths:
            if path.suffix.lower() in potato_report_formats():
                clear_report_file(path)
        formats = self._offered_formats() if self.paths else {}
        for path in self.paths:
            if not (suffixes := [suffix for suffix in formats if path.name.lower().endswith(suffix)]):
                raise PotatoEvalError(f"{path}: a report's name must end in one of {', '.join(formats)}.")
            self._formats[path] = formats[max(suffixes, key=len)]
            clear_report_file(path)
        self._listeners()

    def send(
        self,
        verdicts: Sequence[Verdict],
        store: Store,
        tables: Sequence[SideBySide] = (),
        not_run: Sequence[NotRun] = (),
    ) -> None:
        """Write each report, then call each `potato_verdict`. One that fails does not stop the others.

        Each is given its own copy of the verdicts, so none can change what the others or the door see.
        """
        problems: list[str] = []
        for path, (hook, render) in self._formats.items():
            with _noting_errors(problems):
                with hook.naming_errors():
                    wanted = inspect.signature(render).parameters
                    extras = {"store": store, "tables": copy.deepcopy(tables), "not_run": tuple(not_run)}
                    extras = {name: value for name, value in extras.items() if name in wanted}
                    content = render(copy.deepcopy(list(verdicts)), **extras)
                    if not isinstance(content, str | bytes):
                        raise TypeError(f"{path.name} needs text or bytes, not {type(content).__name__}")
                write_report_file(path, content)
        with _noting_errors(problems):
            for hook, verdict in itertools.product(self._listeners(), verdicts):
                if verdict.passed is not None:  # A shard has no verdict until it is merged.
                    with _noting_errors(problems), hook.naming_errors():
                        hook.call(verdict=copy.deepcopy(verdict))
        if problems:
            raise PotatoEvalError("\n".join(dict.fromkeys(problems)))

    def _listeners(self) -> list[Hook]:
        return [] if os.environ.get(UNANNOUNCED) else self.plugins.implementations("potato_verdict")

    def _offered_formats(self) -> dict[str, tuple[Hook, _Renderer]]:
        """Ours come first, and cannot be replaced: the GitHub action goes by what they say."""
        formats: dict[str, tuple[Hook, _Renderer]] = {}
        for hook in reversed(self.plugins.implementations("potato_report_formats", potato_report_formats)):
            with hook.naming_errors():
                for suffix, render in (item for offer in hook.call() for item in dict(offer).items()):
                    if not suffix.startswith(".") or not callable(render):
                        raise TypeError(f"give a suffix such as '.txt' and a function, not {suffix!r}")
                    if suffix.lower() in formats:
                        raise ValueError(f"{suffix} is taken by {formats[suffix.lower()][0].plugin}")
                    formats[suffix.lower()] = hook, render
        return formats


@contextlib.contextmanager
def _noting_errors(problems: list[str]) -> Iterator[None]:
    try:
        yield
    except PotatoEvalError as error:
        problems.append(str(error))


def clear_report_file(path: Path) -> None:
    """Delete an old report, so that a run that crashes cannot leave an earlier "passed" behind."""
    with _explain_os_errors(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)


def write_report_file(path: Path, content: str | bytes) -> None:
    with _explain_os_errors(path):
        write_atomic(path, content)


@contextlib.contextmanager
def _explain_os_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise PotatoEvalError(
            f"Cannot write the report {path}: {error.strerror or error}. "
            f"Make sure that {path.parent} is a writable folder with free space, or choose another path."
        ) from error
