"""Choosing a dataset's version, and examples within it."""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import Any

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.records import Example

# Azure Foundry's words for what a trace's metadata holds. Its combined harvest keeps what meets any rule.
_FOUNDRY_WORDS: dict[str, dict[str, tuple[str, ...]]] = {
    "source": dict.fromkeys(("langsmith", "langfuse", "otel", "messages", "webhook"), ("trace",)),
    "harvestRule": {
        "automation": ("combined",),
        "error": ("combined",),
        "low_score": ("low-eval", "combined"),
        "slow": ("latency", "combined"),
    },
}


def parse_ref(text: str) -> tuple[str, str | None]:
    """`NAME[@REF]` as the name and the ref."""
    name, at, ref = text.partition("@")
    if not name or (at and not ref) or "@" in ref:
        raise PotatoEvalError(
            f"{text!r} is not NAME or NAME@REF, where REF is latest, a tag or a version id."
        )
    return name, ref or None


def select(
    examples: Iterable[Example], *, splits: Iterable[str] = (), filters: Iterable[str] = ()
) -> list[Example]:
    """The examples that are in one of `splits` and pass the KEY=VALUE `filters`.

    An example must match every key. If a key is given several times, any of its values will do.
    """
    wanted: dict[str, set[str]] = {}
    for text in filters:
        key, equals, value = (part.strip() for part in text.partition("="))
        if not (key and equals and value) or key[-1] in "!<>~" or value[0] == "=":
            raise PotatoEvalError(f"The filter {text!r} is not KEY=VALUE, as in tags.tier=smoke.")
        wanted.setdefault(key, set()).add(fold(key, value))
    chosen = list(examples)
    if names := set(splits):
        chosen = [example for example in chosen if example.split in names]
    for key, values in wanted.items():
        chosen = [example for example in chosen if not values.isdisjoint(_folded(example, key))]
    return chosen


def fold(key: str, value: str) -> str:
    """Normalise a metadata value for matching: ignore case and outer spaces, except in ids and splits."""
    return value if key in ("id", "split") or key.endswith(("_id", ".id")) else value.strip().casefold()


def _folded(example: Example, key: str) -> list[str]:
    texts = [fold(key, text) for text in spellings(example.lookup(key))]
    if key in _FOUNDRY_WORDS and "spans" in example.metadata:  # Only an example made from a trace has spans.
        texts += [word for text in texts for word in _FOUNDRY_WORDS[key].get(text, ())]
    return texts


def loose_matches(examples: Iterable[Example], key: str) -> dict[str, list[str]]:
    """Group the spellings of a key's values by their normalised form, as in "Billing" and "billing"."""
    found: dict[str, set[str]] = {}
    for example in examples:
        value = example.lookup(key)
        for text in value if isinstance(value, list) else [value]:
            if isinstance(text, str):
                found.setdefault(fold(key, text), set()).add(text)
    return {folded: sorted(texts) for folded, texts in found.items()}


def spellings(value: Any) -> list[str]:
    """The texts that a filter may give for a metadata value."""
    if isinstance(value, str):
        return [value.strip()]
    if isinstance(value, list):
        return [text for item in value for text in spellings(item)]
    if isinstance(value, bool):
        return [json.dumps(value), str(value)]
    if isinstance(value, int | float):
        return [str(value), str(value).removesuffix(".0")]
    return []
