"""Prompt files, which are read exactly, and proposed changes to them. Only `approve` writes one."""

from __future__ import annotations

import contextlib
import dataclasses
import difflib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pytest_potato_eval.errors import ConflictError, NotFoundError, PotatoEvalError, did_you_mean
from pytest_potato_eval.files.atomic import utf8, write_atomic
from pytest_potato_eval.files.decoding import read_bytes
from pytest_potato_eval.jsonvalues import digest
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.records import now
from pytest_potato_eval.store import Store
from pytest_potato_eval.store.collections import TypedCollection
from pytest_potato_eval.store.documents import one_of, typed

MAX_PROMPT_BYTES = 1 << 20
_BYTE_ORDER_MARK = "\ufeff"

PENDING, APPROVED, REJECTED = STATUSES = ("pending", "approved", "rejected")

_PLACEHOLDER = re.compile(r"\{\{\s*[^\W\d][\w.]*\s*\}\}|\$?\{[^\W\d][\w.]*\}")
# A model reads these and a reviewer cannot see them: zero-width characters, and Unicode's tags.
_INVISIBLE = re.compile("[\u200b\u2060-\u2064\ufeff\U000e0000-\U000e01ef]")


@dataclass(frozen=True)
class PromptFile:
    name: str
    """Its real path from the project's folder, with forward slashes."""
    text: str
    """With any byte-order mark, and its own line ends."""

    @classmethod
    def open(cls, project: Project, path: Path) -> PromptFile:
        name = _name_inside(project, path)
        data = read_bytes(path)
        if len(data) > MAX_PROMPT_BYTES:
            raise PotatoEvalError(f"{name} is larger than 1 MiB, which is the limit for a prompt.")
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            text = "\0"
        if "\0" in text:
            raise PotatoEvalError(f"{name} is not UTF-8 text. Save it as UTF-8.")
        return cls(name, text)

    def styled(self, text: str) -> str:
        """Give the text this file's byte-order mark and line endings, so a diff shows only real changes."""
        old = plain(self.text)
        text = plain(text).rstrip("\n") + old[len(old.rstrip("\n")) :]
        if 2 * self.text.count("\r\n") > self.text.count("\n"):
            text = text.replace("\n", "\r\n")
        return _BYTE_ORDER_MARK * self.text.startswith(_BYTE_ORDER_MARK) + text


def plain(text: str) -> str:
    """The text without a byte-order mark and with Unix line endings."""
    return text.removeprefix(_BYTE_ORDER_MARK).replace("\r\n", "\n")


def configured_prompts(project: Project) -> dict[str, Path]:
    """The `prompt:` of each suite in potato.yaml that has one."""
    suites = project.config.section("suites")
    return {
        name: project.config.root / suite["prompt"] for name, suite in suites.items() if "prompt" in suite
    }


def _name_inside(project: Project, path: Path) -> str:
    root = project.config.root.resolve()
    try:
        real = path.resolve()
    except (OSError, RuntimeError, ValueError) as error:  # A loop of links, or a character no path has.
        raise PotatoEvalError(f"{str(path)!r} cannot be a prompt file: {error}.") from None
    if not real.is_relative_to(root):
        raise PotatoEvalError(f"{path} is outside the project, {root}. A prompt file must be inside it.")
    if not real.is_file():
        raise PotatoEvalError(f"{path} is not a file." if real.exists() else f"{path}: no such file.")
    inside = real.relative_to(root)
    # By identity, since macOS and Windows have several spellings of one path.
    ours = [own for own in (project.config.path, project.store.path) if own.exists()]
    chain = [root / step for step in (inside, *inside.parents[:-1])]
    if any(step.name.casefold() == ".git" or any(map(step.samefile, ours)) for step in chain):
        raise PotatoEvalError(f"{path} cannot be a prompt file: it belongs to git or to potato-eval.")
    return inside.as_posix()


@dataclass(frozen=True, kw_only=True)
class Rewrite:
    """A new prompt, from a model or an optimiser."""

    text: str
    rationale: str
    source: str
    experiment: str = ""
    examples: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class PromptDiff:
    file: str
    before: str
    after: str
    rationale: str
    source: str
    experiment: str = ""
    examples: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    created_at: str
    status: str = PENDING
    decided_at: str = ""
    reason: str = ""
    """Why it was rejected."""

    @property
    def id(self) -> str:
        """A hash of the content, so approving an id writes exactly what was shown for it."""
        return digest([self.file, self.before, self.after, self.created_at])[:12]

    def diff(self) -> list[str]:
        """The lines of a unified diff, without their ends."""
        # Not splitlines: it would swallow controls that a reader must see.
        before, after = (plain(text).removesuffix("\n").split("\n") for text in (self.before, self.after))
        lines = difflib.unified_diff(before, after, f"a/{self.file}", f"b/{self.file}", lineterm="")
        return [_INVISIBLE.sub(lambda match: ascii(match[0])[1:-1], line) for line in lines]

    def to_json(self) -> dict[str, Any]:
        return {"id": self.id, **dataclasses.asdict(self), "diff": "\n".join(self.diff())}


