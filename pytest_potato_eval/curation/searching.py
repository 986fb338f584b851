"""Finding ingested traces by their meaning, saving a search as a slice, and sending its hits to a dataset.

The vectors of texts and traces are kept in a local database, so that each is embedded once.
"""

from __future__ import annotations

import contextlib
import dataclasses
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from pytest_potato_eval.curation.curating import Curated, examples_by_id, put_examples
from pytest_potato_eval.curation.traces.inbox import Arrivals, listed_traces, trace_examples
from pytest_potato_eval.errors import NotFoundError, PotatoEvalError, did_you_mean
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.llm.embeddings import EndpointEmbedder, LocalEmbedder
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.records import Example, now
from pytest_potato_eval.store import Store
from pytest_potato_eval.store.backend import SQLITE_FILE
from pytest_potato_eval.store.names import check_name
from pytest_potato_eval.text import as_text, plural, printable

if TYPE_CHECKING:
    from numpy.typing import NDArray

DEFAULT_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
_TEXTS_PER_CALL = 64
_TABLES = """
CREATE TABLE IF NOT EXISTS vectors (key TEXT PRIMARY KEY, vector BLOB);
CREATE TABLE IF NOT EXISTS traces (id TEXT PRIMARY KEY, revision TEXT, text TEXT);
"""

Json = dict[str, Any]

TOP_K = 10
DUPLICATE_AT = 0.95
_SLICES = "trace-slices"
_MAX_TASK_CHARS = 4000
_ROUNDING = 1e-6  # In single precision, a text's cosine with itself may fall just short of 1.


class Matrix(NamedTuple):
    """Each trace's id and text, and its vector of length 1 as a row."""

    ids: list[str]
    texts: list[str]
    rows: NDArray[Any]


def _task_of(example: Example) -> str:
    """What the user said in a conversation, and otherwise the values of the inputs."""
    inputs = example.inputs
    parts = list(inputs.values()) if isinstance(inputs, dict) else [inputs]
    if isinstance(inputs, dict) and isinstance(messages := inputs.get("messages"), list):
        said = [one.get("content") for one in messages if isinstance(one, dict) and one.get("role") == "user"]
        parts = said or parts
    return "\n".join(map(as_text, parts))


def _text_of(trace: Example) -> str:
    """The text to embed. Each part is cut short, so that a long task leaves room for the rest."""
    task, facts = _task_of(trace), trace.metadata
    replies = [one.get("content") for one in facts["outputs"] if one["role"] == "assistant"]
    answer = as_text(next(filter(None, reversed(replies)), ""))
    task = task if len(task) <= 800 else f"{task[:400]} {task[-400:]}"
    return printable("\n".join(filter(None, [task, "; ".join(facts["errors"])[:200], answer[:400]])))


