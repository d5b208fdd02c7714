"""A suggestion mends a slip of the pen, and never offers a word with another meaning."""

import pytest

from geometry.errors import suggestion
from qnm_fem.units import ELECTRONVOLTS, WAVELENGTH_METRES

UNITS = [*ELECTRONVOLTS, *WAVELENGTH_METRES]


@pytest.mark.parametrize(
    ("word", "meant"),
    [
        ("raduis", "radius"),
        ("heigth", "height"),
        ("centre", "center"),
        ("minq", "min_q"),
        ("Radiu", "radius"),
    ],
)
def test_one_slip_is_mended(word, meant):
    known = ["radius", "height", "center", "min_q"]
    assert suggestion(word, known) == f'Did you mean "{meant}"?'


@pytest.mark.parametrize(
    ("word", "known"),
    [
        ("axis", ["radius", "height"]),
        ("scale", ["shape"]),
        ("max_q", ["min_q"]),
        ("silica", ["silicon", "gold"]),
        ("GaN", ["GaP"]),
        ("rod2", ["rod1"]),
        ("y_min", ["z_min"]),
        ("2d", ["3d", "auto"]),
        ("cane", ["cone", "cage"]),
        *((unit, UNITS) for unit in ("cm-2", "keV", "PHz", "rad/fs", "km", "Trad/s", "cm2")),
    ],
)
def test_a_word_with_another_meaning_gets_the_list(word, known):
    assert suggestion(word, known) == f"Use one of: {', '.join(known)}."


def test_a_long_list_is_cut_and_keeps_the_nearest():
    text = suggestion("run9990", [f"run{i}" for i in range(1000)])
    assert len(text) < 400 and "run999," in text
