"""Finding, reading and checking potato.yaml, and expanding each `matrix` into its combinations."""

from __future__ import annotations

import functools
import itertools
import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pytest_potato_eval.errors import PotatoEvalError, did_you_mean
from pytest_potato_eval.files.decoding import read_text
from pytest_potato_eval.text import one_line

if TYPE_CHECKING:
    from jsonschema import ValidationError

FILE_NAME = "potato.yaml"
STORE_FOLDER = "eval_store"
SCHEMA_PATH = Path(__file__).with_name("potato.schema.json")
_TYPE_WORDS = {
    "array": "a list",
    "boolean": "true or false",
    "integer": "a whole number",
    "null": "null",
    "number": "a number",
    "object": "a mapping",
    "string": "text",
}
_LONGEST_VALUE = 80


@dataclass(frozen=True, kw_only=True)
class Config:
    """A checked potato.yaml, or the defaults where `root` has none. Each matrix is already expanded."""

    root: Path
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def path(self) -> Path:
        return self.root / FILE_NAME

    @property
    def store_path(self) -> Path:
        if override := os.environ.get("POTATO_EVAL_STORE"):
            return Path(override).absolute()
        folder: str = self.settings.get("output_annotation_dir", ".")
        return self.root / folder / STORE_FOLDER

    @property
    def storage(self) -> str:
        return str(self.section("datasets").get("storage", "file"))

    @property
    def datasets_enabled(self) -> bool:
        return bool(self.section("datasets").get("enabled", True))

    def section(self, name: str) -> dict[str, Any]:
        return dict(self.settings.get(name, {}))


def find_root(start: Path) -> Path | None:
    """The nearest folder, from `start` up to the top of its repository, with a potato.yaml or a store."""
    for folder in (start, *start.parents):
        if (folder / FILE_NAME).is_file() or (folder / STORE_FOLDER).is_dir():
            return folder
        if (folder / ".git").exists():
            break
    return None


def project_folder(start: Path | None = None) -> Path:
    """The root of the project around a folder (default: the current one), or else that folder."""
    start = (start or Path.cwd()).absolute()
    return find_root(start) or start


def load_config(root: Path) -> Config:
    path = root / FILE_NAME
    if not path.exists():
        return Config(root=root)
    from pytest_potato_eval.files.yaml import parse_yaml

    settings = parse_yaml(read_text(path), str(path))
    if settings is None:
        settings = {}
    check_config(settings, str(path))
    if "suites" in settings:
        settings["suites"] = expand(settings["suites"], str(path))
    return Config(root=root, settings=settings)


def expand(suites: Mapping[str, dict[str, Any]], source: str) -> dict[str, dict[str, Any]]:
    """Replace each suite that has a matrix with its combinations, whose matrices have one value for each key.

    Expanding them again changes nothing, so they can be written back to a potato.yaml.
    """
    expanded = {}
    for base, settings in suites.items():
        if "matrix" not in settings:
            expanded[base] = settings
            continue
        matrix, place = settings["matrix"], f"{source}: suites.{base}.matrix"
        combinations = list(itertools.product(*matrix.values()))
        for values in combinations:
            ending = f"[{'-'.join(_label(value, place) for value in values)}]"
            name = base if len(combinations) == 1 and base.endswith(ending) else base + ending
            if name in expanded or (name != base and name in suites):
                raise PotatoEvalError(
                    f"{place}: two suites would be called {name!r}, and would share a baseline. "
                    "Change or remove one of the values."
                )
            own = {key: [value] for key, value in zip(matrix, values, strict=True)}
            expanded[name] = {"dataset": base, **settings, "matrix": own}
    return expanded


def base_name(suite: str) -> str | None:
    """`support` for `support[small-v1]`, and None for a suite that is not one of several combinations."""
    match = re.fullmatch(r"(.+?)\[.+\]", suite)
    return match[1] if match else None


def _label(value: Any, place: str) -> str:
    """A value's part of the name. It never depends on position, since reordering would swap baselines."""
    text = json.dumps(value) if value is None or isinstance(value, int | float) else value
    if not isinstance(text, str) or not re.search(r"\w", text) or len(text) > _LONGEST_VALUE:
        raise PotatoEvalError(
            f"{place}: {one_line(repr(value), 60)} cannot be part of a suite's name. Use a number, true, "
            f"false, null, or text of up to {_LONGEST_VALUE} characters with a letter or digit in it. "
            "For anything else, give a short name and look it up in the target."
        )
    return re.sub(r"[^\w.+/:-]+", "_", text)


def check_config(settings: Any, source: str) -> None:
    _check(settings, _schema(), source)


def check_suite(settings: Any, source: str) -> None:
    """Check one suite's settings, as a marker gives them."""
    _check(settings, {"$ref": "#/$defs/suite", "$defs": _schema()["$defs"]}, source)


def suite_keys() -> set[str]:
    return set(_schema()["$defs"]["suite"]["properties"])


@functools.cache
def _schema() -> dict[str, Any]:
    return dict(json.loads(SCHEMA_PATH.read_text(encoding="utf-8")))


def _check(settings: Any, schema: dict[str, Any], source: str) -> None:
    from jsonschema import Draft202012Validator, validators

    # NaN passes every bound, and would then turn a threshold off.
    types = Draft202012Validator.TYPE_CHECKER.redefine_many(
        {
            "integer": lambda _, value: type(value) is int,
            "number": lambda _, value: type(value) is int or (type(value) is float and math.isfinite(value)),
        }
    )
    validator = validators.extend(Draft202012Validator, type_checker=types)(schema)  # type: ignore[no-untyped-call]
    lines = [f"{source}: {line}" for error in validator.iter_errors(settings) for line in _explain(error)]
    if lines:
        raise PotatoEvalError("\n".join(dict.fromkeys(lines)))


def _explain(error: ValidationError) -> Iterator[str]:
    where = _dotted(error.absolute_path) or "the top level"
    schema: Any = error.schema
    expected: Any = error.validator_value
    value: Any = error.instance
    # A misplaced key must not reach a CI log.
    is_secret = any(word in f"{where} {value!r}" for word in ("api_key", "headers"))
    shown = "this value" if is_secret else one_line(repr(value), 60)
    if error.validator == "additionalProperties":
        for key in value:
            if key not in schema["properties"]:
                hint = did_you_mean(str(key), schema["properties"])
                yield f"{_dotted([*error.absolute_path, str(key)])}: unknown key {key!r}.{hint}"
    elif error.validator == "enum":
        yield f"{where}: {shown} is not allowed.{did_you_mean(str(value), expected)}"
    elif error.validator == "type":
        kinds = [expected] if isinstance(expected, str) else expected
        words = schema.get("x-expected") or " or ".join(_TYPE_WORDS[kind] for kind in kinds)
        yield f"{where}: must be {words}, not {shown}."
    else:
        yield f"{where}: {error.message}."


def _dotted(path: Iterable[Any]) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).removeprefix(".")