class Vectors:
    """A project's vectors from one embedding source. Keep it, and later searches reuse its matrix."""

    def __init__(self, project: Project) -> None:
        self.store, self._lock = project.store, threading.RLock()
        model = project.config.section("automation").get("embedding_model")
        remote = project.config.section("ai_support").get("ai_config", {}).get("embedding_model")
        if model and (project.config.root / model).is_dir():
            model = str(project.config.root / model)
        self._embedder = (
            EndpointEmbedder(dataclasses.replace(project.models, cache_dir=None))
            if remote and not model
            else LocalEmbedder(model or DEFAULT_MODEL)
        )
        self._file = f"{digest(self._embedder.source())}.sqlite"
        self._held: tuple[object, Matrix] | None = None

    def of(self, texts: Sequence[str]) -> NDArray[Any]:
        """A row of length 1 for each text. Only the texts that were never seen are embedded."""
        import numpy as np

        keys = list(map(digest, texts))
        with self._database() as database:
            select = "SELECT key, vector FROM vectors WHERE key = ?"
            known = dict(row for key in set(keys) for row in database.execute(select, [key]))
            missing = list({key: t for key, t in zip(keys, texts, strict=True) if key not in known}.items())
            for start in range(0, len(missing), _TEXTS_PER_CALL):
                batch = dict(missing[start : start + _TEXTS_PER_CALL])
                # Endpoints refuse a blank text.
                rows = np.array(self._embedder.embed([text.strip() or "-" for text in batch.values()])[0])
                rows = (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype("<f4")
                new = dict(zip(batch, map(bytes, rows), strict=True))
                database.executemany("INSERT OR REPLACE INTO vectors VALUES (?, ?)", new.items())
                database.commit()
                known |= new
            if len(set(map(len, known.values()))) > 1:
                raise sqlite3.DataError("its vectors have different lengths")
        joined = np.frombuffer(b"".join(known[key] for key in keys), "<f4")
        return joined.reshape(len(keys), -1 if keys else 0)

    def matrix(self) -> Matrix:
        with self._lock:
            if self._held is None or self._held[0] != self._stamp():
                with self.store.lock():
                    stamp, listed = self._stamp(), listed_traces(self.store)
                    changed = Arrivals(self.store, "changed").read()
                ready = (row for row in listed if not row.get("waiting"))
                texts = self._texts({row["id"]: digest([row, changed.get(row["id"])]) for row in ready})
                self._held = stamp, Matrix(list(texts), list(texts.values()), self.of(list(texts.values())))
            return self._held[1]

    def _texts(self, revisions: dict[str, str]) -> dict[str, str]:
        """Each trace's text. A trace is put together again only if its revision is new."""
        keys = {digest(trace): trace for trace in revisions}  # An id need not be valid UTF-8.
        with self._database() as database:
            texts, stale = {}, []
            for key, revision, text in database.execute("SELECT * FROM traces"):
                if key in keys and revisions[keys[key]] == revision:
                    texts[keys[key]] = text
                else:
                    stale.append([key])
            unread = [trace for trace in revisions if trace not in texts]
            new = {trace.id: _text_of(trace) for trace in trace_examples(self.store, unread)}
            database.executemany("DELETE FROM traces WHERE id = ?", stale)
            rows = ((digest(trace), revisions[trace], text) for trace, text in new.items())
            database.executemany("INSERT OR REPLACE INTO traces VALUES (?, ?, ?)", rows)
        texts |= new
        return {trace: texts[trace] for trace in revisions if trace in texts}

    def _stamp(self) -> object:
        """A value that changes when the traces do, through us or through git, and is cheap to read."""
        folder = self.store.path
        paths = (Arrivals(self.store, "changed").path, folder / "collections", folder / SQLITE_FILE)
        return [(one.st_ino, one.st_mtime_ns, one.st_size) for one in (p.stat() for p in paths if p.exists())]

    @contextlib.contextmanager
    def _database(self) -> Iterator[sqlite3.Connection]:
        path = self.store.scratch("search") / self._file
        try:
            with self._lock, contextlib.closing(sqlite3.connect(path, timeout=60)) as database, database:
                database.executescript(_TABLES)
                yield database
        except sqlite3.Error as error:
            raise PotatoEvalError(
                f"The cache {path} cannot be used: {error}. It is safe to delete."
            ) from None


@dataclass(frozen=True, kw_only=True)
class Search:
    """What to look for. Without `top_k`, a slice gives all its members and other searches give TOP_K."""

    query: str | None = None
    anchor_id: str | None = None
    slice: str | None = None
    top_k: int | None = None
    threshold: float | None = None

    def __post_init__(self) -> None:
        if sum(map(bool, ((self.query or "").strip(), self.anchor_id, self.slice))) != 1:
            raise PotatoEvalError("Give exactly one of a query, an anchor trace's id and a slice.")
        if self.top_k is not None and self.top_k < 1:
            raise PotatoEvalError("top_k must be at least 1.")
        _check_cosine("threshold", self.threshold)


def find(vectors: Vectors, search: Search) -> list[Json]:
    """The `id`, `score` and `text` of the nearest traces, best first. The anchor itself is left out."""
    import numpy as np

    matrix = vectors.matrix()
    text, threshold = _resolve(vectors.store, matrix, search)
    if not matrix.ids:
        return []
    scores = matrix.rows @ vectors.of([text, matrix.texts[0]])[0]  # The second text checks the length.
    lowest = -2 if threshold is None else threshold - _ROUNDING
    limit = search.top_k or (len(scores) if search.slice else TOP_K)
    if limit + 1 < len(scores):  # One more than the limit, as the anchor may be among them.
        lowest = max(lowest, np.partition(scores, -limit - 1)[-limit - 1])
    rows = np.flatnonzero(scores >= lowest)
    return [
        {"id": matrix.ids[row], "score": round(float(scores[row]), 4), "text": matrix.texts[row]}
        for row in rows[np.argsort(-scores[rows], kind="stable")][: limit + 1]
        if matrix.ids[row] != search.anchor_id
    ][:limit]


def slices(store: Store) -> list[Json]:
    return store.collections.read(_SLICES)


def save_slice(vectors: Vectors, name: str, search: Search) -> Json:
    """Save or replace a slice. It keeps its anchor's text, so it outlives the anchor."""
    check_name(name, "a slice's name")
    text, threshold = _resolve(vectors.store, vectors.matrix(), search)
    if threshold is None:
        raise PotatoEvalError("A slice needs a threshold, which decides whether a new trace joins it.")
    saved = {"name": name, "text": text, "threshold": threshold, "created_at": now()}
    with vectors.store.collections.edit(_SLICES) as rows:
        rows[:] = [*(row for row in rows if row["name"] != name), saved]
    return saved


def delete_slice(store: Store, name: str) -> None:
    with store.collections.edit(_SLICES) as rows:
        rows.remove(_slice(rows, name))


def send_to_dataset(
    vectors: Vectors, dataset: str, search: Search, duplicate_at: float = DUPLICATE_AT
) -> tuple[Curated, list[str]]:
    """Add what a search finds, with no references. Also return the ids left out as near-duplicates."""
    check_name(dataset, "a dataset's name")
    _check_cosine("duplicate_at", duplicate_at)
    store, ids = vectors.store, [hit["id"] for hit in find(vectors, search)]
    if not ids:
        raise PotatoEvalError("The search found no trace, so nothing was written.")
    present, traces = examples_by_id(store, dataset), trace_examples(store, ids)
    new = [trace for trace in traces if trace.id not in present]
    repeats = _near_duplicates(vectors, list(present.values()), new, duplicate_at)
    kept = [trace for trace in traces if trace.id not in repeats]
    return put_examples(store, dataset, kept, f"search: {plural(len(kept), 'trace')}"), sorted(repeats)


def _near_duplicates(
    vectors: Vectors, present: Sequence[Example], new: Sequence[Example], duplicate_at: float
) -> set[str]:
    """The new examples whose task is too like that of a present one, or of a new one that is kept."""
    rows = vectors.of([printable(_task_of(one)[-_MAX_TASK_CHARS:]) for one in (*present, *new)]).copy()
    kept, repeats = len(present), set()
    for index, example in enumerate(new, len(present)):
        if kept and (rows[:kept] @ rows[index]).max() >= duplicate_at - _ROUNDING:
            repeats.add(example.id)
        else:
            rows[kept] = rows[index]
            kept += 1
    return repeats


def _resolve(store: Store, matrix: Matrix, search: Search) -> tuple[str, float | None]:
    """The text to compare traces with, and the threshold."""
    if search.slice:
        saved = _slice(slices(store), search.slice)
        return saved["text"], saved["threshold"] if search.threshold is None else search.threshold
    if not search.anchor_id:
        return printable(str(search.query).strip()), search.threshold
    try:
        return matrix.texts[matrix.ids.index(search.anchor_id)], search.threshold
    except ValueError:
        raise NotFoundError(f"There is no ingested trace {search.anchor_id!r}.") from None


def _slice(rows: list[Json], name: str) -> Json:
    by_name = {row["name"]: row for row in rows}
    if name not in by_name:
        raise NotFoundError(f"There is no slice {name!r}.{did_you_mean(name, by_name)}")
    return by_name[name]


def _check_cosine(name: str, value: Any) -> None:
    if value is not None and not (type(value) in (int, float) and -1 <= value <= 1):
        raise PotatoEvalError(f"{name} must be a number from -1 to 1.")
