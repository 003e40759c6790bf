"""Programs and files of release 0.1.0 keep working. Only public names are used here."""

import pickle
import tomllib
from pathlib import Path

import numpy as np
import pytest
import release
from problems import distance, ignore_coverage, rough
from release import DEFAULTS, RECORD, SPACES, recorded

import lod_fenicsx as lod

pytestmark = ignore_coverage
ANSWERS = recorded("answers")
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# These defaults may be spelled in any way. What they do is tested.
BY_BEHAVIOUR = {
    (f"lod_fenicsx:{name}", parameter)
    for name in ("LinearProblem", "MultiscaleSpace")
    for parameter in ("interpolation", "layers", "tolerance")
}


def assert_close(values, expected):
    np.testing.assert_allclose(values, expected, rtol=0, atol=1e-8 * np.abs(expected).max())


def assert_released_answers(space, case, name):
    found, expected = release.answers(space, case), ANSWERS[name]
    assert found["dim"] == expected["dim"] and found["nodes"] == expected["nodes"]
    assert_close(found["plain"], expected["plain"])
    assert_close(found["corrected"], expected["corrected"])


@pytest.mark.parametrize("name", SPACES)
def test_a_saved_space_gives_the_released_answers_and_can_be_updated(name):
    saved = SPACES[name]
    case = saved.case(shuffle=1)
    space = lod.MultiscaleSpace.load(RECORD / f"{name}.lod", case.a, coarse_mesh=case.coarse, bcs=case.bcs)
    assert_released_answers(space, case, name)

    before = space.solve(case.L)
    case.A.interpolate(lambda x: rough()(x) / (1 + (x[0] > 0.85)))
    space.update()
    rebuilt = case.space(**saved.options)
    assert space.dim == rebuilt.dim and distance(space.solve(case.L), before) > 1e-4
    for corrected in (False, True):
        solutions = [each.solve(case.L, rhs_correction=corrected) for each in (space, rebuilt)]
        assert distance(*solutions) < 1e-8


def test_with_a_coarse_mesh_the_default_operator_and_layers_are_the_released_ones():
    case = DEFAULTS.case()
    assert_released_answers(case.space(), case, "defaults")
    expected = ANSWERS["defaults"]["corrected"]
    assert_close(release.samples(case.solve()), expected)
    for other in ({"layers": 2}, {"layers": 4}, {"layers": None}, {"interpolation": "geometric"}):
        with pytest.raises(AssertionError):
            assert_close(release.samples(case.solve(**other)), expected)


def test_a_pickled_query_opens_and_equals_a_new_one():
    case = DEFAULTS.case()
    for query in (pickle.loads((RECORD / "query.pickle").read_bytes()), release.query(case.space(), case)):
        assert isinstance(query, lod.Query)
        assert_close(query([2, -3]), ANSWERS["query"])


def broken_calls(name, released, present):
    """What would stop a call that was written for the released parameters."""
    places = {parameter[0]: place for place, parameter in enumerate(present)}
    for place, (parameter, kind, *default) in enumerate(released):
        if kind.startswith("VAR_"):
            if kind not in (each[1] for each in present):
                yield f"{name} has lost *{parameter}"
        elif parameter not in places:
            yield f"{name} has lost {parameter}"
        else:
            _, new_kind, *new_default = present[places[parameter]]
            if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
                yield f"{name}: {parameter} has become {new_kind}"
            if kind in POSITIONAL and places[parameter] != place:
                yield f"{name}: {parameter} has moved"
            if default and new_default != default and not (new_default and (name, parameter) in BY_BEHAVIOUR):
                yield f"{name}: the default of {parameter} is no longer {default[0]}"
    known = {parameter[0] for parameter in released}
    for parameter, kind, *default in present:
        if parameter not in known and not default and not kind.startswith("VAR_"):
            yield f"{name} now requires {parameter}"


def test_every_released_name_takes_its_released_arguments():
    broken = []
    for name, parameters in recorded("names").items():
        thing = release.resolve(name)
        module, _, attribute = name.partition(":")
        assert attribute.split(".")[0] in release.resolve(f"{module}:__all__"), name
        if parameters is not None:
            broken += broken_calls(name, parameters, release.parameters(thing))
    assert not broken


@pytest.mark.parametrize(
    ("function", "is_broken"),
    [
        (lambda a=0, b=1, new=2, *, c=None, other=3: 0, False),
        (lambda a, b=1, c=None: 0, False),
        (lambda a, b=2, *, c: 0, True),
        (lambda a, b, *, c: 0, True),
        (lambda a, new=0, b=1, *, c: 0, True),
        (lambda a, *, b=1, c: 0, True),
        (lambda a, b=1: 0, True),
        (lambda a, b=1, *, c, new: 0, True),
    ],
)
def test_the_comparison_tells_a_break_from_an_extension(function, is_broken):
    released = release.parameters(lambda a, b=1, *, c: 0)
    assert any(broken_calls("f", released, release.parameters(function))) == is_broken


def test_every_released_attribute_is_there(folder):
    objects = release.instances(folder)
    for kind, attributes in recorded("attributes").items():
        if objects[kind] is not None:
            assert set(attributes) <= set(dir(objects[kind])), kind
    initial_error, error, iterations = convergence = objects["Convergence"]
    assert (initial_error, error, iterations) == (
        convergence.initial_error,
        convergence.error,
        convergence.iterations,
    )


def test_the_command_takes_every_released_flag():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    assert release.resolve(project["scripts"]["lod-fenicsx"]) is release.resolve("lod_fenicsx.cli:main")
    present = release.flags()
    wider = {None: ("?", "+", "*"), "+": ("*",)}
    for flag, (count, choices) in recorded("flags").items():
        new_count, new_choices = present[flag]
        assert new_count in (count, *wider.get(count, ())), flag
        assert new_choices is None or (choices and set(choices) <= set(new_choices)), flag
