"""The options of a run, each declared once. pytest, the command and `run_suite` all build theirs from here.

Every pytest run loads this module, so it imports the rest of the package only when an option is used.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from pytest_potato_eval.runner.suite import Suite


class Flag(NamedTuple):
    """How users give one option.

    Attributes:
        name: It is `--potato-NAME` in pytest, `--NAME` in the command, and a keyword of `run_suite`.
        help: The text that both `--help` pages show.
        metavar: What its value is called. An option without one is a switch.
        parse: Turns one given value into what the field holds.
        is_repeatable: Whether it may be given several times. The field then holds a tuple.
        needs_a_suite: Whether a pytest session that is given it, yet runs no suite, is an error. The other
            options only tune a run, and may be put in `addopts`.
        overrides: The field of a suite that it replaces, if any.
    """

    name: str
    help: str
    metavar: str | None = None
    parse: Callable[[Any], Any] = str
    is_repeatable: bool = False
    needs_a_suite: bool = False
    overrides: str = ""

    @property
    def keyword(self) -> str:
        return self.name.replace("-", "_")


def _option(*args: Any, **kwargs: Any) -> Any:
    flag = Flag(*args, **kwargs)
    return field(
        default=() if flag.is_repeatable else None if flag.metavar else False, metadata={"flag": flag}
    )


def _count(given: Any) -> int:
    if not str(given).strip().isdecimal() or int(given) < 1:
        raise ValueError("a whole number, 1 or more")
    return int(given)


def _dollars(given: Any) -> float:
    try:
        if 0 < float(given) < float("inf"):
            return float(given)
    except (TypeError, ValueError):
        pass
    raise ValueError("a number of US dollars above 0, such as 2.50")


def _repeats(given: Any) -> int | str:
    try:
        return "auto" if given == "auto" else _count(given)
    except ValueError as expected:
        raise ValueError(f"auto or {expected}") from None


def _shard(given: str) -> tuple[int, int]:
    index, _, count = str(given).strip().partition("/")
    if not (index.isdecimal() and count.isdecimal() and 1 <= int(index) <= int(count)):
        raise ValueError("I/N with I from 1 to N, such as 2/4")
    return int(index), int(count)


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """What one invocation asks for, on top of its suites' settings."""

    datasets: tuple[str, ...] = _option(
        "dataset", "Run the suites that use this dataset, at this version.", "NAME[@REF]",
        is_repeatable=True, needs_a_suite=True,
    )  # fmt: skip
    baselines: tuple[str, ...] = _option(
        "baseline", "The tag or experiment id to compare with, or 'none'.", "REF",
        is_repeatable=True, needs_a_suite=True, overrides="baselines",
    )  # fmt: skip
    tag: str | None = _option("tag", "Tag the run, if it is complete and passed.", "TAG", needs_a_suite=True)
    splits: tuple[str, ...] = _option(
        "split", "Run only the examples in this split.", "NAME",
        is_repeatable=True, needs_a_suite=True, overrides="splits",
    )  # fmt: skip
    filters: tuple[str, ...] = _option(
        "filter", "Run only the examples with this metadata, as in tags.tier=smoke.", "KEY=VALUE",
        is_repeatable=True, needs_a_suite=True,
    )  # fmt: skip
    reports: tuple[str, ...] = _option(
        "report", "Write a .json, .md or .html report. In pytest, join the name on with '='.", "FILE",
        is_repeatable=True, needs_a_suite=True,
    )  # fmt: skip
    strict: bool = _option("strict", "Fail every example that scores worse than pass_at.")
    repeats: int | str | None = _option(
        "repeats", "Call the target N times for each example, or with auto until the verdict is clear.", "N",
        _repeats, overrides="repeats",
    )  # fmt: skip
    concurrency: int | None = _option(
        "concurrency", "Work on N examples at once.", "N", _count, overrides="concurrency"
    )
    early_stop: bool = _option("early-stop", "Stop a suite once its results so far show a regression.")
    shard: tuple[int, int] | None = _option(
        "shard", "Run one of N shards. `potato-eval experiment merge` gates them.", "I/N", _shard,
        needs_a_suite=True,
    )  # fmt: skip
    resume: bool = _option("resume", "Continue an unfinished run, reusing its results.", needs_a_suite=True)
    retry_errors: bool = _option(
        "retry-errors", "Reuse the last run's results, and call only what had an error.", needs_a_suite=True
    )
    replay: bool = _option(
        "replay", "Answer the target's unchanged model calls from a recording.", overrides="replay"
    )
    live: bool = _option("live", "Make every model call, and record it afresh.", overrides="live")
    max_calls: int | None = _option(
        "max-calls", "Stop a suite after N calls of its target.", "N", _count, overrides="max_calls"
    )
    max_cost: float | None = _option(
        "max-cost", "Stop a suite once its model calls have cost this many US dollars.", "USD", _dollars,
        overrides="max_cost",
    )  # fmt: skip

    # The viewer sets these on the experiments that it starts.
    name: str = ""
    metadata: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_given(cls, given: Mapping[str, Any]) -> RunOptions:
        """The options from what a user gave, by each flag's keyword.

        What is absent or None keeps its default.
        """
        return cls(
            **{
                name: _parsed(flag, given[flag.keyword])
                for name, flag in FLAGS.items()
                if given.get(flag.keyword) is not None
            }
        )

    def __post_init__(self) -> None:
        from pytest_potato_eval.datasets import select
        from pytest_potato_eval.errors import PotatoEvalError
        from pytest_potato_eval.store import check_tag

        if self.tag is not None:
            check_tag(self.tag)
        select([], filters=self.filters)  # Raises on a malformed filter.
        if self.early_stop and self.shard:
            raise PotatoEvalError(
                "a shard gives no verdict, so it cannot stop early. Drop one of the two options."
            )
        self.dataset_refs()

    def dataset_refs(self) -> dict[str, str | None]:
        """The datasets that were named, each with the version asked for, if one was."""
        from pytest_potato_eval.datasets import parse_ref
        from pytest_potato_eval.errors import PotatoEvalError

        refs: dict[str, str | None] = {}
        for name, ref in map(parse_ref, self.datasets):
            if refs.setdefault(name, ref) != ref:
                raise PotatoEvalError(f"dataset {name!r} is named twice, at different versions.")
        return refs

    def apply(self, suite: Suite) -> Suite:
        """A copy of the suite in which these options override its own settings."""
        given = {flag.overrides: getattr(self, name) for name, flag in FLAGS.items() if flag.overrides}
        own = {
            "baselines": (list(suite.baselines), suite.baselines),
            "splits": (list(suite.splits), self.splits),
            "filters": (list(suite.filters), self.filters),
            "repeats": (suite.most_repeats, self.repeats),
        }
        return dataclasses.replace(
            suite,
            own_settings={setting: value for setting, (value, is_kept) in own.items() if is_kept},
            policy=dataclasses.replace(suite.policy, strict=self.strict),
            filters=_narrow(suite.filters, self.filters),
            **{setting: value for setting, value in given.items() if value},
        )


FLAGS: dict[str, Flag] = {f.name: f.metadata["flag"] for f in dataclasses.fields(RunOptions) if f.metadata}
"""Each option's flag, by the name of its field."""


def _parsed(flag: Flag, given: Any) -> Any:
    from os import PathLike

    from pytest_potato_eval.errors import PotatoEvalError

    if flag.metavar is None:
        return bool(given)
    try:
        if flag.is_repeatable:
            return tuple(map(flag.parse, [given] if isinstance(given, str | PathLike) else given))
        return flag.parse(given)
    except ValueError as expected:
        raise PotatoEvalError(f"{flag.name} must be {expected}, not {given!r}.") from None


def _narrow(own: tuple[str, ...], given: tuple[str, ...]) -> tuple[str, ...]:
    """Combine a suite's filters with the command line's.

    Filters on one key are alternatives, so adding one would select more. A given key therefore replaces the
    suite's filters on that key.
    """
    keys = {condition.partition("=")[0] for condition in given}
    return (*(condition for condition in own if condition.partition("=")[0] not in keys), *given)
