"""Vectors for texts, from the configured endpoint or from sentence-transformers."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import importlib.util
import math
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from pytest_potato_eval.errors import MissingExtraError, ModelError, PotatoEvalError
from pytest_potato_eval.llm.cache import Cache
from pytest_potato_eval.llm.config import ModelSettings, read_config
from pytest_potato_eval.llm.endpoints import PADDING, OpenAIEndpoint, RejectedError, endpoint_for
from pytest_potato_eval.llm.replies import ClientUsage
from pytest_potato_eval.text import one_line

Vectors = tuple[list[list[float]], ClientUsage]

_IN_PARTS = {"long_texts": "in parts"}  # In the settings, so that scores of cut texts are not reused.
_NEVER_CUT_BYTES = 400  # The smallest common models read 128 tokens.
_ROUNDING = 0.002  # How far apart, relative to their length, a server's vectors for one text may be.
_local_lock = threading.Lock()  # A model is loaded once, and its tokenizer is not safe across threads.


def as_vector(value: Any) -> list[float]:
    """Convert an embedding to floats. Raises ModelError if it is all zeros or not finite."""
    try:
        vector = [] if isinstance(value, str | bytes | dict) else [float(number) for number in value]
    except (TypeError, ValueError):
        vector = []
    if not any(vector) or not all(map(math.isfinite, vector)):
        raise ModelError(f"an embedding must be finite numbers, not all 0. Got {one_line(repr(value), 80)}.")
    return vector


def _embed_whole(texts: Sequence[str], embed: Callable[[Sequence[str]], list[Any]]) -> list[list[float]]:
    """A vector for all of each text. `embed` gives None for one that is too long: its halves are averaged."""
    vectors = []
    for text, vector in zip(texts, embed(texts), strict=True):
        if vector is None:
            whole = text.strip()
            middle = len(whole) // 2
            middle = max(whole.rfind(" ", middle * 9 // 10, middle), 0) or middle
            left, right = _embed_whole([whole[:middle], whole[middle:]], embed)
            left_length, right_length = math.hypot(*left), math.hypot(*right)
            vectors.append([a / left_length + b / right_length for a, b in zip(left, right, strict=True)])
        else:
            vectors.append(as_vector(vector))
    return vectors


class EndpointEmbedder:
    def __init__(self, models: ModelSettings) -> None:
        config = read_config(models.ai_support) if models.ai_support else None
        if config is None or not config.embedding_model:
            raise PotatoEvalError(
                "no embedding model is configured. Set ai_support.ai_config.embedding_model, "
                "or give `model`, a sentence-transformers name or folder."
            )
        endpoint = endpoint_for(config)
        if not isinstance(endpoint, OpenAIEndpoint):
            raise PotatoEvalError(
                f"{config.endpoint_type} has no embeddings. Give `model` or another `config`."
            )
        self._endpoint = endpoint
        self._may_cut = config.may_cut or config.endpoint_type == "gemini"
        self._cache = Cache(models.cache_dir if config.cache else None)

    def settings(self) -> dict[str, Any]:
        config = self._endpoint.config
        settings = {"endpoint_type": config.endpoint_type, "model": config.embedding_model}
        return {**settings, **_IN_PARTS} if self._may_cut else settings

    def source(self) -> list[Any]:
        """Everything besides the text that decides a vector."""
        return ["embedding", self.settings(), self._endpoint.config.base_url]

    def embed(self, texts: Sequence[str]) -> Vectors:
        requests = {text: [*self.source(), text] for text in texts}
        known = {text: vector for text, request in requests.items() if (vector := self._cache.get(request))}
        spent = [ClientUsage(cached=len(known))]
        if missing := [text for text in requests if text not in known]:
            vectors = _embed_whole(missing, lambda parts: self._embed_uncut(parts, spent))
            for text, vector in zip(missing, vectors, strict=True):
                known[text] = as_vector(vector)
                self._cache.put(requests[text], known[text])
        return [as_vector(known[text]) for text in texts], sum(spent, ClientUsage())

    def _embed_uncut(self, texts: Sequence[str], spent: list[ClientUsage]) -> list[list[float] | None]:
        """Each text's vector, or None if adding to the text does not move it, as the server cut it."""
        sent, paid = self._endpoint.embed(texts)
        spent.append(paid)
        vectors = dict(zip(texts, map(as_vector, sent), strict=True))
        cut = set()
        if self._may_cut and (long := [text for text in texts if _size(text.strip()) > _NEVER_CUT_BYTES]):
            with contextlib.suppress(RejectedError):  # A server that refuses a long text does not cut it.
                padded, paid = self._endpoint.embed([text + PADDING for text in long])
                spent.append(paid)
                for text, vector in zip(long, padded, strict=True):
                    if math.dist(vectors[text], as_vector(vector)) <= _ROUNDING * math.hypot(*vectors[text]):
                        cut.add(text)
        return [None if text in cut else vectors[text] for text in texts]


def _size(text: str) -> int:
    return len(text.encode(errors="replace"))


class LocalEmbedder:
    """A sentence-transformers model, loaded at its first use."""

    def __init__(self, model: str) -> None:
        if importlib.util.find_spec("sentence_transformers") is None:
            raise MissingExtraError("a local embedding model", "embeddings")
        folder = Path(model).expanduser()
        self._folder = folder.resolve() if folder.is_dir() else None
        self._model = str(self._folder or model)
        if not self._folder and (folder.is_absolute() or model.startswith((".", "~"))):
            raise PotatoEvalError(f"there is no folder {model}.")

    def settings(self) -> dict[str, Any]:
        """Identify the model. A folder's path varies by machine, so its files are hashed."""
        model = {"files": _folder_hash(self._folder)} if self._folder else {"model": self._model}
        return {**model, **_IN_PARTS}

    def source(self) -> list[Any]:
        """Everything besides the text that decides a vector."""
        return ["local", self.settings()]

    def embed(self, texts: Sequence[str]) -> Vectors:
        with _local_lock:
            return _embed_whole(texts, self._embed_uncut), ClientUsage()

    def _embed_uncut(self, texts: Sequence[str]) -> list[Any]:
        """Each text's vector, or None if it has more tokens than the model reads."""
        model = _load(self._model)
        limit = getattr(model, "max_seq_length", None) or math.inf  # A static model has no limit.
        fitting = [
            text
            for text in texts
            if limit == math.inf
            or len(text) < 2
            or len(model.tokenizer(text, verbose=False)["input_ids"]) <= limit
        ]
        encoded = model.encode(fitting, show_progress_bar=False) if fitting else []
        vectors = dict(zip(fitting, encoded, strict=True))
        return [vectors.get(text) for text in texts]


@functools.cache
def _load(model: str) -> Any:
    from sentence_transformers import SentenceTransformer

    try:
        return SentenceTransformer(model)
    except (OSError, ValueError) as error:
        raise ModelError(f"cannot load the embedding model {model}: {one_line(str(error))}") from None


def _folder_hash(folder: Path) -> str:
    hashed = hashlib.sha256()
    for name in sorted(file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file()):
        if not any(part.startswith((".", "__pycache__")) for part in name.split("/")):
            with (folder / name).open("rb") as file:
                while block := file.read(1 << 20):
                    hashed.update(block)
    return hashed.hexdigest()[:16]
