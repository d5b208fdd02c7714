"""The command line on lattices."""

import csv
import json

import numpy as np
import pytest
from pytest import approx

from studies.case.files.reader import parse_case

RODS = """
parameters.a = 1000
lattice.period = "a"
materials.rod.eps = 11.6
bodies.rod = { shape = "circle", material = "rod", radius = "0.3 * a" }
"""


def test_a_lattice_follows_its_parameters_and_is_written_back():
    case = parse_case(RODS)
    assert case.resonator.with_parameters({"a": 900}).lattice.vectors == ((900, 0, 0),)
    assert parse_case(case.document()).resonator == case.resonator


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (RODS.replace('period = "a"', "vectors = [[1000, 0, 0], [2000, 0, 0]]"), "parallel"),
        (RODS.replace('period = "a"', "period = [1000, 1000]"), "along y"),
        (RODS.replace('period = "a"', "period = 0.5"), "cells"),
        (
            RODS.replace('period = "a"', "vectors = [[1000, 0, 200]]") + "background.substrate = 'rod'",
            "layers",
        ),
        (RODS + "spectrum = { at = ['1 eV'], angles = [10] }", '"s" or "p"'),
    ],
)
def test_a_faulty_lattice_exits_2_with_the_cause(text, cause, cli, tmp_path):
    (path := tmp_path / "case.toml").write_text(text)
    done = cli("spectrum", path)
    assert done.status == 2 and cause in done.err


def test_the_range_beside_an_anomaly_that_was_not_searched_is_named(cli, tmp_path):
    asked = "[solve]\nwindow = ['0.40 eV', '0.57 eV']\nbloch = [0.45]\n"
    asked += "parity = 'Ey z+'\ntolerance = 1e-2\nmin_q = 20"
    (path := tmp_path / "case.toml").write_text(RODS + asked)
    done = cli("solve", path, "--out", tmp_path)
    result = json.loads((tmp_path / "modes.json").read_text())
    (anomaly,), (series,) = result["anomalies"], result["series"]
    low, high = series["unsearched_ev"]
    assert series["kind"] == "modes beside an anomaly" and low < anomaly["energy_ev"] < high < 1.005 * low
    assert done.status == 0 and f"{low:.5g}"[:-1] in done.out


def test_a_map_over_angle_is_even_for_a_mirrored_grating(cli, tmp_path):
    table = (
        "spectrum = { at = ['0.3 eV', '0.4 eV'], angles = [-20, 20], polarization = 's', method = 'direct' }"
    )
    (path := tmp_path / "case.toml").write_text(RODS + table)
    assert cli("spectrum", path, "--out", tmp_path / "out").status == 0
    left, right = json.loads((tmp_path / "out/spectrum.json").read_text())["angles"]
    assert left["reflectance"] == approx(right["reflectance"], abs=1e-4)
    assert np.add(left["reflectance"], left["transmittance"]) == approx(1, abs=1e-4)
    with open(tmp_path / "out/spectrum-orders.csv", encoding="utf-8-sig") as file:
        assert sum(float(row["efficiency"]) for row in csv.DictReader(file)) == approx(4, abs=1e-3)
    assert (tmp_path / "out/spectrum-map.png").exists()


def test_morphed_shapes_of_a_grating_follow_full_solves_and_are_drawn(cli, tmp_path, monkeypatch):
    from studies.spectra import plots

    figures, draw = [], plots.plot_powers
    monkeypatch.setattr(plots, "plot_powers", lambda *given: figures.append(draw(*given)))
    tables = "spectrum = { at = ['0.3 eV', '0.4 eV'], polarization = 's' }\n"
    tables += "deform = { vary = { 'rod.radius' = [215] }, methods = ['morph', 'full-wave'] }"
    (path := tmp_path / "case.toml").write_text(RODS + tables)
    assert cli("spectrum", path, "--out", tmp_path / "out").status == 0
    morphed, solved = json.loads((tmp_path / "out/spectrum.json").read_text())["points"]
    allowed = (morphed["error_estimate"] + solved["error_estimate"]) * max(solved["reflectance"])
    assert morphed["reflectance"] == approx(solved["reflectance"], abs=allowed)
    curves = {line.get_label(): line.get_ydata() for line in figures[0].axes[-1].lines}
    assert curves["morph at rod.radius = 215"] == approx(morphed["reflectance"])
