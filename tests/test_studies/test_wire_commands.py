"""The commands on wires and on a row of them: units, stored results, files and parameters."""

import csv
import json

import meshio
import numpy as np
import pytest
from pytest import approx

from qnm_fem import InputError, PlaneWave, direct_spectrum, find_modes, wire_modes
from studies import load_modes, parse_case

WIRE = """
length_unit = "um"
parameters.h = 0.05
materials.si.eps = 12.96
bodies.wire = { shape = "circle", material = "si", radius = 0.2, center = [0.1, "h"] }
"""
DIPOLE = 'solve = { window = ["0.55 eV", "0.7 eV"], min_q = 3, parity = "Hy" }\n'
ROW = """
materials.si.eps = 11.6
lattice.period = 1000
bodies.rod = { shape = "ellipse", material = "si", semi_axes = [290, 290] }
solve = { window = ["0.48 eV", "0.56 eV"], parity = "Ey z+", min_q = 20 }
"""


def written(folder, text):
    (folder / "case.toml").write_text(text, encoding="utf-8")
    return folder / "case.toml"


def table(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_a_wire_is_saved_whole_with_volumes_per_unit_length(cli, tmp_path):
    assert cli("solve", written(tmp_path, WIRE + DIPOLE), "--out", tmp_path / "out", "--vtu").status == 0
    (mode,), (row,) = load_modes(tmp_path / "out" / "modes.h5"), table(tmp_path / "out" / "modes.csv")
    (exact,) = wire_modes(mode.resonator, window=(0.55, 0.7), min_q=3, parity="Hy")
    assert (row["symmetry"], row["multipole"]) == (exact.label, "order 0")
    assert float(row["Re mode volume (um^2)"]) == approx(exact.volume(mode.hot_spot).real, rel=3e-3)
    grid = meshio.read(tmp_path / "out" / "mode-0.vtu")
    field = exact.magnetic(grid.points)
    assert grid.cells[0].type == "triangle"
    assert grid.point_data["H_re"] == approx(field.real, abs=0.02 * np.abs(field).max())


def test_a_wave_along_a_wire_is_stored_and_drawn_with_its_ky(cli, tmp_path):
    solve = 'solve = { window = ["0.95 eV", "1.1 eV"], min_q = 15, parity = "x+", ky = 2.0 }'
    assert cli("solve", written(tmp_path, WIRE + solve), "--out", tmp_path / "out", "--vtu").status == 0
    (mode,) = load_modes(tmp_path / "out" / "modes.h5")
    grid = meshio.read(tmp_path / "out" / "mode-0.vtu")
    assert mode.symmetry.ky == 2 and np.ptp(grid.points[:, 1]) == approx(np.pi)
    field = mode.magnetic(grid.points[::50])
    assert grid.point_data["H_im"][::50] == approx(field.imag, abs=0.02 * np.abs(field).max())


def test_the_cross_sections_of_a_wire_are_widths(cli, tmp_path):
    text = WIRE + 'spectrum = { range = ["0.6 eV", "0.7 eV"], points = 3, polarization = "s" }'
    assert cli("spectrum", written(tmp_path, text), "--out", tmp_path / "out").status == 0
    result = json.loads((tmp_path / "out" / "spectrum.json").read_text())
    in_nm = parse_case(WIRE.replace('"um"', '"nm"').replace("0.2", "200")).resonator
    truth = direct_spectrum(in_nm, [0.6, 0.65, 0.7], PlaneWave((0, 0, -1), "s"))
    assert result["extinction_nm"] == approx(truth.extinction, rel=1e-2)


def test_the_second_number_of_a_wire_is_its_z():
    wire = parse_case(WIRE + DIPOLE).resonator
    assert wire.with_parameters({"h": 0.3}).scene.shapes[0].center == (0.1, 0, 0.3)
    assert parse_case(ROW).resonator.with_parameters({"rod.semi_axes.z": 200}).scene.shapes[0].semi_axes == (
        290,
        200,
    )
    with pytest.raises(InputError, match="no place along y"):
        wire.with_parameters({"wire.center.y": 1})


def test_sweeps_and_deformations_vary_bloch_alike(cli, tmp_path):
    vary = '{ bloch = [0.08], "rod.semi_axes.z" = [280] }'
    path = written(tmp_path, ROW + f'sweep.vary = {vary}\ndeform = {{ vary = {vary}, methods = ["morph"] }}')
    case = parse_case(ROW.replace("290]", "280]"))
    (truth,) = find_modes(case.resonator, case.request, bloch=[0.08])
    assert cli("sweep", path, "--out", tmp_path / "sweep").status == 0
    (row,) = table(tmp_path / "sweep" / "sweep.csv")
    assert float(row["Re energy (eV)"]) == approx(truth.energy_ev.real, rel=1e-6)
    assert float(row["Re mode volume (nm^2)"]) == approx(truth.volume().real, rel=1e-3)
    (point,) = json.loads(cli("deform", path, "--json").out)["points"]
    assert complex(*point["modes"][0]["energy_ev"]) == approx(truth.energy_ev, rel=1e-4)
