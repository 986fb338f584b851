"""Saved runs: each one's document (summary.json) and results, and the tags that make one a baseline."""

from __future__ import annotations

import builtins
import dataclasses
import json
from collections.abc import Iterable, Iterator
from typing import Any

from pytest_potato_eval.errors import (
    ConflictError,
    DamagedStoreError,
    NotFoundError,
    PotatoEvalError,
    did_you_mean,
)
from pytest_potato_eval.jsonvalues import digest, fields_of, refuse_unknown
from pytest_potato_eval.records import ExampleResult, Experiment
from pytest_potato_eval.store import potato
from pytest_potato_eval.store.backend import Source
from pytest_potato_eval.store.documents import dump_document, gc_paused, load_document, report_as_damaged
from pytest_potato_eval.store.location import Location
from pytest_potato_eval.store.names import check_name, check_tag, file_key, is_name
from pytest_potato_eval.store.parts import NOT_JSON, Seal, SealedPart, decode_lines, encode_line, staged

RESULTS = "results"


class Experiments:
    """The saved runs of a store, available as `Store.experiments`."""

    def __init__(self, location: Location) -> None:
        self._location = location

    def save(self, experiment: Experiment, results: Iterable[ExampleResult | EncodedResult]) -> None:
        """Store a run atomically. Raises ConflictError if its id is taken.

        Args:
            experiment: The run's summary.
            results: One result for each example. They are streamed to disk before the store is locked.
        """
        check_name(experiment.id, "an experiment's id")
        backend = self._location.backend
        where = backend.where("experiments", experiment.id, RESULTS)
        with (
            staged(_result_lines(results), self._location.local, where) as (file, seal),
            self._location.local.lock(),
        ):
            if backend.read("experiments", experiment.id) is not None:
                raise ConflictError(f"The experiment {experiment.id} already exists.")
            backend.write("experiments", experiment.id, summary_bytes(experiment, seal), (RESULTS, file))

    def get(self, experiment_id: str) -> Experiment:
        """Return a run's summary, without its results.

        Args:
            experiment_id: The run's id.
        """
        return self._summary(experiment_id).experiment

    def list(self, suite: str | None = None) -> builtins.list[Experiment]:
        """Return the summaries of saved runs, newest first.

        Args:
            suite: Only this suite's runs. By default, those of every suite.
        """
        backend = self._location.backend
        summaries = (Summary.find(backend, name) for name in backend.names("experiments"))
        found = [s.experiment for s in summaries if s and suite in (None, s.experiment.suite)]
        return sorted(found, key=lambda experiment: (experiment.created_at, experiment.id), reverse=True)

    def results(self, experiment_id: str) -> Iterator[ExampleResult]:
        """Iterate over a run's results, one for each example. Their checksum is verified first.

        Args:
            experiment_id: The run's id.
        """
        return self._summary(experiment_id).results()

    def tag(self, experiment_id: str, tag: str) -> None:
        """Tag a complete run, moving the tag from any other run of the same suite.

        Args:
            experiment_id: The run's id.
            tag: The tag, such as "main".
        """
        check_tag(tag)
        experiment = self.get(experiment_id)
        if not experiment.complete:
            raise ConflictError(f"The experiment {experiment_id} is incomplete, so it cannot be tagged.")
        if experiment.shard:
            raise ConflictError(f"The experiment {experiment_id} is a shard. Merge the shards, and tag that.")
        with self._location.local.lock():
            self.results(experiment_id)  # Verify the results before they become a baseline.
            self._move_tag(experiment.suite, tag, experiment_id)

    def untag(self, suite: str, tag: str) -> None:
        """Remove a tag. The run itself stays.

        Args:
            suite: The suite's name.
            tag: The tag to remove.
        """
        if tag not in (tags := self._suite_tags(suite)):
            raise NotFoundError(f"The suite {suite!r} has no tag {tag!r}.{did_you_mean(tag, tags)}")
        with self._location.local.lock():
            self._move_tag(suite, tag, None)

    def tagged(self, suite: str, tag: str) -> Experiment | None:
        """Return the run that has a tag, or None if there is no such tag.

        A tag that points at a missing run raises DamagedStoreError.

        Args:
            suite: The suite's name.
            tag: The tag to look up.
        """
        if (experiment_id := self._suite_tags(suite).get(tag)) is None:
            self.tags()  # Raises if any tags file is damaged, since that file might hold the tag.
            return None
        summary = Summary.find(self._location.backend, experiment_id)
        if summary and summary.experiment.suite == suite:
            return summary.experiment
        if self._suite_tags(suite).get(tag) != experiment_id:  # Another process just moved the tag.
            return self.tagged(suite, tag)
        problem = "belongs to another suite" if summary else "is missing (was its folder committed?)"
        raise DamagedStoreError(
            f"{self._location.backend.where('tags', file_key(suite))}: the tag {tag!r} names the experiment "
            f"{experiment_id}, which {problem}. Restore it, or tag another experiment."
        )

    def tags(self) -> dict[str, builtins.list[str]]:
        """Each tagged experiment's tags, by its id."""
        found: dict[str, builtins.list[str]] = {}
        for key in self._location.backend.names("tags"):
            for tag, experiment_id in sorted(read_tags(self._location.backend, key).items()):
                found.setdefault(experiment_id, []).append(tag)
        return found

    def delete(self, experiment_id: str) -> None:
        """Delete a run, even a damaged one. Raises ConflictError if it is tagged.

        Args:
            experiment_id: The run's id.
        """
        try:
            self._summary(experiment_id)
        except DamagedStoreError:
            if experiment_id not in self._location.backend.names("experiments"):
                raise
        with self._location.local.lock():
            if tags := self.tags().get(experiment_id):
                raise ConflictError(
                    f"The experiment {experiment_id} is tagged {', '.join(tags)}. Untag it first."
                )
            self._location.backend.delete("experiments", experiment_id)

    def _summary(self, experiment_id: str) -> Summary:
        if summary := Summary.find(self._location.backend, experiment_id):
            return summary
        near = did_you_mean(str(experiment_id), self._location.backend.names("experiments"))
        raise NotFoundError(
            f"There is no experiment {experiment_id!r}.{near} To see them all: potato-eval experiment list"
        )

    def _suite_tags(self, suite: str) -> dict[str, str]:
        return read_tags(self._location.backend, file_key(suite))

    def _move_tag(self, suite: str, tag: str, experiment_id: str | None) -> None:
        """Point the tag at an experiment, or remove it if `experiment_id` is None.

        The steps are ordered so that a crash never leaves a tag on an experiment that git ignores.
        """
        backend = self._location.backend
        stored = read_tags_document(backend, file_key(suite))
        tags = stored.get("tags", {})
        previous = tags.pop(tag, None)
        if experiment_id:
            tags[tag] = experiment_id
            backend.share(experiment_id, True)
        if tags:
            document = dump_document({**stored, "suite": suite, "tags": dict(sorted(tags.items()))})
            backend.write("tags", file_key(suite), document)
        elif previous:
            backend.delete("tags", file_key(suite))
        if previous and previous not in tags.values():
            backend.share(previous, False)


