import pytest

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.files.yaml import parse_yaml

BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}, *a{n - 1}]\n" for n in range(1, 30))


@pytest.mark.parametrize(
    "text", ["yes", "no", "on", "off", "007", "2024-01-02", "12:30", "1_000", ".nan", "12e567"]
)
def test_lookalikes_stay_text(text):
    assert parse_yaml(f"{text}: {text}", "f") == {text: text}


def test_json_types_keep_their_meaning():
    parsed = parse_yaml("[true, False, null, ~, -3, 1e-3, .5, '1', !!str 2, {1: }]", "f")
    assert repr(parsed) == repr([True, False, None, None, -3, 0.001, 0.5, "1", "2", {"1": None}])
    assert parse_yaml("# nothing", "f") is None


def test_aliases_are_copies_and_merges_may_be_overridden():
    parsed = parse_yaml("a: &a {x: [1], y: 2}\nb: {<<: *a, y: 3}", "f")
    assert parsed["b"] == {"x": [1], "y": 3}
    assert parsed["b"]["x"] is not parsed["a"]["x"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 2\na: 3", "line 3: duplicate key 'a'"),
        ("a: 1\nb: [1, 2\n", "line 3: not valid YAML"),
        ("a: !!python/name:os.getcwd ''", "line 1: the tag !!python/name"),
        ("a: &a [*a]", "line 1: an alias refers to itself"),
        ("a: 1\nb: {{name}}", "line 2: a key must be text"),
        ("a: 1\nb: \x07", "line 2: YAML cannot hold a control"),
        ("a: 1\n---\nb: 2", "line 2: not valid YAML"),
        pytest.param("[" * 100_000, "line 1: .*nest", id="deep"),
        pytest.param(BOMB, r"line \d+: aliases expand", id="bomb"),
    ],
)
def test_bad_yaml_names_the_file_and_line(text, message):
    with pytest.raises(PotatoEvalError, match=f"potato.yaml, {message}"):
        parse_yaml(text, "potato.yaml")
