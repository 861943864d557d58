"""A program written against any release keeps working, and keeps its numbers."""

import numpy as np
import pytest

from tests.release.freeze import read
from tests.release.program import CASES, run
from tests.release.surface import surface

NUMBERS = read("numbers.json")


def positional(arguments):
    return [argument for argument in arguments if argument[1] != "KEYWORD_ONLY"]


def test_names_arguments_and_defaults_are_the_pinned_ones():
    now = surface()
    pinned = read("surface.json")
    assert now.keys() == pinned.keys(), "Pin a new public name with tests.release.freeze."
    for name, arguments in pinned.items():
        if arguments is None:
            assert now[name] is None, name
        else:
            # An argument that was required may since have gained a default.
            required = [argument[0] for argument in arguments if argument[2] is None]
            ours = [[a, kind, None if a in required else default] for a, kind, default in now[name]]
            assert positional(ours) == positional(arguments), name
            assert sorted(ours, key=str) == sorted(arguments, key=str), name


def test_every_case_is_pinned():
    assert CASES.keys() == NUMBERS.keys()


@pytest.mark.parametrize("name", NUMBERS)
def test_numbers(name):
    np.testing.assert_allclose(run(name), NUMBERS[name], rtol=1e-6, atol=1e-9, equal_nan=False)
