"""An experiment's document (summary.json), and reading the results that belong to it."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Iterable, Iterator
from typing import Any

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.jsonvalues import digest, fields_of, refuse_unknown
from pytest_potato_eval.records import ExampleResult, Experiment
from pytest_potato_eval.store import potato
from pytest_potato_eval.store.backend import Source
from pytest_potato_eval.store.documents import dump_document, gc_paused, load_document, report_as_damaged
from pytest_potato_eval.store.names import is_name
from pytest_potato_eval.store.parts import NOT_JSON, Seal, SealedPart, decode_lines, encode_line

RESULTS = "results"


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


def result_lines(results: Iterable[ExampleResult | EncodedResult]) -> Iterator[str]:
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
