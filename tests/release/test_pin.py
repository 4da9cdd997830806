"""Everything that a release offered is still there. Additions are allowed, and nothing else."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from tests.release import designs
from tests.release.offer import offer

RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("[0-9]*.json"))}


def check_parameters(name, then, now):
    positional = [parameter for parameter in then if parameter[1].startswith("POSITIONAL")]
    assert now[: len(positional)] == positional, name
    assert all(parameter in now for parameter in then), name
    for _, kind, default in (parameter for parameter in now if parameter not in then):
        assert kind == "KEYWORD_ONLY" and default is not None, name


def check_table(name, then, now):
    assert list(now)[: len(then)] == list(then), name
    for column, values in then.items():
        if all(isinstance(value, float) for value in values):
            assert_allclose(now[column], values, rtol=1e-7, atol=1e-11, err_msg=f"{name}: {column}")
        else:
            assert now[column] == values, (name, column)


@pytest.fixture(scope="module")
def now():
    return offer()


def test_every_design_gives_the_numbers_of_its_pin():
    now = designs.tables()
    for name, table in json.loads((Path(__file__).parent / "designs.json").read_text()).items():
        check_table(name, table, now[name])


@pytest.mark.parametrize("version", RELEASES)
def test_the_release_is_still_on_offer(version, now):
    then = RELEASES[version]
    for name, parameters in then["names"].items():
        assert name in now["names"]
        if parameters is not None:
            check_parameters(name, parameters, now["names"][name])
    for name, items in then["lists"].items():
        assert set(items) <= set(now["lists"][name]), name
    assert now["exit codes"] == then["exit codes"]
    for name, table in then["tables"].items():
        check_table(name, table, now["tables"][name])


@pytest.mark.parametrize(
    "now",
    [
        [],
        [["a", "POSITIONAL_OR_KEYWORD", "2"]],
        [["a", "KEYWORD_ONLY", "1"]],
        [["a", "POSITIONAL_OR_KEYWORD", "1"], ["b", "KEYWORD_ONLY", None]],
    ],
    ids=["removed", "new default", "no longer positional", "new and required"],
)
def test_the_pin_notices_a_changed_signature(now):
    with pytest.raises(AssertionError):
        check_parameters("f", [["a", "POSITIONAL_OR_KEYWORD", "1"]], now)


@pytest.mark.parametrize("now", [{"b": [1.0], "a": [1.0]}, {"a": [1.000001]}], ids=["moved", "changed"])
def test_the_pin_notices_a_changed_table(now):
    with pytest.raises(AssertionError):
        check_table("t", {"a": [1.0]}, now)
