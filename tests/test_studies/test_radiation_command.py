"""`qnm-fem radiation`, and the figure of a far field."""

import csv

import pytest
from pytest import approx

from qnm_fem import InputError, Material, Resonator, Sphere, sphere_modes
from studies import plot_far_field

DISK = """
length_unit = "um"
materials = { glass = { n = 1.5 }, "$lossy$" = { n = 3.5, k = 0.01 } }
background = { substrate = "glass" }
bodies.disk = { shape = "cylinder", material = "$lossy$", radius = 0.2, height = 0.2, bottom = 0 }
"""
SOLVE = '[solve]\nwindow = ["1.3 eV", "1.45 eV"]\nm = 0\nmin_q = 10\ntolerance = 1e-2\n'
SPECTRUM = '[spectrum]\nat = ["1200 nm", "1300 nm"]\n'
EMITTER = "emitter = { position = [0, 0, 0.25], orientation = [0, 0, 1] }\n"


@pytest.fixture
def case(tmp_path):
    def write(text):
        (tmp_path / "disk.toml").write_text(DISK + text)
        return tmp_path / "disk.toml"

    return write


def test_modes_a_wave_and_an_emitter_each_get_their_shares(cli, case, tmp_path):
    table = '[radiation]\nna = [0.5, 1.5]\nsources = ["modes", "wave", "emitter"]\n'
    path, out = case(SOLVE + SPECTRUM + EMITTER + table), tmp_path / "out"
    outcome = cli("radiation", path, "--json", "--out", out)
    assert outcome.status == 0, outcome.err
    result = outcome.json
    for point in (result["modes"][0]["radiation"], *result["wave"], *result["emitter"]):
        shares, cones = point["shares"], {(x["side"], x["na"]): x["efficiency"] for x in point["collected"]}
        assert shares["up"] + shares["down"] + shares["absorbed"]["$lossy$"] == approx(1, abs=1e-2)
        assert 0 < cones["down", 0.5] < cones["down", 1.5] == approx(shares["down"])
    wave = result["wave"][0]
    spectrum = cli("spectrum", case(SPECTRUM), "--json").json
    scattered = sum(x["power"] for x in wave["collected"] if x["na"] == 1.5)
    assert scattered == approx(
        spectrum["scattering_nm2"][spectrum["energy_ev"].index(wave["energy_ev"])], 1e-2
    )

    with (out / "radiation-wave.csv").open(encoding="utf-8") as file:
        assert float(next(csv.DictReader(file))["share: up"]) == wave["shares"]["up"]
    names = {"modes-1", "wave", "wave-spectrum", "emitter", "emitter-spectrum"}
    assert {x.stem.removeprefix("radiation-") for x in out.glob("*.png")} == names


def test_a_stored_result_takes_another_aperture(cli, case, tmp_path):
    assert cli("solve", case(SOLVE), "--json", "--out", tmp_path / "out").status == 0
    outcome = cli("radiation", tmp_path / "out" / "modes.h5", "--na", "0.65")
    assert outcome.status == 0 and "NA 0.65 down" in outcome.out and "absorbed in $lossy$" in outcome.out


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "Nothing radiates"),
        (SOLVE + "[radiation]\nna = 45", "no angle"),
        (SOLVE + "[radiation]\nna = 0.5\nna_min = 0.6", "above na_min"),
        (SPECTRUM + '[radiation]\nsources = "emitter"', "an emitter in [spectrum]"),
        (SPECTRUM + EMITTER.replace("0.25", "0.1"), "spectrum.emitter.position"),
    ],
)
def test_bad_input_is_refused_before_any_solve(cli, case, text, message):
    outcome = cli("radiation", case(text))
    assert outcome.status == 2 and message in outcome.err and "unknowns" not in outcome.err


def test_a_figure_has_a_row_for_each_mode():
    modes = sphere_modes(Resonator(Sphere(200), Material(12.96)), window=(0.7, 1.2), m=1, min_q=3)
    assert len(plot_far_field(modes, apertures=[0.5]).subfigs) == len(modes) > 1
    with pytest.raises(InputError, match="source must be"):
        plot_far_field("disk.toml")