def read_tags(source: Source, key: str) -> dict[str, str]:
    """One suite's experiment ids, by tag."""
    return dict(read_tags_document(source, key).get("tags", {}))


def read_tags_document(source: Source, key: str) -> dict[str, Any]:
    """A suite's checked tags file, or {} if it has none. Keys that this release does not know are kept."""
    if (data := source.read("tags", key)) is None:
        return {}
    where = source.where("tags", key)
    document = load_document(data, where)
    with report_as_damaged(where):
        if (expected := file_key(document["suite"])) != key:
            raise ValueError(f"the tags of the suite {document['suite']!r} belong under the name {expected}")
        tags: dict[str, str] = document["tags"]
        for experiment_id in tags.values():
            if not is_name(experiment_id):
                raise ValueError(f"{experiment_id!r} is not an experiment's id")
    return document


@dataclasses.dataclass(frozen=True)
class Summary:
    source: Source
    experiment: Experiment
    document: dict[str, Any]

    @classmethod
    def find(cls, source: Source, experiment_id: str) -> Summary | None:
        if not is_name(experiment_id) or (data := source.read("experiments", experiment_id)) is None:
            return None
        where = source.where("experiments", experiment_id)
        document = load_document(data, where)
        with report_as_damaged(where):
            if potato.wrote(document):
                experiment = potato.experiment(document)
            elif document["digest"] == digest([document["experiment"], document[RESULTS]]):
                refuse_unknown(document, {"format", "experiment", RESULTS, "digest"})
                refuse_unknown(document[RESULTS], fields_of(Seal))
                experiment = Experiment.from_json(document["experiment"])
            else:
                raise ValueError("it was changed after it was saved (its checksum differs)")
            if experiment.id != experiment_id:
                raise ValueError(f"it holds the experiment {experiment.id!r}")
        return cls(source, experiment, document)

    def results(self) -> Iterator[ExampleResult]:
        """Iterate over the results. The checksum is verified first, because a caller may stop early."""
        if potato.wrote(self.document):
            return iter(potato.results(self.source, self.document))
        part = SealedPart(
            self.source, "experiments", self.experiment.id, RESULTS, Seal(**self.document[RESULTS])
        )
        part.verify()
        return _parse(part)


def _parse(part: SealedPart) -> Iterator[ExampleResult]:
    where = part.where
    for chunk in part.chunks():
        with report_as_damaged(where), gc_paused():
            results = list(map(ExampleResult.from_json, decode_lines(chunk)))
        yield from results


def summary_bytes(experiment: Experiment, seal: Seal) -> bytes:
    try:  # Through JSON first: the digest must be that of what will be read back.
        fields = json.loads(encode_line(experiment.to_json()))
    except NOT_JSON as error:
        raise PotatoEvalError(f"The experiment {experiment.id} cannot be stored: {error}.") from None
    sealed = dataclasses.asdict(seal)
    return dump_document({"experiment": fields, RESULTS: sealed, "digest": digest([fields, sealed])})


class EncodedResult(str):
    """A result that is already one line of JSON, as a run's journal holds it."""

    __slots__ = ()


def _result_lines(results: Iterable[ExampleResult | EncodedResult]) -> Iterator[str]:
    for result in results:
        if isinstance(result, EncodedResult):
            if "NaN" not in result and "Infinity" not in result:
                yield result
                continue
            result = ExampleResult.from_json(json.loads(result))
        try:
            line = encode_line(result.to_json())
        except NOT_JSON as error:
            raise PotatoEvalError(f"The result of {result.example.id!r} cannot be stored: {error}.") from None
        yield line