def _load(row: dict[str, Any]) -> PromptDiff:
    fields: dict[str, Any] = {
        key: tuple(typed(text, str) for text in value)
        if key in ("examples", "warnings")
        else typed(value, str)
        for key, value in row.items()
    }
    proposal = PromptDiff(**fields)
    one_of(proposal.status, STATUSES)
    return proposal


_PROPOSALS = TypedCollection("prompt-proposals", _load, dataclasses.asdict)


def list_proposals(store: Store) -> list[PromptDiff]:
    """Newest first."""
    return _PROPOSALS.read(store.collections)[::-1]


def find_proposal(store: Store, proposal_id: str) -> PromptDiff:
    stored = _PROPOSALS.read(store.collections)
    return stored[_index_of(stored, proposal_id)]


def lost_placeholders(before: str, after: str) -> list[str]:
    """The template fields, such as {question} or {{ name }}, that are in `before` but not in `after`."""
    kept = {"".join(found.split()) for found in _PLACEHOLDER.findall(after)}
    return sorted({found for found in _PLACEHOLDER.findall(before) if "".join(found.split()) not in kept})


def propose(store: Store, file: PromptFile, rewrite: Rewrite) -> PromptDiff:
    """Store the rewrite as pending, unless the same change is pending already."""
    after = file.styled(utf8(rewrite.text).decode())
    if not plain(after).strip() or "\0" in after or len(utf8(after)) > MAX_PROMPT_BYTES:
        raise PotatoEvalError(
            f"The prompt from {rewrite.source} must be text, and neither empty nor over 1 MiB."
        )
    if plain(after) == plain(file.text):
        raise PotatoEvalError(f"The proposed prompt is the one that {file.name} already holds.")
    warnings = rewrite.warnings
    if lost := lost_placeholders(file.text, after):
        warnings += (f"The new prompt no longer has {', '.join(lost)}.",)
    proposal = PromptDiff(
        file=file.name,
        before=file.text,
        after=after,
        rationale=rewrite.rationale,
        source=rewrite.source,
        experiment=rewrite.experiment,
        examples=rewrite.examples,
        warnings=warnings,
        created_at=now(),
    )
    with _PROPOSALS.edit(store.collections) as stored:
        for old in stored:
            if (old.status, old.file, old.before, old.after) == (PENDING, file.name, file.text, after):
                return old
        stored.append(proposal)
    return proposal


def obstacle(project: Project, proposal: PromptDiff) -> str:
    """Why the proposal cannot be applied now, or "". The path is rechecked, since the store is untrusted."""
    try:
        file = PromptFile.open(project, project.config.root / proposal.file)
    except PotatoEvalError as error:
        return str(error)
    if file.name != proposal.file:
        return f"{proposal.file} now leads to another file, {file.name}."
    if file.text != proposal.before:
        return f"{proposal.file} has changed since this was proposed. Propose again."
    return ""


def approve(project: Project, proposal_id: str) -> PromptDiff:
    """Write the file and record that, or do neither."""
    with project.store.lock(), contextlib.ExitStack() as undo:
        with _PROPOSALS.edit(project.store.collections) as stored:
            proposal = _decide(stored, proposal_id, APPROVED)
            if problem := obstacle(project, proposal):
                raise ConflictError(f"Nothing was written: {problem}")
            path = project.config.root / proposal.file
            write_atomic(path, proposal.after)
            undo.callback(write_atomic, path, proposal.before)
        undo.pop_all()
    return proposal


def reject(store: Store, proposal_id: str, reason: str = "") -> PromptDiff:
    with _PROPOSALS.edit(store.collections) as stored:
        return _decide(stored, proposal_id, REJECTED, reason.strip())


def _decide(stored: list[PromptDiff], proposal_id: str, status: str, reason: str = "") -> PromptDiff:
    place = _index_of(stored, proposal_id)
    if stored[place].status != PENDING:
        raise ConflictError(f"The proposal {proposal_id} was already {stored[place].status}.")
    stored[place] = dataclasses.replace(stored[place], status=status, decided_at=now(), reason=reason)
    return stored[place]


def _index_of(stored: list[PromptDiff], proposal_id: str) -> int:
    places = {proposal.id: place for place, proposal in enumerate(stored)}
    if proposal_id not in places:
        raise NotFoundError(f"There is no proposal {proposal_id!r}.{did_you_mean(proposal_id, places)}")
    return places[proposal_id]
