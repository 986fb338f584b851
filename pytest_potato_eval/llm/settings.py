"""What a project says about its models."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True, kw_only=True)
class ModelSettings:
    """The `ai_support` section as it is written, `${VAR}` and all, and the folder for cached replies."""

    ai_support: Mapping[str, Any] | None = field(default=None, repr=False)  # It may hold a key.
    cache_dir: Path | None = None
