"""A project: its settings and its store."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from pytest_potato_eval.config import Config, find_root, load_config
from pytest_potato_eval.llm import ModelSettings
from pytest_potato_eval.store import Store


@dataclass(frozen=True)
class Project:
    config: Config
    store: Store

    @classmethod
    def at(cls, root: Path) -> Project:
        config = load_config(root)
        return cls(config, Store(config.store_path, storage=config.storage))

    @classmethod
    def find(cls, start: Path | None = None) -> Project:
        """The project around a folder (default: the current one), or a new one in it."""
        start = (start or Path.cwd()).absolute()
        return cls.at(find_root(start) or start)

    @property
    def models(self) -> ModelSettings:
        return ModelSettings(
            ai_support=self.config.section("ai_support") or None,
            cache_dir=self.store.scratch("cache", create=False),
        )
