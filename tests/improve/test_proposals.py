import json

import pytest

from pytest_potato_eval.errors import ConflictError, PotatoEvalError
from pytest_potato_eval.improve.prompts import proposals
from pytest_potato_eval.store.file_backend import FileBackend
from tests.improve.shop import PROMPT

API = "/datasets/api/proposals"
BETTER = PROMPT + "Be right.\n"


@pytest.fixture
def propose(shop, command):
    def run(text=BETTER, *args, name="result.txt"):
        result = shop.workspace.write(name, text if isinstance(text, str) else json.dumps(text))
        return json.loads(command("prompt", "propose", "--from", result, "--json", *args).stdout)

    return run


def statuses(shop):
    return [proposal.status for proposal in proposals.list_proposals(shop.store)]


@pytest.mark.parametrize("storage", ["file", "sqlite"])
def test_only_approval_writes_the_file_and_only_once(shop, propose, command, make_client, storage):
    shop.configure(datasets={"storage": storage})
    proposal, client = propose(BETTER, "--rationale", "It was wrong."), make_client()
    assert propose()["id"] == proposal["id"]
    for shown in (command("prompt", "show", "latest").stdout, client.get(f"/prompts/{proposal['id']}").text):
        assert "Be right." in shown
        assert "It was wrong." in shown
    assert make_client(read_only=True).post(f"{API}/{proposal['id']}/approve").status_code == 403
    assert (shop.prompt.read_text(), statuses(shop)) == (PROMPT, ["pending"])
    assert client.post(f"{API}/{proposal['id']}/approve").json["status"] == "approved"
    assert shop.prompt.read_text() == BETTER
    shop.prompt.write_text(PROMPT)
    assert client.post(f"{API}/{proposal['id']}/approve").status_code == 409
    assert shop.prompt.read_text() == PROMPT


def test_a_rejection_is_recorded_and_final(shop, propose, command, client):
    proposal = propose()
    command("prompt", "reject", proposal["id"], "--reason", "Too vague.")
    (stored,) = client.get(API).json
    assert (stored["status"], stored["reason"], bool(stored["decided_at"])) == (
        "rejected",
        "Too vague.",
        True,
    )
    with pytest.raises(ConflictError, match="already rejected"):
        command("prompt", "approve", "latest")
    assert shop.prompt.read_text() == PROMPT


def test_a_file_that_has_changed_is_left_alone(shop, propose, command, client):
    proposal = propose()
    shop.prompt.write_text(PROMPT + " ")
    with pytest.raises(ConflictError, match="has changed since"):
        command("prompt", "approve", proposal["id"])
    assert "has changed since" in client.get(f"/prompts/{proposal['id']}").text
    assert (shop.prompt.read_text(), statuses(shop)) == (PROMPT + " ", ["pending"])


def test_an_approval_that_cannot_be_recorded_is_undone(shop, propose, command, monkeypatch):
    def full_disk(*args):
        raise OSError("No space left")

    propose()
    monkeypatch.setattr(FileBackend, "write", full_disk)
    with pytest.raises(OSError, match="No space"):
        command("prompt", "approve", "latest")
    assert (shop.prompt.read_text(), statuses(shop)) == (PROMPT, ["pending"])


def test_the_file_keeps_its_mark_line_ends_and_mode(shop, propose, command):
    shop.prompt.write_bytes(b"\xef\xbb\xbfOne\r\nTwo\r\n")
    shop.prompt.chmod(0o640)
    assert propose("One\nThree")["diff"].splitlines()[3:] == [" One", "-Two", "+Three"]
    command("prompt", "approve", "latest")
    assert shop.prompt.read_bytes() == b"\xef\xbb\xbfOne\r\nThree\r\n"
    assert shop.prompt.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize(
    "place", ["outside", "absolute", "link", ".git/config", "potato.yaml", "eval_store/x"]
)
def test_a_proposal_from_someone_elses_store_cannot_leave_the_prompts(
    shop, propose, command, tmp_path_factory, place
):
    propose()
    outside = tmp_path_factory.mktemp("outside") / "notes.md"
    outside.write_text(PROMPT)
    (shop.path / "link").symlink_to(outside)
    for name in (".git/config", "eval_store/x"):
        shop.workspace.write(name, PROMPT)
    file = {"outside": f"../{outside.parent.name}/notes.md", "absolute": str(outside)}.get(place, place)
    before = (shop.path / file).read_text()
    with pytest.raises(PotatoEvalError, match=r"outside the project|cannot be a prompt file"):
        propose(BETTER, "--file", file)
    with shop.store.collections.edit("prompt-proposals") as rows:
        rows[0].update(file=file, before=before)
    with pytest.raises(ConflictError, match=r"outside the project|cannot be a prompt file"):
        command("prompt", "approve", "latest")
    assert (shop.path / file).read_text() == before


def test_what_was_swapped_after_it_was_shown_is_not_approved(shop, propose, client):
    url = f"{API}/{propose()['id']}/approve"
    assert client.post(url, json={"file": "other.md"}).status_code == 400
    other = shop.prompt.rename(shop.path / "other.md")
    shop.prompt.symlink_to(other)
    assert "leads to another file" in client.post(url).json["error"]
    other.replace(shop.prompt)
    with shop.store.collections.edit("prompt-proposals") as rows:
        rows[0]["after"] = "Something else."
    assert client.post(url).status_code == 404
    assert shop.prompt.read_text() == PROMPT


@pytest.mark.parametrize(
    ("result", "args"),
    [
        ({"system_prompt": BETTER}, ()),
        ({"router": "Route.", "writer": BETTER}, ("--component", "writer")),
        ({"candidates": [{"p": PROMPT}, {"p": BETTER}], "val_aggregate_scores": [0, 1], "best_idx": 1}, ()),
        ({"signature": {"instructions": BETTER}, "demos": [], "metadata": {}}, ()),
        ({"predict": {"signature": {"instructions": BETTER}, "demos": []}, "metadata": {}}, ()),
    ],
)
def test_what_optimisers_save_is_read(propose, result, args):
    assert propose(result, *args, name="result.json")["after"] == BETTER


@pytest.mark.parametrize(
    ("result", "message"),
    [
        ({"a": "One.", "b": "Two."}, "Choose one with --component: a, b"),
        ({"candidates": [], "val_aggregate_scores": [], "best_idx": 3}, "holds no prompt"),
        ([1], "holds no prompt"),
        ("{", "line 1"),
        ({"p": " \n"}, "neither empty"),
        ({"p": PROMPT.strip()}, "already holds"),
    ],
)
def test_a_bad_result_stores_nothing(shop, propose, result, message):
    with pytest.raises(PotatoEvalError, match=message):
        propose(result, name="result.json")
    assert statuses(shop) == []


def test_a_lost_placeholder_is_pointed_out(propose):
    assert propose("Be brief.")["warnings"] == ["The new prompt no longer has {question}."]


def test_the_terminal_shows_what_would_hide_a_change(propose, command):
    propose({"p": PROMPT + "\x1b[2KHidden\rShown\U000e0041"}, name="result.json")
    assert "+\\x1b[2KHidden\\rShown\\U000e0041" in command("prompt", "show", "latest").stdout
