"""`qnm-fem spectrum`."""

import csv

import numpy as np
import pytest
from miepython_reference import cross_sections, purcell_series
from pytest import approx

from geometry import Sphere
from qnm_fem import SILICON, Resonator
from studies import parse_case
from studies.case.tables.spectrum import SpectrumTable

BALL = 'bodies.ball = { shape = "sphere", radius = 200, material = "silicon" }\n'
SOLVE = 'solve = { window = ["0.75 eV", "0.9 eV"], m = 1, min_q = 5, tolerance = 1e-2 }\n'
AT = 'spectrum.at = ["1.19 eV", "0.82 eV"]\n'


@pytest.fixture
def spectrum(cli, tmp_path):
    def call(text, *options):
        (tmp_path / "ball.toml").write_text(text)
        return cli("spectrum", tmp_path / "ball.toml", *options)

    return call


def exact(energies, radius=200):
    return cross_sections(Resonator(Sphere(radius), SILICON), energies)[0]


@pytest.mark.parametrize("method", ["modes", "direct"])
def test_areas_are_in_square_nanometres_whatever_the_length_unit(spectrum, method):
    text = 'length_unit = "um"\n' + BALL.replace("200", "0.2") + AT + f'spectrum.method = "{method}"'
    done = spectrum(text, "--json")
    result = done.json
    assert done.status == 0 and result["energy_ev"] == [1.19, 0.82] and result["absorption_nm2"] == [0, 0]
    for key in ("extinction_nm2", "scattering_nm2"):
        assert result[key] == approx(exact([1.19, 0.82]), rel=result["error_estimate"])
    if method == "modes":
        # On its resonance a dipole takes 3λ²/2π from the wave, and little of that is left to other modes.
        dipole = min(result["modes"], key=lambda mode: abs(mode["energy_ev"][0] - 0.82))
        assert dipole["extinction_nm2"][1] == approx(3 * (1239.842 / 0.82) ** 2 / (2 * np.pi), rel=0.1)
        assert abs(result["remainder_nm2"][1]) < 0.25 * exact([0.82])[0]


def test_each_shape_gets_a_spectrum_and_a_stored_result_gives_the_same(spectrum, cli, tmp_path):
    deform = 'deform = { vary."ball.radius" = [201], methods = ["first-order", "morph", "second-order"] }\n'
    emitter = "spectrum.emitter = { position = [0, 0, 230], orientation = [1, 0, 0] }"
    done = spectrum(BALL + SOLVE + deform + AT + emitter, "--json", "--out", tmp_path / "out")
    result = done.json
    assert done.status == 0 and "second-order gives no spectrum" in done.err
    assert [mode["found_by"] for mode in result["modes"][:3]] == ["solve", "spectrum", "spectrum"]
    for point, method in zip(result["points"], ("first-order", "morph"), strict=True):
        assert (point["method"], point["parameters"]) == (method, {"ball.radius": 201})
        assert point["extinction_nm2"] == approx(exact([1.19, 0.82], 201), rel=5e-3)
        assert (point["error_estimate"] is None) == (method == "first-order")
        assert point["remainder"] == ("full" if method == "first-order" else None)
    assert '"morph"' in result["points"][0]["note"]
    grown = [purcell_series(Resonator(Sphere(201), SILICON), 230, energy)[1] for energy in (1.19, 0.82)]
    assert result["points"][1]["purcell"]["total"] == approx(grown, rel=1e-2)
    series = [purcell_series(Resonator(Sphere(200), SILICON), 230, energy)[1] for energy in (1.19, 0.82)]
    assert result["purcell"]["total"] == approx(series, rel=1e-2)

    with (tmp_path / "out/spectrum.csv").open() as file:
        assert [float(row["extinction (nm2)"]) for row in csv.DictReader(file)] == result["extinction_nm2"]
    names = {path.name for path in (tmp_path / "out").iterdir()}
    assert names >= {"spectrum.json", "spectrum-shapes.csv", "spectrum.png", "spectrum-field.png", "modes.h5"}
    again = cli("spectrum", tmp_path / "out/modes.h5")
    assert again.status == 0 and "reading the modes" in again.err and "magnetic quadrupole" in again.out
    assert f"{result['points'][0]['extinction_nm2'][0]:.6g}" in again.out


def test_eq_4_with_too_few_modes_says_how_far_off_it_starts(spectrum):
    done = spectrum(
        BALL + SOLVE + AT + 'spectrum.remainder = "zero-frequency"\ndeform.vary."ball.radius" = [200]',
        "--json",
    )
    miss = np.abs(done.json["points"][0]["extinction_nm2"] - exact([1.19, 0.82])).max() / exact([0.82])[0]
    assert done.status == 0 and f"off by {miss:.0%} of the peak" in done.err
    assert done.json["points"][0]["remainder"] == "zero-frequency"


def test_a_missed_tolerance_exits_with_3_and_still_gives_the_spectrum(spectrum):
    coarse = SOLVE.replace("tolerance = 1e-2", "order = 2")
    done = spectrum(BALL + coarse + AT + 'spectrum.method = "direct"', "--json")
    assert done.status == 3 and not done.json["converged"] and "Raise order" in done.err
    assert done.json["extinction_nm2"] == approx(exact([1.19, 0.82]), rel=done.json["error_estimate"])


def test_a_range_of_wavelengths_has_even_steps_of_wavelength():
    case = parse_case(
        BALL + 'spectrum = { range = ["1.5 um", "1 um"], points = 3, polarization = [1, [0, 1], 0] }'
    )
    table = case.table(SpectrumTable)
    assert 1.23984198 / np.array(table.energies_ev()) == approx([1.5, 1.25, 1])
    assert table.wave().polarization == approx(np.array([1, 1j, 0]) / 2**0.5)
    assert SpectrumTable.read(table.document()) == table


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "[spectrum] is missing"),
        ("spectrum.points = 10", "range or at is needed"),
        ("spectrum.at = [0.8]", "no unit"),
        (AT + "spectrum.direction = [1, 0, 0]", "spectrum.polarization is at 0° to direction"),
        (AT + 'spectrum.polarization = "x"', "polarization must be"),
        (AT + "spectrum.tolerance = 1", "spectrum.tolerance must lie"),
        (AT + 'spectrum.method = "mode"', 'Did you mean "modes"'),
        (AT + 'background.substrate = "gold"\nspectrum.direction = [0, 0, 1]', "opaque"),
        ('spectrum.at = ["1 nm"]', "Check the units"),
        (
            AT + "spectrum.emitter = { position = [0, 0, 200], orientation = [1, 0, 0] }",
            "emitter.position lies on",
        ),
        (AT + "spectrum.emitter.position = [0, 0, 220]", "orientation"),
        (AT + 'deform.vary."materials.silicon.eps" = [13]', "first-order at materials.silicon.eps = 13"),
        (AT + 'spectrum.remainder = "none"\ndeform.vary."ball.radius" = [201]', "needs the modes of [solve]"),
    ],
)
def test_bad_input_is_refused_before_any_mesh(spectrum, no_meshing, text, message):
    done = spectrum(BALL + text, "--json")
    assert (done.status, done.out) == (2, "") and message in done.err and done.err.count("ball.toml") == 1
