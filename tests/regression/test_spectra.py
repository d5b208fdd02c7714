"""Driven solves in 3D against the axisymmetric model and Mie theory, and the manual's page on spectra."""

from pathlib import Path

import numpy as np
import pytest
from miepython_reference import computed, cross_sections, error_of, purcell_series
from test_manual import blocks

from geometry import Sphere
from pt_core import DeformedSpectra, purcell_factor
from qnm_fem import GOLD, SILICON, Background, Material, PlaneWave, Resonator, direct_spectrum, find_modes
from qnm_fem.fields.multipoles import multipole_content

pytestmark = pytest.mark.regression
BALL = Resonator(Sphere(200), SILICON)


def test_both_models_agree_on_a_substrate_under_a_slanted_wave():
    bead = Resonator(Sphere(60, center=(10, 0, 80)), GOLD, background=Background(substrate=Material(2.25)))
    wave, points = PlaneWave((1, 1, 1), (1, -1 + 1j, -1j)), [[-55, 25, 90], [20, -40, -10]]
    round_, solid = (direct_spectrum(bead, 2.0, wave, tolerance=2e-2, model=x) for x in ("auto", "3d"))
    assert error_of(solid, computed(round_)) < solid.error_estimate < 2e-2
    assert solid.field(2.0).electric(points) == pytest.approx(round_.field(2.0).electric(points), abs=0.05)


def test_modes_in_3d_have_their_multipoles_and_give_eq_4():
    modes = find_modes(BALL, window=(0.8, 0.85), min_q=5, model="3d", tolerance=1e-2)
    assert [multipole_content(mode).magnetic[0] for mode in modes] == pytest.approx([1, 1, 1], abs=1e-4)
    far = 900 * np.array([[0.6, 0, 0.8], [0, -1, 0]])
    exact = find_modes(BALL, window=(0.8, 0.85), min_q=5)
    sums = [
        sum(x.electric(far) ** 2 for x in each)
        for each in (modes, [*exact, exact.nearest(0.82, 1).partner()])
    ]
    assert sums[0] == pytest.approx(sums[1], abs=0.02 * np.abs(sums[1]).max())

    energies = [0.78, 0.8, 0.84]
    theory = DeformedSpectra(modes, energies)
    change = theory.spectrum_of(Sphere(202)).extinction - theory.undeformed.extinction
    wanted = cross_sections(Resonator(Sphere(202), SILICON), energies)[0] - cross_sections(BALL, energies)[0]
    assert change == pytest.approx(wanted, abs=0.03 * np.abs(wanted).max())


def test_the_purcell_factor_in_3d_is_the_exact_series():
    result = purcell_factor(BALL, (0, 150, 200), (1, 0, 0), 0.82, model="3d", tolerance=3e-2)
    assert result.converged
    assert result.total == pytest.approx(purcell_series(BALL, 250, 0.82)[1], rel=result.error_estimate)


def test_the_page_on_spectra_runs(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in blocks("spectra.md", "python"):
        exec(code, names)
    assert error_of(names["spectrum"]) < 1e-2
    Path("ball.toml").write_text("\n".join(blocks("spectra.md", "toml")))
    done = cli("spectrum", "ball.toml", "--json")
    assert done.status == 0 and len(done.json["points"]) == 2
