"""The keys of material laws, read and written."""

import tomllib

import pytest
import tomli_w
from pytest import approx

from geometry.errors import InputError
from studies.case.laws import LawTable, law_document


def read(text):
    return LawTable.read(tomllib.loads(text)).from_law("x")


@pytest.mark.parametrize(
    "text",
    [
        "n = [2, 2, 3]\nk = [0.1, 0.1, 0]",
        'eps = 4\nconductivity = ["1 S/cm", 100, 0]',
        'eps = [4, 4, 3]\nphonons = { to = "780 cm^-1", lo = "830 cm^-1", damping = "4 cm^-1", axes = "z" }',
        "sellmeier = [{ b = 0.7, c = 0.005 }, { b = -0.1, c = 100 }]",
        'eps = 9\nmu = 2\nmu_loss_tangent = 0.1\nmu_poles = { plasma = "3 GHz", axes = [1, 1, 0] }',
        "perfect_conductor = true",
    ],
)
def test_a_law_is_written_whole(text):
    assert read(tomli_w.dumps(law_document(read(text)))) == read(text)


def test_a_conductivity_takes_a_unit():
    assert read('conductivity = "2 S/cm"').conductivity == approx(200)
    with pytest.raises(InputError, match="conductivity.*S/m"):
        read('conductivity = "2 ohm"')


def test_a_fault_names_its_term():
    with pytest.raises(InputError, match=r"poles\[1\]\.axes"):
        read('poles = [{ plasma = "1 eV" }, { plasma = "1 eV", axes = "w" }]')
